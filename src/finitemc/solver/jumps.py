"""Parameters that act in steps, such as a cut on events. No gradient shows what they do."""

import math

import numpy as np

from finitemc._messages import warn
from finitemc._typing import Floats
from finitemc.kernels.objective import PARTIAL
from finitemc.solver.problem import LOWER_MINIMUM, Problem

# In χ²: a rise within this of 1, an error away, leaves no room for steps that matter.
_PARABOLIC = 0.1
_HALVINGS = 26
# Over so many halvings, the second difference of a continuous cost falls at least 64-fold.
_COMPARED = 6


def warn_of_jumps(problem: Problem, x: Floats) -> bool:
    """Name such parameters. Returns whether one of them hid a lower cost."""
    suspects = [i for i in problem.total.may_jump if problem.free[i]]
    if not suspects:
        return False
    try:
        bends = np.abs(problem.total.packed.expansion(x, PARTIAL)[2].diagonal())
    except (ValueError, ArithmeticError):
        return False
    centre, misled = problem.value(x), False
    for i in suspects:
        line = _Line(problem, x, i, centre)
        width = bends[i] ** -0.5 if bends[i] > 0 else problem.frame[2, i] / 4
        low, high = np.clip([x[i] - width, x[i] + width], *problem.box[:, i]).tolist()
        expected = [(end - x[i]) ** 2 * bends[i] for end in (low, high)]
        misfit = np.abs(np.subtract([line(low), line(high)], expected))
        if misfit.max() > _PARABOLIC and _jumps(
            line, low, high, 1e-8 + 1e-12 * abs(centre)
        ):
            gain, place = min(
                (v, at) for at, v in line.seen.items() if not math.isnan(v)
            )
            lower = f" It is {-gain:.3g} lower in −2 ln L at {place:.6g}." * (
                gain < -LOWER_MINIMUM
            )
            misled |= bool(lower)
            warn(
                f"Parameter {problem.names[i]!r} acts in steps, which a fit cannot follow, so "
                f"its value and all errors may be wrong. The cost jumps near {x[i]:.6g}.{lower} "
                "Replace the cut by a smooth turn-on such as np.tanh, or fix the parameter."
            )
    return misled


class _Line:
    """The cost along one parameter, from its value at ``x``."""

    def __init__(self, problem: Problem, x: Floats, index: int, centre: float) -> None:
        self._problem, self._x, self._index, self._centre = (
            problem,
            x.copy(),
            index,
            centre,
        )
        self.seen = {float(x[index]): 0.0}

    def __call__(self, place: float) -> float:
        if place not in self.seen:
            self._x[self._index] = place
            try:
                self.seen[place] = self._problem.value(self._x) - self._centre
            except (ValueError, ArithmeticError):
                self.seen[place] = math.nan
        return self.seen[place]


def _jumps(line: _Line, low: float, high: float, noise: float) -> bool:
    """Close in on the largest second difference, and see whether it vanishes."""
    places, sizes = [low, (low + high) / 2, high], []
    for _ in range(_HALVINGS):
        a, b, c = places
        places = [a, (a + b) / 2, b, (b + c) / 2, c]
        if len(set(places)) < 5:
            return False
        second = np.abs(np.diff([line(place) for place in places], 2))
        if not second.max() > noise:
            return False
        sizes.append(second.max())
        places = places[second.argmax() :][:3]
    return bool(sizes[-1] > sizes[-1 - _COMPARED] / 4)
