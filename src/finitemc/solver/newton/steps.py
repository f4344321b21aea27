"""The linear algebra of one step within limits."""

import math

from finitemc._jit.compilation import helper, inline
from finitemc._jit.intrinsics import accumulate
from finitemc._jit.records import Reals, call
from finitemc._math.lapack import on_lower_triangle
from finitemc.solver.newton.state import Search

# A pivot below this share of its diagonal is rounding.
_SINGULAR = 1e-13
_MOST_LIMITS_A_STEP = 16


@helper
def inner(a: Reals, b: Reals, count: int) -> float:
    """A dot product of any length."""
    result = 0.0
    for i in range(count):
        result = accumulate(result, a[i] * b[i])
    return result


@inline
def choose(s: Search, holding: bool) -> None:
    """List the free parameters; if ``holding``, not those that press against a limit."""
    s.count = 0
    for p in range(s.size):
        slope = s.gradient[p]
        held = (s.x[p] <= s.low[p] and slope > 0) or (s.x[p] >= s.high[p] and slope < 0)
        # On a maximum, a slope of the size of rounding must not hold it.
        held &= not slope * slope < -1e-6 * s.hessian[p * (s.stride + 1)]
        s.moving[s.count] = p
        s.count += s.free[p] != 0 and not (holding and held)


def factorise(s: Search, blend: float, ridge: float) -> float:
    """Factorise (1 − blend) × Hessian + blend × Fisher + ridge × metric.

    Returns how many rows succeeded, which is ``count`` if it is positive definite.
    """
    count, stride, diagonal = s.count, s.stride, s.solution
    for a in range(count):
        row, at = s.factor + a * stride, s.moving[a] * stride
        for b in range(a + 1):
            row[b] = s.hessian[at + s.moving[b]] if blend < 1 else 0.0
        for b in range(a + 1 if blend else 0):
            row[b] = (1 - blend) * row[b] + blend * s.fisher[at + s.moving[b]]
        if ridge:
            row[a] += ridge * s.metric[s.moving[a]]
        diagonal[a] = row[a]
    if s.settings.dpotrf and count:
        failed = on_lower_triangle(s.settings.dpotrf, s.factor, count, stride)
        count = failed - 1 if failed else count
    else:
        for a in range(count):
            for b in range(a, count):
                rest = s.factor[b * stride + a]
                for c in range(a):
                    rest -= s.factor[b * stride + c] * s.factor[a * stride + c]
                pivot = s.factor[a * stride + a]
                s.factor[b * stride + a] = math.sqrt(rest) if b == a else rest / pivot
    s.conditioning = 1.0
    for a in range(count):
        share = s.factor[a * stride + a] ** 2 / diagonal[a]
        if not share > _SINGULAR:
            return a
        s.conditioning = min(s.conditioning, share)
    return count


@helper
def solve(s: Search, count: int) -> float:
    """Apply the inverse to ``solution``. Returns half its product with what stood there."""
    vector = s.solution
    for a in range(count):
        row = s.factor + a * s.stride
        vector[a] = (vector[a] - inner(row, vector, a)) / row[a]
    gain = inner(vector, vector, count) / 2
    for a in range(count - 1, -1, -1):
        row = s.factor + a * s.stride
        found = vector[a] = vector[a] / row[a]
        for b in range(a):
            vector[b] -= row[b] * found
    return gain


def propose(s: Search, blend: float, ridge: float) -> float:
    """Set the goal: the quadratic model's minimum, going on along each limit that it meets.

    Returns the gain if no further limit were in the way, or NaN if there is no minimum.
    """
    choose(s, True)
    for p in range(s.size):
        s.goal[p] = s.x[p]
    s.predicted, first, left, conditioning = 0.0, math.nan, 1.0, 1.0
    for leg in range(_MOST_LIMITS_A_STEP):
        if call(s.settings.factorise, s, blend, ridge) < s.count:
            break
        # Each leg leaves the model's gradient a multiple of what it was.
        for a in range(s.count):
            s.solution[a] = -left * s.gradient[s.moving[a]]
        gain, length = solve(s, s.count), 1.0
        if leg == 0:
            first, conditioning = gain, s.conditioning
        for a in range(s.count):
            p, step = s.moving[a], s.solution[a]
            if step:
                length = min(
                    length, ((s.high[p] if step > 0 else s.low[p]) - s.goal[p]) / step
                )
        kept = 0
        for a in range(s.count):
            p, step = s.moving[a], s.solution[a]
            limit = s.high[p] if step > 0 else s.low[p]
            blocked = step != 0 and (limit - s.goal[p]) / step <= length * (1 + 1e-14)
            s.goal[p] = limit if blocked else s.goal[p] + length * step
            s.moving[kept] = p
            kept += not blocked
        s.count, left = kept, left * (1 - length)
        s.predicted += gain * length * (2 - length)
        if not length < 1:
            break
    s.conditioning = conditioning
    return first if first < math.inf else math.nan


def invert(s: Search, out: Reals) -> None:
    """Write the inverse of what was factorised to its places in a matrix of all parameters."""
    count, stride, lower = s.count, s.stride, s.factor
    if s.settings.dpotri and count:
        on_lower_triangle(s.settings.dpotri, lower, count, stride)
    else:
        lower = s.trial_hessian
        for a in range(count):
            for b in range(count):
                s.solution[b] = a == b
            solve(s, count)
            for b in range(a + 1):
                lower[a * stride + b] = s.solution[b]
    for a in range(count):
        for b in range(a + 1):
            p, q = s.moving[a], s.moving[b]
            out[p * s.size + q] = out[q * s.size + p] = lower[a * stride + b]
