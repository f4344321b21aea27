"""The best fit behind a result, and the search for other minima along a parameter."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from finitemc._messages import collecting
from finitemc._trace.user.attempts import attempt
from finitemc.cost.constraints import warn_of_orphans
from finitemc.solver.exploring.jumps import warn_of_jumps
from finitemc.solver.exploring.starts import approach, is_suspect
from finitemc.solver.file_bounds import warn_of_file_bounds
from finitemc.solver.problem import Problem
from finitemc.solver.result import ROUGH, Minimum
from finitemc.solver.tolerances import (
    BACK_STEP,
    BACK_STEP_RISE,
    DISTINCT_MINIMA,
    LOWER_VALLEY,
    NEGLIGIBLE_GAIN,
    RIVAL_HEIGHT,
    SIGNIFICANT_FRACTION,
)

# A quadratic model falls towards its second minimum over the last half of the way there,
# so steps that less than double the offset cannot miss it.
_GROWTH = 1.7
# So many growing steps reach 10⁸ errors.
_MOST_PROBES = 36
# An even sweep between two bounds has so many steps, unless they would be below so many errors.
_SWEEP_PROBES = 100
_LEAST_SWEEP_STRIDE = 4
# A profile that stays level for so many probes in a row has reached its plateau.
_LEVEL_PROBES = 3


def best_fit(problem: Problem) -> Minimum:
    """Refine the Minuit object's minimum, and warn if there is a clearly lower one."""
    if not problem.fitted:
        raise ValueError(
            "This Minuit object has not been fitted. Call fm.fit(m) first."
        )
    given = Minimum(problem.values, problem.value(problem.values), True)
    if not math.isfinite(given.value):
        raise ValueError(
            f"The cost is {given.value} at {problem.point_text(given.x)}. Fit again."
        )
    warn_of_orphans(problem.total)
    found = problem.minimize(problem.values)
    if problem.total.channels and is_suspect(problem, found.x):
        other = problem.minimize(approach(problem, problem.values))
        if other.valid and other.value < found.value - NEGLIGIBLE_GAIN:
            found = other
    best = problem.lowest(given, found)
    warn_of_jumps(problem, best.x)
    warn_of_file_bounds(problem, best.x, "the best fit")
    return best


class Survey(NamedTuple):
    """The minima that lie along the profiles of some parameters."""

    best: Minimum
    #: The other minima that are at most ``RIVAL_HEIGHT`` above the best.
    rivals: list[Minimum]
    #: Fits on the ridges between the minima.
    ridges: list[Minimum]


def survey(problem: Problem, best: Minimum, axes: Sequence[int]) -> Survey:
    """Follow each parameter's profile far out, and fit wherever it turns down."""
    minima = [best]
    ridges = []
    for index, side in itertools.product(axes, (0, 1)):
        for ridge, found in _dips(problem, best, index, side):
            gaps = np.abs([found.x[index] - known.x[index] for known in minima])
            is_new = gaps.min() > DISTINCT_MINIMA * problem.errors[index]
            if is_new and found.value < best.value + RIVAL_HEIGHT:
                minima.append(found)
                ridges.append(problem.minimize(ridge.x, {index: ridge.x[index]}))

    def rank(fit: Minimum) -> float:
        """The given best fit wins a tie."""
        return fit.value - NEGLIGIBLE_GAIN if fit is best else fit.value

    first, *others = sorted(minima, key=rank)
    lowest = problem.lowest(best, first)
    rivals = [fit for fit in others if fit.value < lowest.value + RIVAL_HEIGHT]
    return Survey(lowest, rivals, [fit for fit in ridges if fit.valid])


