"""Derivatives of a user's function, for which no formula is known."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from finitemc._typing import Floats
from finitemc.model.parameters import Parameter

_ATTEMPTS = 16
# Two step sizes that agree this well extrapolate to about its square.
_AGREEMENT = 1e-4
# Below this relative change of the function, rounding dominates the difference.
_LEAST_CHANGE = 1e-7
_LONGEST_STEP = 1e40


def with_derivatives(
    function: Callable[[Floats], Floats],
    values: Floats,
    parameters: Sequence[Parameter],
) -> Floats:
    """Stack ``function(values)`` and its derivative by each parameter.

    Each step adapts to the function's own scale, in any units, and stays within the limits.
    """
    centre = function(values)
    size = _largest(centre)
    with np.errstate(all="ignore"):
        slopes = [
            _derivative(_Line(function, values, centre, index, parameter), size)
            for index, parameter in enumerate(parameters)
        ]
    return np.array([centre, *slopes])


def _largest(array: Floats) -> float:
    return float(np.abs(array).max(initial=0.0))


class _Line:
    """The function along one parameter."""

    def __init__(
        self,
        function: Callable[[Floats], Floats],
        values: Floats,
        centre: Floats,
        index: int,
        parameter: Parameter,
    ) -> None:
        self._function, self._values, self._index = function, values, index
        self.centre, self.value = centre, float(values[index])
        self.below, self.above = self.value - parameter.low, parameter.high - self.value
        if max(self.below, self.above) <= 0 or min(self.below, self.above) < 0:
            self.below = self.above = math.inf

    def _change(self, step: float) -> Floats:
        moved = self._values.copy()
        moved[self._index] += step
        return self._function(moved) - self.centre

    def parts(self, step: float) -> tuple[Floats, Floats, Floats]:
        """Over a step: the linear change, from it and from its half, and the quadratic one."""
        if step < min(self.below, self.above):
            up, down, half_up, half_down = map(
                self._change, step * np.array([1, -1, 0.5, -0.5])
            )
            return (up - down) / 2, half_up - half_down, (up + down) / 2
        sign = 1.0 if self.above > self.below else -1.0
        whole, half, quarter = map(self._change, sign * step * np.array([1, 0.5, 0.25]))
        return (
            sign * (4 * half - whole),
            sign * (8 * quarter - 2 * half),
            2 * whole - 4 * half,
        )


def _derivative(line: _Line, size: float) -> Floats:
    """Search for a step that is neither lost in rounding nor too long for a parabola."""
    longest = min(max(line.below, line.above) / 2, _LONGEST_STEP)
    step = min(1e-3 * (abs(line.value) or 1.0), longest)
    too_short, too_long, stride = 4e-16 * abs(line.value), math.inf, 10.0
    best, failure = None, None
    for _ in range(_ATTEMPTS):
        step = 2.0 ** math.floor(math.log2(step))  # so that value + step is exact
        try:
            coarse, fine, bend = line.parts(step)
        except Exception as error:  # the user's code may fail in any way this far out
            failure, linear, curved, lost = failure or error, math.nan, math.nan, False
        else:
            linear, curved = _largest(fine), _largest(bend)
            lost = linear + curved <= _LEAST_CHANGE * size
            straight = curved <= 0.05 * linear or curved <= 100 * _LEAST_CHANGE * size
            smooth = _largest(fine - coarse) <= _AGREEMENT * max(linear, 1e-4 * curved)
            slope = (4 * fine - coarse) / (3 * step)
            if straight and smooth and not lost:
                return slope
            if lost or not too_short > 4e-16 * abs(line.value):
                best = slope
        if lost:
            too_short = step
            wanted = 100 * _LEAST_CHANGE * size / (linear + curved or math.nan)
            step *= min(wanted, 1e8) if wanted > 0 else 1e12
            if too_short > longest / 4 or not size:
                break
        else:
            too_long, step, stride = step, step / stride, min(stride**2, 1e16)
        if too_long <= 8 * too_short:
            break
        if not too_short < step < too_long:
            step = math.sqrt(too_short) * math.sqrt(too_long)
        step = min(step, longest)
    if best is None:
        assert failure is not None
        raise failure
    return best
