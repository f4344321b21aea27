"""The main loop of Newton's method within bounds.

Each step minimises a quadratic model of the cost (``subproblem.py``), and moves towards that
goal (``line_search.py``). Near a minimum the model has the Hessian. Where that is not positive
definite, or its steps fail, the model is damped towards the Fisher information
(``damping.py``). Every length is measured by the problem's own curvature, so the parameters'
units and offsets do not matter.
"""

import math

from finitemc._jit.compilation import inline
from finitemc._jit.records import Reals, call
from finitemc._math.vectors import add_scaled, set_scaled
from finitemc.engine.objective import EXACT, FISHER, PARTIAL, VALUE
from finitemc.solver.newton.damping import (
    adapt_damping,
    propose_damped_step,
    step_curvature,
    trusts_newton_step,
)
from finitemc.solver.newton.line_search import evaluate, rounding_noise
from finitemc.solver.newton.saddle import escape_saddle
from finitemc.solver.newton.state import Search
from finitemc.solver.newton.subproblem import choose_moving
from finitemc.solver.outcome import (
    CONVERGED,
    EDM,
    FLAT,
    NOT_FINITE,
    OUT_OF_STEPS,
    STALLED,
)
from finitemc.solver.tolerances import (
    CRUISING_GAIN,
    FAST_CONVERGENCE,
    INDEFINITE_EDM_FACTOR,
    LOOSE_EDM,
    NARROW_VALLEY,
    NEAR_EDM,
    PARTIAL_HESSIAN_CONVERGENCE,
    POOR_STEP,
    UNCHANGED_HESSIAN_GAIN,
)

_SCORING_STEPS = 8
# After so many slow steps, LOOSE_EDM will do. After twice as many, the fit has stalled.
_PATIENCE = 6
# A step that gains nothing at all counts as so many slow ones.
_FAILURE_WEIGHT = 3
# The exact Hessian costs a step per parameter, so it waits about as many, but at most these.
_MOST_PARTIAL_STEPS = 12


def minimize(s: Search, most_steps: int, outcome: Reals) -> float:
    """Move ``s.x`` to a minimum, write the EDM to ``outcome``, and return the status."""
    outcome[EDM] = 0.0
    _start(s)
    if not s.value < math.inf:
        return NOT_FINITE
    if not s.count:
        return CONVERGED

    for step in range(most_steps):
        _propose_newton_step(s)
        if step == 0 and not s.definite and most_steps > _SCORING_STEPS:
            _fisher_scoring(s)
            continue

        s.damped = not (s.definite and trusts_newton_step(s, step))
        if s.damped and not propose_damped_step(s):
            return NOT_FINITE
        outcome[EDM] = s.edm

        settled = _has_settled(s)
        if _needs_exact_hessian(s, settled):
            _complete_hessian(s, settled)
        elif settled and s.definite:
            _take_last_step(s)
            return CONVERGED
        elif settled:
            if not (s.confirm and escape_saddle(s)):
                return FLAT
            _forget_progress(s)
        elif s.slow_steps >= 2 * _PATIENCE or s.request.aborted:
            return STALLED
        else:
            _take_step(s)
    return OUT_OF_STEPS


@inline
def _start(s: Search) -> None:
    """Evaluate the cost at the start, and clear what an earlier fit left."""
    choose_moving(s, False)
    order = PARTIAL if s.count else VALUE
    s.value = evaluate(s, s.x, order, s.gradient, s.hessian)
    s.penalised_bins = s.request.penalised_bins
    s.partial = s.objective.incomplete != 0 and s.confirm != 0
    s.damping = s.ridge = 0.0
    s.last_damped_gain = 0.0
    s.partial_steps = 0
    _forget_progress(s)


@inline
def _forget_progress(s: Search) -> None:
    """Judge convergence afresh, because the point is not the result of an ordinary step."""
    s.exact = not s.partial
    s.corrected = False
    s.last_edm = math.inf
    s.last_length = 1.0
    s.slow_steps = 0


