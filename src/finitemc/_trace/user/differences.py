"""Derivatives of a user's function, for which no formula is known."""

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextvars import ContextVar

import numpy as np

from finitemc._typing import Floats
from finitemc.description.parameters import Parameter

_ATTEMPTS = 16
# Two step sizes that agree this well extrapolate to about its square.
_AGREEMENT = 1e-4
# Below this relative change of the function, rounding dominates the difference.
_LEAST_CHANGE = 1e-7
_LONGEST_STEP = 1e40


_limits: ContextVar[Mapping[str, Sequence[float]] | None] = ContextVar(
    "limits", default=None
)


@contextlib.contextmanager
def confined(limits: Mapping[str, Sequence[float]]) -> Iterator[None]:
    """Have this thread's differences keep to these limits. Equal ones mean a derivative of 0."""
    token = _limits.set(limits)
    try:
        yield
    finally:
        _limits.reset(token)


def limits_in_force() -> object:
    """Differences that were taken under the very same are still good."""
    return _limits.get()


def with_derivatives(
    function: Callable[[Floats], Floats],
    values: Floats,
    parameters: Mapping[str, Parameter],
) -> Floats:
    """Stack ``function(values)`` and its derivative by each parameter.

    Each step adapts to the function's own scale, in any units, and stays within the limits.
    """
    centre = function(values)
    size = _largest(centre)
    rows, fitted = [centre], _limits.get() or {}
    with np.errstate(all="ignore"):
        for index, (name, parameter) in enumerate(parameters.items()):
            low, high = fitted.get(name, (parameter.low, parameter.high))
            if low == high and name in fitted:
                rows.append(np.zeros_like(centre))
            else:
                rows.append(
                    _derivative(_Line(function, values, centre, index, low, high), size)
                )
    return np.array(rows)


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
        low: float,
        high: float,
    ) -> None:
        self._function, self._values, self._index = function, values, index
        self.centre, self.value = centre, float(values[index])
        self.below, self.above = self.value - low, high - self.value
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
    best, least_error, failure = None, math.inf, None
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
            # Within its own wiggles, noise looks smooth too, and far steeper than over a longer step.
            if (
                best is not None
                and least_error < 0.5
                and _largest(slope) > 30 * _largest(best)
            ):
                break
            if straight and smooth and not lost:
                return slope
            # Noise in the function keeps any two steps from agreeing. Then the closest count.
            doubt = (
                1.0
                if lost
                else _largest(fine - coarse) / (linear or math.nan) + (not straight)
            )
            if best is None or not least_error < min(doubt, 1.0):
                best, least_error = slope, doubt if doubt >= 0 else math.inf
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
    if best is not None and _AGREEMENT < least_error < 1 and line.value:
        best = _despite_noise(line, best, least_error, longest)
    if best is None:
        assert failure is not None
        raise failure
    return best


def _despite_noise(
    line: _Line, best: Floats, least_error: float, longest: float
) -> Floats:
    """Try steps that are longer than a smooth function would need."""
    for share in (0.01, 0.1):
        step = min(share * abs(line.value), longest)
        with contextlib.suppress(ValueError, ArithmeticError):
            coarse, fine, _ = line.parts(step)
            if (error := _largest(fine - coarse) / _largest(fine)) < least_error:
                best, least_error = (4 * fine - coarse) / (3 * step), error
    return best
