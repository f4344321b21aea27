"""Derivatives of a user's function, for which no formula is known."""

from collections.abc import Callable, Sequence

import numpy as np

from finitemc._typing import Floats
from finitemc.model.parameters import Parameter

_ATTEMPTS = 12
# Two step sizes that agree this well extrapolate to about its square.
_AGREEMENT = 1e-4
# Below this relative change of the function, rounding dominates the difference.
_LEAST_CHANGE = 1e-7


def with_derivatives(
    function: Callable[[Floats], Floats],
    values: Floats,
    parameters: Sequence[Parameter],
) -> Floats:
    """Stack ``function(values)`` and its derivative by each parameter.

    Each step adapts to the function's own scale and stays within the limits.
    """
    centre = function(values)
    slopes = [
        _derivative(function, values, centre, index, parameter)
        for index, parameter in enumerate(parameters)
    ]
    return np.stack([centre, *slopes])


def _derivative(
    function: Callable[[Floats], Floats],
    values: Floats,
    centre: Floats,
    index: int,
    parameter: Parameter,
) -> Floats:
    value = values[index]
    below, above = value - parameter.low, parameter.high - value
    if max(below, above) <= 0:
        below = above = np.inf

    def change(step: float) -> Floats:
        moved = values.copy()
        moved[index] += step
        return function(moved) - centre

    def estimate(step: float) -> Floats:
        if step < min(below, above):
            return (change(step) - change(-step)) / (2 * step)
        step = step if above > below else -step
        return (4 * change(step / 2) - change(step)) / step

    size = np.max(np.abs(centre), initial=0.0)
    widest = min(max(below, above) / 2, 1e-2 * max(abs(value), 1.0))
    step = min(1e-3 * (abs(value) or 1.0), widest)
    may_grow = True
    for _ in range(_ATTEMPTS):
        coarse, fine = estimate(step), estimate(step / 2)
        slope = np.max(np.abs(fine), initial=0.0)
        if slope * step <= _LEAST_CHANGE * size:
            if not may_grow or step == widest:
                break
            step = min(max(1e3 * step, 1e-9), widest)
        elif np.max(np.abs(fine - coarse)) <= _AGREEMENT * slope:
            break
        else:
            step, may_grow = step / 10, False
    return (4 * fine - coarse) / 3
