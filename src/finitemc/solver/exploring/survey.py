"""The best fit behind a result, and the search for other minima along a parameter."""

import math
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from finitemc.cost.constraints import warn_of_orphans
from finitemc.solver.exploring.jumps import warn_of_jumps
from finitemc.solver.exploring.starts import approach, is_suspect
from finitemc.solver.problem import ROUGH, Problem
from finitemc.solver.result import Minimum

# A quadratic model falls towards its second minimum over the last half of the way there,
# so steps that less than double the distance cannot miss it.
_GROWTH = 1.7
# These reach 10⁸ errors.
_MOST_PROBES = 36
_SWEEP = 100
#: In χ²: a minimum this far up lies in no region that anybody draws.
REACH = 50.0
_DISTINCT = 0.05


def best_fit(problem: Problem) -> Minimum:
    """The Minuit object's minimum, polished. Warns if there is a lower one."""
    if not problem.fitted:
        raise ValueError(
            "This Minuit object has not been fitted. Call fm.fit(m) first."
        )
    given = Minimum(problem.values, problem.value(problem.values), True)
    if not math.isfinite(given.value):
        raise ValueError(
            f"The cost is {given.value} at {problem.describe(given.x)}. Fit again."
        )
    warn_of_orphans(problem.total)
    found = problem.minimize(problem.values)
    if problem.total.channels and is_suspect(problem, found.x):
        other = problem.minimize(approach(problem, problem.values))
        found = other if other.valid and other.value < found.value - 1e-6 else found
    best = problem.lowest(given, found)
    warn_of_jumps(problem, best.x)
    return best


class Survey(NamedTuple):
    """What lies along some parameters."""

    best: Minimum
    #: The other minima within ``REACH`` of the best.
    rivals: list[Minimum]
    #: Fits on the ridges that part them.
    ridges: list[Minimum]


def survey(problem: Problem, best: Minimum, axes: Sequence[int]) -> Survey:
    """Follow each parameter's profile far out, and fit wherever it turns down."""
    minima, ridges = [best], []
    for index in axes:
        for side in (0, 1):
            for ridge, found in _dips(problem, best, index, side):
                distance = np.abs([found.x[index] - each.x[index] for each in minima])
                if (
                    found.value < best.value + REACH
                    and distance.min() > _DISTINCT * problem.errors[index]
                ):
                    minima.append(found)
                    ridges.append(problem.minimize(ridge.x, {index: ridge.x[index]}))
    if len(minima) > 1:
        minima.sort(key=lambda each: each.value - 1e-6 * (each is best))
        best = problem.lowest(best, minima[0])
    rivals = [each for each in minima[1:] if each.value < best.value + REACH]
    return Survey(best, rivals, [each for each in ridges if each.valid])


def _dips(
    problem: Problem, best: Minimum, index: int, side: int
) -> Iterator[tuple[Minimum, Minimum]]:
    """Each further minimum on one side, after the highest probe on the way to it."""
    ridge = last = best
    limit = problem.bounds[side, index]
    for probe, falls in _probes(problem, best, index, side):
        ridge = max(ridge, last, probe, key=lambda each: each.value)
        if falls or probe.value < last.value - 1e-3:
            bounds, onwards = problem.bounds.copy(), falls and probe.x[index] != limit
            bounds[:, index] = sorted(
                [probe.x[index], limit if onwards else last.x[index]]
            )
            found = problem.but(bounds=bounds).minimize(probe.x)
            inside = (
                bounds[0, index] < found.x[index] < bounds[1, index]
                or found.x[index] == limit
            )
            if found.valid and inside:
                yield ridge, found
                ridge = found
        last = probe


def _probes(
    problem: Problem, best: Minimum, index: int, side: int
) -> Iterator[tuple[Minimum, bool]]:
    """Rough fits at growing distances, and whether the profile falls outwards there."""
    origin, (low, high) = float(best.x[index]), problem.bounds[:, index].tolist()
    distance, last, level = (2 * side - 1) * float(problem.errors[index]), best, 0
    # A plain scale raises the prediction steadily, so what lies beyond a high ridge is higher.
    steady = problem.total.is_plain_scale(index)
    # Between two limits, any other parameter is swept evenly, as for a narrow peak.
    longest = max(4 * abs(distance), (high - low) / _SWEEP)
    swept = not steady and longest < _SWEEP * abs(distance)
    for _ in range(_MOST_PROBES + swept * _SWEEP):
        if (place := min(max(origin + distance, low), high)) == last.x[index]:
            return
        try:
            with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
                probe = problem.minimize(last.x, {index: place}, ROUGH)
                back = probe.x.copy()
                back[index] -= 1e-4 * (place - last.x[index])
                falls = problem.value(back) > probe.value + 1e-7 + 1e-13 * abs(
                    probe.value
                )
                lost = not steady and problem.total.overwhelms_data(probe.x)
        except Exception:  # the user's code was never meant to come here
            return
        if not math.isfinite(probe.value):
            return
        yield probe, falls
        level = level + 1 if abs(probe.value - last.value) < 1e-6 else 0
        if (
            lost
            or (level > 2 and not swept)
            or (steady and probe.value > best.value + REACH)
        ):
            return
        stride = min(abs(distance) * (_GROWTH - 1), longest if swept else math.inf)
        distance, last = distance + math.copysign(stride, distance), probe
