"""The minimum of the quadratic model within the bounds, and the linear algebra for it.

The indices ``p`` and ``q`` run over all parameters, and ``a``, ``b`` and ``c`` over the list of
those that move.
"""

import math

from finitemc._jit.compilation import helper, inline
from finitemc._jit.intrinsics import accumulate
from finitemc._jit.records import Reals, call
from finitemc._math.lapack import on_lower_triangle
from finitemc.engine.watch import must_stop
from finitemc.solver.newton.state import Search
from finitemc.solver.tolerances import (
    NEGLIGIBLE_PRESSURE,
    SIMULTANEOUS_BOUNDS,
    SINGULAR_PIVOT,
)

# Each bound that a step meets costs a factorisation.
_MOST_BOUNDS_PER_STEP = 16


def propose(s: Search, damping: float, ridge: float) -> float:
    """Set the goal to the model's minimum, going on along each bound that the step meets.

    Returns the EDM, which ignores the bounds ahead, or NaN if the model has no minimum.
    """
    choose_moving(s, True)
    for p in range(s.size):
        s.goal[p] = s.x[p]
    s.predicted = 0.0
    edm = math.nan
    conditioning = 1.0
    # Each leg of the step leaves the model's gradient this multiple of what it was at first.
    remaining = 1.0
    for leg in range(_MOST_BOUNDS_PER_STEP):
        if call(s.routines.factorise, s, damping, ridge) < s.count:
            break
        for a in range(s.count):
            s.solution[a] = -remaining * s.gradient[s.moving[a]]
        gain = call(s.routines.solve, s, s.count)
        if leg == 0:
            edm = gain
            conditioning = s.conditioning
        length = _move_goal(s)
        remaining *= 1 - length
        s.predicted += gain * length * (2 - length)
        if not length < 1:
            break
    s.conditioning = conditioning
    return edm if edm < math.inf else math.nan


@inline
def _move_goal(s: Search) -> float:
    """Move the goal along ``solution`` as far as the bounds allow, and return that fraction.

    Parameters that arrive at a bound are dropped from the list of those that move.
    """
    length = 1.0
    for a in range(s.count):
        p = s.moving[a]
        step = s.solution[a]
        if step:
            bound = s.high[p] if step > 0 else s.low[p]
            length = min(length, (bound - s.goal[p]) / step)
    reach = length * (1 + SIMULTANEOUS_BOUNDS)
    kept = 0
    for a in range(s.count):
        p = s.moving[a]
        step = s.solution[a]
        bound = s.high[p] if step > 0 else s.low[p]
        if step != 0 and (bound - s.goal[p]) / step <= reach:
            s.goal[p] = bound
        else:
            s.goal[p] += length * step
            s.moving[kept] = p
            kept += 1
    s.count = kept
    return length


@helper
def choose_moving(s: Search, skip_pressed: bool) -> None:
    """List the free parameters, leaving out if asked those that press against a bound."""
    s.count = 0
    for p in range(s.size):
        gradient = s.gradient[p]
        pressed = (s.x[p] <= s.low[p] and gradient > 0) or (
            s.x[p] >= s.high[p] and gradient < 0
        )
        curvature = s.hessian[p * (s.stride + 1)]
        on_maximum = gradient * gradient < -NEGLIGIBLE_PRESSURE * curvature
        s.moving[s.count] = p
        if s.free[p] and not (skip_pressed and pressed and not on_maximum):
            s.count += 1


def factorise(s: Search, damping: float, ridge: float) -> float:
    """Factorise (1 − damping) × Hessian + damping × Fisher + ridge × metric, after Cholesky.

    Returns how many rows succeeded, which is ``s.count`` if the matrix is positive definite.
    """
    count = s.count
    stride = s.stride
    if must_stop(s.objective.watch, s.request, count * count * count):
        return 0
    diagonal = s.solution  # as scratch space
    for a in range(count):
        row = s.factor + a * stride
        offset = s.moving[a] * stride
        for b in range(a + 1):
            row[b] = s.hessian[offset + s.moving[b]] if damping < 1 else 0.0
        if damping:
            for b in range(a + 1):
                at = offset + s.moving[b]
                row[b] = (1 - damping) * row[b] + damping * s.fisher[at]
        if ridge:
            row[a] += ridge * s.metric[s.moving[a]]
        diagonal[a] = row[a]

    if s.routines.dpotrf and count:
        failed = on_lower_triangle(s.routines.dpotrf, s.factor, count, stride)
        if failed:
            count = failed - 1
    else:
        _cholesky(s.factor, count, stride)

    s.conditioning = 1.0
    for a in range(count):
        unexplained = s.factor[a * stride + a] ** 2 / diagonal[a]
        if not unexplained > SINGULAR_PIVOT:
            return a
        s.conditioning = min(s.conditioning, unexplained)
    return count


@inline
def _cholesky(matrix: Reals, count: int, stride: int) -> None:
    """Replace a lower triangle by its Cholesky factor, which is NaN from where that fails."""
    for a in range(count):
        for b in range(a, count):
            rest = matrix[b * stride + a]
            for c in range(a):
                rest -= matrix[b * stride + c] * matrix[a * stride + c]
            pivot = matrix[a * stride + a]
            matrix[b * stride + a] = math.sqrt(rest) if b == a else rest / pivot


@helper
def _dot(left: Reals, right: Reals, count: int) -> float:
    result = 0.0
    for i in range(count):
        result = accumulate(result, left[i] * right[i])
    return result


def solve(s: Search, count: int) -> float:
    """Replace v in ``s.solution`` by M⁻¹ v for the factorised M, and return vᵀ M⁻¹ v / 2."""
    vector = s.solution
    for a in range(count):
        row = s.factor + a * s.stride
        vector[a] = (vector[a] - _dot(row, vector, a)) / row[a]
    gain = _dot(vector, vector, count) / 2
    for a in range(count - 1, -1, -1):
        row = s.factor + a * s.stride
        element = vector[a] / row[a]
        vector[a] = element
        for b in range(a):
            vector[b] -= row[b] * element
    return gain


def invert(s: Search, out: Reals) -> None:
    """Write the inverse of the factorised matrix into a matrix over all parameters."""
    count = s.count
    stride = s.stride
    if s.routines.dpotri and count:
        inverse = s.factor
        on_lower_triangle(s.routines.dpotri, inverse, count, stride)
    else:
        inverse = s.trial_hessian  # as scratch space
        for a in range(count):
            for b in range(count):
                s.solution[b] = a == b
            call(s.routines.solve, s, count)
            for b in range(a + 1):
                inverse[a * stride + b] = s.solution[b]
    for a in range(count):
        for b in range(a + 1):
            p = s.moving[a]
            q = s.moving[b]
            out[p * s.size + q] = out[q * s.size + p] = inverse[a * stride + b]
