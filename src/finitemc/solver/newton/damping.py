"""Damping of Newton's steps, in the manner of Levenberg and Marquardt.

The Hessian is first mixed with the Fisher information, which is never negative. Where even
pure Fisher steps overshoot, a ridge is added to the diagonal.
"""

import math

from finitemc._jit.compilation import inline
from finitemc._jit.records import call
from finitemc.engine.objective import FISHER
from finitemc.solver.newton.line_search import evaluate, rounding_noise
from finitemc.solver.newton.state import Search
from finitemc.solver.tolerances import (
    FAILED_STEP,
    LEAST_DAMPING,
    LEAST_METRIC,
    LEAST_RIDGE,
    LOOSE_EDM,
    MEANINGFUL_GAIN,
    MILD_DAMPING,
    POOR_GAIN,
    POOR_STEP,
    SHORT_STEP,
    TRUSTED_EDM,
)

# The factors by which the damping and the ridge change.
_DAMPING_FACTOR = 4
_RIDGE_GROWTH = 100
_RIDGE_DECAY = 16
# So many increases take the damping to 1, and then the ridge beyond any curvature.
_MOST_INCREASES = 12
# Where the Fisher information is too small its steps keep overshooting, so Newton's step
# gets another try once in so many steps.
_RETRY_PERIOD = 4


@inline
def trusts_newton_step(s: Search, step: int) -> bool:
    """Decide whether to take the undamped step. A periodic retry also resets the damping."""
    if s.damping == 0 or s.edm < s.target_edm:
        return True
    if s.last_length >= 1:
        return s.edm < TRUSTED_EDM
    if step % _RETRY_PERIOD == _RETRY_PERIOD - 1:
        s.damping = s.ridge = 0.0
        return True
    return False


@inline
def propose_damped_step(s: Search) -> bool:
    """Increase the damping until the model has a minimum, and return whether it ever does."""
    # While cruising, the Fisher information of an earlier point is good enough for a mixture.
    if not s.cruising or s.damping == 1:
        evaluate(s, s.x, FISHER, s.trial_gradient, s.fisher)
        for p in range(s.size):
            diagonal = p * (s.stride + 1)
            metric = max(s.fisher[diagonal], LEAST_METRIC * abs(s.hessian[diagonal]))
            s.metric[p] = metric if metric > 0 else 1 / s.request.units[p] ** 2

    s.damping = max(s.damping, LEAST_DAMPING)
    for _ in range(_MOST_INCREASES):
        if call(s.routines.propose, s, s.damping, s.ridge + LEAST_RIDGE) >= 0:
            if not s.definite:
                # A ridge shortens the step, so its gain says nothing about the minimum.
                s.edm = math.inf if s.ridge else s.predicted
            return True
        s.ridge = 0.0 if s.damping < 1 else _RIDGE_GROWTH * (s.ridge + LEAST_RIDGE)
        s.damping = min(_DAMPING_FACTOR * s.damping, 1.0)
    return False


@inline
def step_curvature(s: Search) -> float:
    """Return the model's curvature along the proposed step, as a fraction of the metric."""
    square = 0.0
    for p in range(s.size):
        if s.goal[p] != s.x[p]:
            square += s.metric[p] * (s.goal[p] - s.x[p]) ** 2
    return 2 * s.predicted / square if square > 0 else 0.0


@inline
def adapt_damping(s: Search, length: float, gain: float, curvature: float) -> None:
    """Damp more after a step that fell short of its prediction, and less after any other."""
    if length < POOR_STEP and s.damping == 1:
        s.ridge += curvature * (POOR_STEP / max(length, FAILED_STEP))
    measurable = s.predicted > MEANINGFUL_GAIN * rounding_noise(s)
    if length < 1 or (measurable and gain < POOR_GAIN * s.predicted):
        least = MILD_DAMPING if length > SHORT_STEP else 1.0
        s.damping = min(max(_DAMPING_FACTOR * s.damping, least), 1.0)
    elif s.ridge > _RIDGE_GROWTH * LEAST_RIDGE and gain > LOOSE_EDM:
        s.ridge /= _RIDGE_DECAY
    elif s.ridge:
        s.ridge = 0.0
    elif s.damping > LEAST_DAMPING:
        s.damping /= _DAMPING_FACTOR
    else:
        s.damping = 0.0
