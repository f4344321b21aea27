"""Evaluations of the cost, and the search along the line from the present point to the goal.

A ``length`` is a fraction of the way to the goal. An ``order`` says which derivatives to
compute, as in ``engine.objective``.
"""

import math

from finitemc._jit.compilation import helper, inline
from finitemc._jit.records import Reals, call
from finitemc._math.vectors import add_scaled
from finitemc.engine.objective import VALUE
from finitemc.solver.newton.state import Search
from finitemc.solver.tolerances import (
    ABSOLUTE_NOISE,
    AMPLE_GAIN,
    DEEPEST_CUT,
    DEEPEST_LATE_CUT,
    FAR_FROM_BOUND,
    MEANINGFUL_GAIN,
    MILDEST_CUT,
    RELATIVE_NOISE,
    STOP_SHORT,
    SUFFICIENT_GAIN,
    SURPRISING_GAIN,
)

# So many halvings or doublings span all digits of a float.
_MOST_TRIALS = 60
# After so many rejections, a step is cut more deeply.
_EARLY_TRIALS = 6


@helper
def evaluate(s: Search, x: Reals, order: int, gradient: Reals, matrix: Reals) -> float:
    """Return the cost at ``x``, or NaN if the derivative by a free parameter is NaN."""
    request = s.request
    request.x = x
    request.order = order
    request.gradient = gradient
    request.curvature = matrix
    s.calls += 1
    value = call(s.objective.evaluate, s.objective, request)
    if order != VALUE:
        for p in range(s.size):
            if s.free[p] and math.isnan(gradient[p]):
                return math.nan
    return value


@inline
def rounding_noise(s: Search) -> float:
    """Estimate the rounding error of the cost at the present point."""
    return ABSOLUTE_NOISE + RELATIVE_NOISE * abs(s.value)


@helper
def _set_trial(s: Search, length: float) -> None:
    for p in range(s.size):
        # A full step must land exactly on the goal, which may be a bound.
        moved = s.goal[p] if length == 1 else s.x[p] + length * (s.goal[p] - s.x[p])
        s.trial[p] = min(max(moved, s.low[p]), s.high[p])


def try_step(s: Search, length: float, order: int) -> float:
    """Return the cost after a step, or infinity if it drives another bin's yield below zero."""
    _set_trial(s, length)
    value = evaluate(s, s.trial, order, s.trial_gradient, s.trial_hessian)
    # From far above the data a penalty can look like progress, but it shows no way on.
    return math.inf if s.request.penalised_bins > s.penalised_bins else value


@helper
def accept_trial(s: Search, value: float) -> None:
    """Make the point on trial the present point."""
    s.value = value
    s.penalised_bins = s.request.penalised_bins
    s.x, s.trial = s.trial, s.x
    s.gradient, s.trial_gradient = s.trial_gradient, s.gradient
    s.hessian, s.trial_hessian = s.trial_hessian, s.hessian
    if s.corrected:
        add_scaled(s.hessian, 1.0, s.missing, s.stride * s.stride)


def advance(s: Search, order: int) -> float:
    """Move towards the goal or beyond it. Return the length, or 0 if nothing was gained."""
    derivative = 0.0  # of the cost, by the length
    ends_on_bound = False
    for p in range(s.size):
        if s.goal[p] != s.x[p]:
            ends_on_bound |= s.goal[p] == s.low[p] or s.goal[p] == s.high[p]
            derivative += s.gradient[p] * (s.goal[p] - s.x[p])
    stops_short = ends_on_bound and s.predicted > FAR_FROM_BOUND
    if stops_short:
        _set_trial(s, STOP_SHORT)
        s.goal, s.trial = s.trial, s.goal
        derivative *= STOP_SHORT

    length = 1.0
    noise = rounding_noise(s)
    for trial in range(_MOST_TRIALS):
        # The first trial mostly succeeds, so it alone computes derivatives at once.
        value = call(s.routines.try_step, s, length, VALUE if trial else order)
        required = min(-SUFFICIENT_GAIN * length * derivative, AMPLE_GAIN)
        if value <= s.value - (required - (noise if length == 1 else 0.0)):
            if length == 1 and not stops_short:
                length = _extended_length(s, value, noise)
            if trial or length > 1:
                value = call(s.routines.try_step, s, length, order)
            if value < math.inf:
                accept_trial(s, value)
                return length
        length *= _cut(s, value, derivative, length, trial)
        if not -derivative * length > noise or s.request.aborted:
            break
    return 0.0


@inline
def _extended_length(s: Search, value: float, noise: float) -> float:
    """If the full step gained more than predicted, double it for as long as that helps."""
    length = 1.0
    if s.value - value > SURPRISING_GAIN * s.predicted + MEANINGFUL_GAIN * noise:
        penalised_bins = s.request.penalised_bins
        for _ in range(_MOST_TRIALS):
            further = call(s.routines.try_step, s, length * 2, VALUE)
            if not further < value - noise:
                break
            length *= 2
            value = further
        # If the full step stands, it is accepted without being evaluated again.
        _set_trial(s, length)
        s.request.penalised_bins = penalised_bins
    return length


@inline
def _cut(
    s: Search, value: float, derivative: float, length: float, trial: int
) -> float:
    """Return the factor by which to shorten a rejected step, from a parabola's minimum."""
    factor = -derivative * length / (2 * (value - s.value - derivative * length))
    if trial == 0 and value == math.inf:
        deepest = STOP_SHORT
    elif trial < _EARLY_TRIALS:
        deepest = DEEPEST_CUT
    else:
        deepest = DEEPEST_LATE_CUT
    return min(factor, MILDEST_CUT) if factor > deepest else deepest