@inline
def _propose_newton_step(s: Search) -> None:
    """Propose the undamped step, unless damped ones are going well, and set the target EDM."""
    s.cruising = (
        s.damping > 0 and s.last_damped_gain > CRUISING_GAIN and s.last_length >= 1
    )
    s.edm = math.nan if s.cruising else call(s.routines.propose, s, 0.0, 0.0)
    s.definite = s.edm >= 0
    if s.definite:
        s.target_edm = s.tolerance * min(1.0, (1 / NARROW_VALLEY) * s.conditioning)
    else:
        s.target_edm = s.tolerance * INDEFINITE_EDM_FACTOR


@inline
def _fisher_scoring(s: Search) -> None:
    """Step by the Fisher information alone, since far from a minimum the Hessian misleads."""
    evaluate(s, s.x, FISHER, s.gradient, s.hessian)
    for _ in range(_SCORING_STEPS):
        edm = call(s.routines.propose, s, 0.0, 0.0)
        if not edm > NEAR_EDM or call(s.routines.advance, s, FISHER) < POOR_STEP:
            break
    evaluate(s, s.x, PARTIAL, s.gradient, s.hessian)


@inline
def _has_settled(s: Search) -> bool:
    """Whether the EDM has met its target, or is small and has stopped shrinking."""
    if s.cruising:
        return False
    if s.edm < s.target_edm:
        return True
    if s.edm < s.tolerance and s.edm > s.last_edm / FAST_CONVERGENCE:
        return True
    stuck = s.last_length == 0 or s.slow_steps >= _PATIENCE
    return stuck and s.edm < LOOSE_EDM + rounding_noise(s)


@inline
def _needs_exact_hessian(s: Search, settled: bool) -> bool:
    """Whether there is a minimum to confirm, or the partial Hessian is holding the fit back."""
    if s.exact:
        return False
    if settled or s.last_length == 0:
        return True
    overdue = s.partial_steps >= s.size + 2 or s.partial_steps >= _MOST_PARTIAL_STEPS
    return overdue and s.last_edm / PARTIAL_HESSIAN_CONVERGENCE < s.edm < NEAR_EDM


@inline
def _complete_hessian(s: Search, settled: bool) -> None:
    """Compute the exact Hessian, and keep what the partial one lacks for later steps."""
    area = s.stride * s.stride
    if s.corrected:
        add_scaled(s.hessian, -1.0, s.missing, area)
    # The finite differences take their steps from these widths.
    for p in range(s.size):
        curvature = abs(s.hessian[p * (s.stride + 1)])
        width = 1 / math.sqrt(curvature) if curvature > 0 else math.inf
        s.request.widths[p] = width if s.free[p] else 0.0
    set_scaled(s.missing, -1.0, s.hessian, area)
    evaluate(s, s.x, EXACT, s.trial_gradient, s.hessian)
    add_scaled(s.missing, 1.0, s.hessian, area)
    s.exact = s.corrected = True

    # The new Hessian gets an undamped try.
    s.damping = s.ridge = 0.0
    s.last_edm = math.inf
    s.last_length = 1.0
    s.last_damped_gain = 0.0
    s.partial_steps = 0
    if settled and s.slow_steps > _PATIENCE:
        s.slow_steps = _PATIENCE


@inline
def _take_step(s: Search) -> None:
    """Move towards the goal, record the progress, and adapt the damping to it."""
    if not s.edm < NEAR_EDM:
        s.corrected = False  # the correction will not hold after so long a step
    curvature = step_curvature(s) if s.damped else 0.0
    before = s.value
    length = call(s.routines.advance, s, PARTIAL)
    gain = before - s.value
    adapt_damping(s, length, gain, curvature)

    s.last_edm = s.edm
    s.last_length = length
    s.last_damped_gain = gain if s.damped else 0.0
    if gain < LOOSE_EDM:
        s.slow_steps += _FAILURE_WEIGHT if length == 0 else 1
    else:
        s.slow_steps = 0
    if s.partial and not gain < UNCHANGED_HESSIAN_GAIN:
        s.exact = False
    s.partial_steps += 1


@inline
def _take_last_step(s: Search) -> None:
    """Move to the goal without evaluating the cost, if convergence has been fast."""
    slow = s.edm > s.last_edm / FAST_CONVERGENCE
    if s.edm < s.tolerance and not (s.damped or slow):
        s.x, s.goal = s.goal, s.x
        s.value -= s.predicted
