"""Many minimisations in one compiled call."""

from collections.abc import Callable

import numba
import numpy as np

from finitemc._jit.compilation import inline, kernel
from finitemc._jit.records import Reals, as_integers, as_reals, call, run
from finitemc._math.vectors import WIDTH, aligned
from finitemc._typing import Bools, Floats, Ints
from finitemc.engine.objective import as_objective, new_request
from finitemc.solver.newton import steps
from finitemc.solver.newton.state import (
    ABORTED,
    CALLS,
    CONDITIONING,
    FLAT,
    LOWEST,
    OUTCOME_SIZE,
    STATUS,
    Search,
    as_settings,
    new_search,
)

_VECTORS, _MATRICES = 10, 5


@inline
def _lay_out(s: Search, room: Reals) -> None:
    n = s.stride
    s.x, s.gradient, s.trial, s.trial_gradient = (
        room,
        room + n,
        room + 2 * n,
        room + 3 * n,
    )
    s.metric, s.solution, s.goal = room + 4 * n, room + 5 * n, room + 6 * n
    s.moving, s.free = as_integers(room + 7 * n), as_integers(room + 8 * n)
    s.request.widths, room, area = room + 9 * n, room + _VECTORS * n, n * n
    s.hessian, s.trial_hessian, s.factor = room, room + area, room + 2 * area
    s.fisher, s.missing, s.request.scratch = (
        room + 3 * area,
        room + 4 * area,
        room + 5 * area,
    )


@kernel
def minimise_each(
    settings: int,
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
    """Move each row of ``x`` to its minimum; see ``result`` for the other arrays."""
    s, (jobs, size) = new_search(), x.shape
    s.settings, s.request = as_settings(settings), new_request()
    s.objective, s.confirm = as_objective(objective), confirm
    s.size, s.stride = size, s.objective.stride
    own = s.stride * (_VECTORS + _MATRICES * s.stride)
    room = np.empty(own + s.objective.large_scratch + WIDTH)
    _lay_out(s, aligned(room))
    s.low, s.high = as_reals(frame), as_reals(frame) + size
    s.request.low, s.request.high, s.request.units = s.low, s.high, s.high + size
    for job in range(jobs):
        outcome = as_reals(outcomes) + job * OUTCOME_SIZE
        s.request.toy, s.request.warm, s.calls = toys[job], 0, 0
        for p in range(size):
            s.x[p] = min(max(x[job, p], s.low[p]), s.high[p])
            s.free[p] = free[job if len(free) > 1 else 0, p]
        status = call(s.settings.minimise, s, tolerance, most_steps, outcome)
        for p in range(size):
            x[job, p] = s.x[p]
        outcome[STATUS], outcome[LOWEST] = status, s.value
        if s.request.aborted:
            outcomes[0, STATUS] = ABORTED
            break
        outcome[CONDITIONING], outcome[CALLS] = 0.0, s.calls
        # Along a parameter that presses against its limit, the curvature may have any sign.
        for holding in range(2 if len(covariances) and status <= FLAT else 0):
            steps.choose(s, holding == 1)
            if call(s.settings.factorise, s, 0.0, 0.0) == s.count:
                outcome[CONDITIONING] = s.conditioning
                run(s.settings.invert, s, as_reals(covariances) + job * size * size)
                break
    room[0] = 0.0  # Numba frees an array after its last use


_MATRIX = numba.float64[:, ::1]
#: The types of its arguments.
ARGUMENTS = (
    *(numba.int64, numba.int64, numba.float64, numba.int64, numba.boolean),
    *(_MATRIX, numba.int64[::1], numba.boolean[:, ::1]),
    *(_MATRIX, _MATRIX, numba.float64[:, :, ::1]),
)
Kernel = Callable[..., None]
