"""The way down from a point where the gradient vanishes but the Hessian is not positive."""

import math

from finitemc._jit.compilation import inline
from finitemc._jit.records import call
from finitemc.engine.objective import PARTIAL, VALUE
from finitemc.solver.newton.line_search import accept_trial, rounding_noise
from finitemc.solver.newton.state import Search
from finitemc.solver.newton.subproblem import choose_moving
from finitemc.solver.tolerances import DOUBTFUL_CURVATURE, ESCAPE_GAIN, LOOSE_EDM

# Twelve lengths are tried, each in both directions, and each a third of the one before.
_TRIALS = 24
_SHRINKAGE = 3.0


@inline
def escape_saddle(s: Search) -> bool:
    """Step to a lower point if the Hessian shows one, and return whether it did."""
    if not _aim_downhill(s):
        return False
    divisor = 1.0
    for trial in range(_TRIALS):
        length = 1 / divisor
        if trial % 2:
            length = -length
            divisor *= _SHRINKAGE
        if call(
            s.routines.try_step, s, length, VALUE
        ) < s.value - ESCAPE_GAIN - rounding_noise(s):
            value = call(s.routines.try_step, s, length, PARTIAL)
            if value < math.inf:
                accept_trial(s, value)
                return True
    return False


@inline
def _aim_downhill(s: Search) -> bool:
    """Set the goal along a direction of negative curvature, and return whether there is a goal.

    The first row at which Cholesky's factorisation fails gives that direction. If a tiny ridge
    lets all rows succeed, the goal is Newton's step instead.
    """
    choose_moving(s, True)
    rows = int(call(s.routines.factorise, s, 0.0, DOUBTFUL_CURVATURE))
    definite = rows == s.count
    failed = 0 if definite else s.moving[rows]
    right_side = s.gradient if definite else s.hessian + failed * s.stride
    for a in range(rows):
        s.solution[a] = -right_side[s.moving[a]]
    explained = 2 * call(s.routines.solve, s, rows)
    if definite and explained < LOOSE_EDM:
        return False

    length = 1.0
    if not definite:
        s.solution[rows] = 1.0
        rows += 1
        downward = explained - s.hessian[failed * (s.stride + 1)]
        length = 1 / math.sqrt(max(downward, DOUBTFUL_CURVATURE * s.metric[failed]))
    for p in range(s.size):
        s.goal[p] = s.x[p]
    for a in range(rows):
        s.goal[s.moving[a]] += length * s.solution[a]
    return True