def _dips(
    problem: Problem, best: Minimum, index: int, side: int
) -> Iterator[tuple[Minimum, Minimum]]:
    """For each further minimum on one side, yield the highest probe before it, and the minimum."""
    ridge = last = best
    bound = problem.bounds[side, index]
    for probe, falls in _probes(problem, best, index, side):
        ridge = max(ridge, last, probe, key=lambda fit: fit.value)
        if falls or probe.value < last.value - LOWER_VALLEY:
            # The minimum lies ahead if the profile still falls, and otherwise behind.
            ahead = falls and probe.x[index] != bound
            low, high = sorted([probe.x[index], bound if ahead else last.x[index]])
            bounds = problem.bounds.copy()
            bounds[:, index] = low, high
            found = problem.but(bounds=bounds).minimize(probe.x)
            position = found.x[index]
            if found.valid and (low < position < high or position == bound):
                yield ridge, found
                ridge = found
        last = probe


def _probes(
    problem: Problem, best: Minimum, index: int, side: int
) -> Iterator[tuple[Minimum, bool]]:
    """Yield rough fits ever further to one side, and whether the profile falls outwards there."""
    # A plain scale raises the prediction steadily, so what lies beyond a high ridge is higher.
    steady = problem.total.is_plain_scale(index)
    # Between two bounds, any other parameter is swept evenly, as it may move a narrow peak.
    error = abs(float(problem.errors[index]))
    low, high = problem.bounds[:, index].tolist()
    sweep_stride = max(_LEAST_SWEEP_STRIDE * error, (high - low) / _SWEEP_PROBES)
    swept = not steady and sweep_stride < _SWEEP_PROBES * error

    def probe_at(position: float, last: Minimum) -> tuple[Minimum, bool, bool]:
        with collecting(), np.errstate(all="ignore"):
            probe = problem.minimize(last.x, {index: position}, ROUGH)
            falls = _falls(problem, probe, index, position - last.x[index])
            return probe, falls, not steady and problem.total.overwhelms_data(probe.x)

    nearest, farthest = _within_reach(problem, best, index)
    last = best
    level_probes = 0
    for offset in _offsets(error, sweep_stride if swept else None):
        position = float(best.x[index]) + (offset if side else -offset)
        position = min(max(position, low), high)
        if position == last.x[index]:
            return
        found = attempt(probe_at, position, last)
        if isinstance(found, Exception):  # the user's code was never meant to come here
            return
        probe, falls, absurd = found
        if not math.isfinite(probe.value):
            return
        yield probe, falls

        is_level = abs(probe.value - last.value) < NEGLIGIBLE_GAIN
        level_probes = level_probes + 1 if is_level else 0
        on_plateau = level_probes >= _LEVEL_PROBES and not swept
        too_high = steady and probe.value > best.value + RIVAL_HEIGHT
        if absurd or on_plateau or too_high or not nearest < position < farthest:
            return
        last = probe


def _within_reach(problem: Problem, best: Minimum, index: int) -> tuple[float, float]:
    """Return the range beyond which a parameter's constraint alone rules out any rival.

    No likelihood falls below its constant, which is its value for a perfect model.
    """
    total = problem.total
    if not total.outside_costs:
        allowed = best.value - 2 * total.constant + RIVAL_HEIGHT
        for gaussian, indices in total.gaussians:
            for i in np.flatnonzero(indices == index).tolist():
                below, above = gaussian.widths[:, i] * math.sqrt(
                    max(allowed, RIVAL_HEIGHT)
                )
                return gaussian.centre[i] - below, gaussian.centre[i] + above
    return -math.inf, math.inf


def _offsets(error: float, sweep_stride: float | None) -> Iterator[float]:
    """Yield offsets that grow geometrically from one error, by at most ``sweep_stride`` each."""
    probes = _MOST_PROBES
    longest = math.inf
    if sweep_stride is not None:
        probes += _SWEEP_PROBES
        longest = sweep_stride
    offset = error
    for _ in range(probes):
        yield offset
        offset += min(offset * (_GROWTH - 1), longest)


def _falls(problem: Problem, probe: Minimum, index: int, stride: float) -> bool:
    """Whether the cost falls at a probe, in the direction of the stride that led there."""
    behind = probe.x.copy()
    behind[index] -= BACK_STEP * stride
    noise = SIGNIFICANT_FRACTION * abs(probe.value)
    return problem.value(behind) > probe.value + BACK_STEP_RISE + noise
