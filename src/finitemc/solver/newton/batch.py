"""The kernel that Python calls, which runs many minimisations in one call."""

import numba
import numpy as np

from finitemc._jit.compilation import inline, kernel
from finitemc._jit.records import Reals, as_integers, as_reals, call, run
from finitemc._math.vectors import WIDTH, aligned
from finitemc._typing import Bools, Floats, Ints
from finitemc.engine.objective import as_objective, new_request
from finitemc.solver.newton.state import Search, as_routines, new_search
from finitemc.solver.newton.subproblem import choose_moving
from finitemc.solver.outcome import (
    CALLS,
    CONDITIONING,
    FLAT,
    INTERRUPTED,
    LOWEST,
    OUTCOME_SIZE,
    STATUS,
)

# The numbers of arrays that _lay_out assigns.
_VECTORS = 10
_MATRICES = 5


@kernel
def minimize_each(
    routines: int,
    objective: int,
    tolerance: float,
    most_steps: int,
    confirm: bool,
    frame: Floats,
    toys: Ints,
    free: Bools,
    x: Floats,
    outcomes: Floats,
    covariances: Floats,
) -> None:
    """Move each row of ``x`` to its minimum. The last three arguments make a `Minima`."""
    fits, size = x.shape
    s = new_search()
    s.routines = as_routines(routines)
    s.objective = as_objective(objective)
    s.request = new_request()
    s.tolerance = tolerance
    s.confirm = confirm
    s.size = size
    s.stride = s.objective.stride
    s.low = s.request.low = as_reals(frame)
    s.high = s.request.high = s.low + size
    s.request.units = s.high + size
    needed = s.stride * (_VECTORS + _MATRICES * s.stride) + s.objective.large_scratch
    scratch = np.empty(needed + WIDTH)
    _lay_out(s, aligned(scratch))

    for fit in range(fits):
        s.request.toy = toys[fit]
        s.request.warm = False
        s.calls = 0
        for p in range(size):
            s.x[p] = min(max(x[fit, p], s.low[p]), s.high[p])
            s.free[p] = free[fit if len(free) > 1 else 0, p]

        outcome = as_reals(outcomes) + fit * OUTCOME_SIZE
        outcome[STATUS] = call(s.routines.minimize, s, most_steps, outcome)
        outcome[LOWEST] = s.value
        for p in range(size):
            x[fit, p] = s.x[p]
        outcome[CALLS] = s.calls
        outcome[CONDITIONING] = 0.0
        if len(covariances) and outcome[STATUS] <= FLAT:
            covariance = as_reals(covariances) + fit * size * size
            outcome[CONDITIONING] = _write_covariance(s, covariance)
        if s.request.aborted:
            outcomes[0, STATUS] = INTERRUPTED
            break
    scratch[0] = 0.0  # Numba frees an array after its last use


@inline
def _lay_out(s: Search, scratch: Reals) -> None:
    """Divide the scratch space between the search's arrays and the objective."""
    n = s.stride
    s.x = scratch
    s.gradient = scratch + n
    s.trial = scratch + 2 * n
    s.trial_gradient = scratch + 3 * n
    s.metric = scratch + 4 * n
    s.solution = scratch + 5 * n
    s.goal = scratch + 6 * n
    s.moving = as_integers(scratch + 7 * n)
    s.free = as_integers(scratch + 8 * n)
    s.request.widths = scratch + 9 * n

    matrices = scratch + _VECTORS * n
    area = n * n
    s.hessian = matrices
    s.trial_hessian = matrices + area
    s.factor = matrices + 2 * area
    s.fisher = matrices + 3 * area
    s.missing = matrices + 4 * area
    s.request.scratch = matrices + _MATRICES * area


@inline
def _write_covariance(s: Search, covariance: Reals) -> float:
    """Invert the Hessian and return its conditioning, or 0 if it is not positive definite."""
    # Along a parameter that presses against its bound, the curvature may have any sign.
    # So the second attempt leaves such parameters out.
    for attempt in range(2):
        choose_moving(s, attempt == 1)
        if call(s.routines.factorise, s, 0.0, 0.0) == s.count:
            run(s.routines.invert, s, covariance)
            return s.conditioning
    return 0.0


#: The types of the arguments of `minimize_each`.
ARGUMENT_TYPES = (
    numba.int64,  # routines
    numba.int64,  # objective
    numba.float64,  # tolerance
    numba.int64,  # most_steps
    numba.boolean,  # confirm
    numba.float64[:, ::1],  # frame
    numba.int64[::1],  # toys
    numba.boolean[:, ::1],  # free
    numba.float64[:, ::1],  # x
    numba.float64[:, ::1],  # outcomes
    numba.float64[:, :, ::1],  # covariances
)
