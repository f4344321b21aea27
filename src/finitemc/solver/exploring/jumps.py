"""Parameters that act in steps, such as a cut on events. No gradient shows what they do."""

import contextlib
import math

import numpy as np

from finitemc._messages import warn
from finitemc._typing import Floats
from finitemc.engine.objective import PARTIAL
from finitemc.solver.problem import LOWER_MINIMUM, Problem

# In χ²: a rise within this of 1, an error away, leaves no room for steps that matter.
_PARABOLIC = 0.1
_HALVINGS = 26
# Over so many halvings, the change of a continuous prediction falls 64-fold.
_COMPARED = 6


def warn_of_jumps(problem: Problem, x: Floats) -> float | None:
    """Name such parameters. If there are any, return how much lower a cost they hid, in χ²."""
    if not (suspects := [i for i in problem.total.may_jump if problem.free[i]]):
        return None
    gains = []
    with (
        np.errstate(all="ignore"),
        contextlib.suppress(ValueError, ArithmeticError),
        problem.confining(),
    ):
        bends = np.abs(problem.total.packed.expansion(x, PARTIAL)[2].diagonal())
        centre = problem.value(x)
        for i in suspects:
            line = _Line(problem, x, i, centre)
            width = bends[i] ** -0.5 if bends[i] > 0 else problem.frame[2, i] / 4
            width = min(width, 100 * max(problem.frame[2, i], abs(x[i])))
            ends = np.clip([x[i] - width, x[i] + width], *problem.bounds[:, i])
            misfit = np.abs(
                [line(end) for end in ends.tolist()] - (ends - x[i]) ** 2 * bends[i]
            )
            if not (misfit > _PARABOLIC).any():
                continue
            # A turn-on that is sharper than the events are dense hides as much as a cut.
            if _jumps(line, *ends.tolist()) or (
                _is_blind(line, x[i], width) and np.nanmin([*line.seen.values()]) < -1
            ):
                gains.append(_warn(problem.names[i], line))
    return max(gains, default=None)


def _warn(name: str, line: "_Line") -> float:
    rise, place = min((v, at) for at, v in line.seen.items() if not math.isnan(v))
    lower = f" The cost is {-rise:.3g} lower in −2 ln L at {place:.6g}."
    warn(
        f"Parameter {name!r} acts in steps, which a fit cannot follow, so its value and all "
        f"errors may be wrong.{lower * (-rise > LOWER_MINIMUM)} Replace the cut by a smooth "
        "turn-on that spans many events, compute in float64, or fix the parameter."
    )
    return -rise


def _is_blind(line: "_Line", place: float, width: float) -> bool:
    """Whether the prediction changes far more over an error than its slope here implies."""
    return line.change(place, place + 1e-7 * width) * 1e9 < line.change(
        place - width, place + width
    )


class _Line:
    """The cost along one parameter, from its value at ``x``."""

    def __init__(self, problem: Problem, x: Floats, index: int, centre: float) -> None:
        self._problem, self._x, self._index, self._centre = (
            problem,
            x.copy(),
            index,
            centre,
        )
        self.noise = 1e-8 + 1e-12 * abs(centre)
        self.seen = {float(x[index]): 0.0}

    def __call__(self, place: float) -> float:
        if place not in self.seen:
            self._x[self._index] = place
            try:
                self.seen[place] = self._problem.value(self._x) - self._centre
            except (ValueError, ArithmeticError):
                self.seen[place] = math.nan
        return self.seen[place]

    def change(self, *indices: float) -> float:
        """The most that a bin's prediction changes between two places."""
        found = []
        for place in np.clip(indices, *self._problem.bounds[:, self._index]):
            self._x[self._index] = place
            found.append(self._problem.total.predictions(self._x))
        change = np.ptp(found, axis=0)
        return float(np.where(change > 1e-12 * np.abs(found[0]), change, 0.0).max())


def _jumps(line: _Line, low: float, high: float) -> bool:
    """Close in on the cost's largest second difference, and see whether the model jumps there."""
    indices, ranges = [low, (low + high) / 2, high], []
    for _ in range(_HALVINGS):
        a, b, c = indices
        indices = [a, (a + b) / 2, b, (b + c) / 2, c]
        second = np.nan_to_num(np.abs(np.diff([line(place) for place in indices], 2)))
        if len(set(indices)) < 5:
            break
        if second.max() <= line.noise:
            return False
        indices = indices[second.argmax() :][:3]
        ranges.append(indices)
    # The cost also jumps at a wall, but the prediction does not.
    return (
        len(ranges) > _COMPARED
        and line.change(*ranges[-1]) > line.change(*ranges[-1 - _COMPARED]) / 8
    )
