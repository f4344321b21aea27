"""Minuit's internal variable for a bounded parameter, and the errors that it can resolve."""

import math

from finitemc.solver.tolerances import (
    MINUIT_BOUND_MARGIN,
    MINUIT_LARGEST_ERROR,
    MINUIT_LEAST_ERROR,
    MINUIT_LEAST_INTERNAL_ERROR,
    MINUIT_RELATIVE_ERROR,
)


def _transformed(value: float, low: float, high: float) -> float:
    if -math.inf < low and high < math.inf:
        return math.asin(min(2 * (value - low) / (high - low) - 1, 1.0))
    if -math.inf < low or high < math.inf:
        margin = min(value - low, high - value)
        return math.sqrt(margin) * math.sqrt(margin + 2)
    return value


def to_internal(
    value: float, error: float, low: float, high: float
) -> tuple[float, float]:
    """Convert a parameter's value and error to those of Minuit's unbounded variable."""
    if low == -math.inf and high == math.inf:
        return value, error
    # The error is measured towards the more distant bound.
    if high - value > value - low:
        moved = min(value + error, high)
    else:
        moved = max(value - error, low)
    internal = _transformed(value, low, high)
    internal_error = abs(_transformed(moved, low, high) - internal)
    return internal, internal_error or MINUIT_LEAST_INTERNAL_ERROR


def minuit_resolves(value: float, error: float, low: float, high: float) -> bool:
    """Whether Minuit's own steps can measure an error of this size, at this value."""
    if error < max(MINUIT_LEAST_ERROR, MINUIT_RELATIVE_ERROR * abs(value)):
        return False
    margin = min(value - low, high - value)
    width = high - low
    if width == math.inf:
        lost_in_margin = error / MINUIT_RELATIVE_ERROR < margin < math.inf
        return error < MINUIT_LARGEST_ERROR and not lost_in_margin
    return (
        error > MINUIT_RELATIVE_ERROR * width
        and max(margin, error) > MINUIT_BOUND_MARGIN * width
    )
