"""Differences of ln Γ, with the large terms cancelled analytically to keep precision.

With n = α + k, the remainder is R = ln Γ(n) − ln Γ(α) − n ln n + α ln α + k. Stirling's
series gives it from α = 8 on. Smaller α are moved up by 8, and then corrected.
"""

import math

from finitemc._jit.compilation import inline, kernel
from finitemc._jit.intrinsics import polynomial, select
from finitemc._math.logarithm import log_ratio
from finitemc._typing import Floats

#: Stirling's series is accurate to double precision from this argument on.
SHIFT = 8.0
# ln Γ(x) = (x − ½) ln x − x + ½ ln 2π + P(1/x²)/x
_SERIES = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
# The derivative of P(1/x²)/x is −T(1/x²)/x². These are T's coefficients, the highest first.
_DERIVATIVE = tuple(c * (2 * i + 1) for i, c in enumerate(_SERIES))[::-1]


@inline
def _tail(inverse: float) -> float:
    """Return the term P(1/x²)/x of Stirling's series, given 1/x."""
    return inverse * polynomial(inverse * inverse, _SERIES)


@inline
def remainder(alpha: float, k: float) -> float:
    """Return R, apart from the `correction` that α below ``SHIFT`` needs."""
    shift = select(alpha < SHIFT, SHIFT, 0.0)
    low = alpha + shift
    high = low + k
    both = 1 / (low * high)
    tails = _tail(low * both) - _tail(high * both)
    return tails + (shift - 0.5) * log_ratio(high, low, k)


@inline
def remainder_derivative(alpha: float, k: float) -> float:
    """Return ∂R/∂α, apart from the `correction_derivative` that α below ``SHIFT`` needs."""
    low = alpha + select(alpha < SHIFT, SHIFT, 0.0)
    high = low + k
    both = 1 / (low * high)
    u, v = (high * both) ** 2, (low * both) ** 2
    # Horner's rule for (T(u) − T(v))/(u − v), which stays accurate as k → 0.
    at_u = divided = 0.0
    for coefficient in _DERIVATIVE:
        at_u = at_u * u + coefficient
        divided = divided * v + at_u
    return k * both * (0.5 + (low + high) * both * divided)


@inline
def _rising(x: float) -> float:
    """Return the rising factorial x (x + 1) … (x + 7)."""
    y = x * (x + 7)
    return y * (y + 6) * (y + 10) * (y + 12)


@inline
def _log_shift_ratio(alpha: float, k: float) -> float:
    """Return ln(1 + SHIFT/α) − ln(1 + SHIFT/n)."""
    n = alpha + k
    return log_ratio(n * (alpha + SHIFT), alpha * (n + SHIFT), SHIFT * k)


@inline
def correction(alpha: float, k: float) -> float:
    """Return what `remainder` leaves out of R, which is zero from α = ``SHIFT`` on."""
    n = alpha + k
    low, high = _rising(alpha), _rising(n)
    value = (
        log_ratio(low, high, low - high)
        + k * log_ratio(n + SHIFT, n, SHIFT)
        - alpha * _log_shift_ratio(alpha, k)
    )
    return select(alpha < SHIFT, value, 0.0)


@inline
def correction_derivative(alpha: float, k: float) -> float:
    """Return the derivative of `correction` by α."""
    total = 0.0
    for step in (0.0, 2.0, 4.0, 6.0):
        first = (alpha + step) * (alpha + k + step)
        second = (alpha + (step + 1)) * (alpha + k + (step + 1))
        total += (first + second) / (first * second)
    return select(alpha < SHIFT, k * total - _log_shift_ratio(alpha, k), 0.0)


@inline
def poisson_floor(k: float) -> float:
    """Return −ln Poisson(k; k), the part of −ln L that depends on the data alone."""
    if k >= SHIFT:
        return 0.5 * math.log(2 * math.pi * k) + _tail(1 / k)
    return math.lgamma(k + 1) + k - k * math.log(k) if k > 0 else 0.0


@kernel
def poisson_floors(k: Floats) -> Floats:
    """Return `poisson_floor` of each count."""
    floors = k.copy()
    for i in range(len(k)):
        floors[i] = poisson_floor(k[i])
    return floors
