"""The functions of event weights, without branches or library calls."""

import math

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from finitemc._jit.compilation import inline
from finitemc._jit.intrinsics import fma, from_bits, polynomial, select, to_bits
from finitemc._math.logarithm import log
from finitemc._math.series import economised
from finitemc._typing import Floats

# Adding this rounds to a whole number, and leaves that in the lowest bits.
_ROUNDER = 1.5 * 2.0**52
_LN2 = (0.6931471805599453, 2.3190468138462996e-17)
_PI = (3.141592653589793, 1.2246467991473532e-16, -2.9947698097183397e-33)
#: ``sin`` and ``cos`` are accurate up to here.
LARGEST_ANGLE = 1e12

# 2 exp(r) = 2 + r P(r), sin(r) = r + r³ P(r²), and erf(x) = x P(x²) below 1.
_EXP = (
    2.0,
    *economised([2 / math.factorial(n + 2) for n in range(15)], (-0.347, 0.347), 10),
)
_SIN = economised(
    [-((-1) ** n) / math.factorial(2 * n + 3) for n in range(13)], (0, 2.47), 8
)
_ERF = economised(
    [
        2 / math.sqrt(math.pi) * (-1) ** n / math.factorial(n) / (2 * n + 1)
        for n in range(22)
    ],
    (0, 1),
    12,
)


def _scaled_erfc(t: Floats) -> Floats:
    """exp(x²) erfc(x), where t = (26 − 11x)/(5x + 10) maps x from 6 to 1 onto (−1, 1)."""
    return np.array(
        [math.exp(x * x) * math.erfc(x) for x in (26 - 10 * t) / (11 + 5 * t)]
    )


_ERFC = tuple(
    Chebyshev.interpolate(_scaled_erfc, 14).convert(kind=Polynomial).coef.tolist()
)


@inline
def _reduce(x: float) -> tuple[float, float]:
    """2ⁿ⁻¹ and r in x = n ln 2 + r. Halved, the power is 0 at n = −1022 and finite at 1024."""
    rounded = fma(x, 1 / _LN2[0], _ROUNDER + 1022)
    n = rounded - (_ROUNDER + 1022)
    return from_bits(to_bits(rounded) << 52), fma(n, -_LN2[1], fma(n, -_LN2[0], x))


@inline
def exp(x: float) -> float:
    """eˣ, which is zero below 4e-308."""
    x = select(x > 710.0, 710.0, x)
    half, r = _reduce(select(x < -708.5, -708.5, x))
    return half * fma(r, polynomial(r, _EXP), 2.0)


@inline
def tanh(x: float) -> float:
    """The hyperbolic tangent."""
    half, r = _reduce(select(abs(x) > 20.0, 40.0, 2 * abs(x)))
    expm1 = fma(half, r * polynomial(r, _EXP), 2 * half - 1)
    return math.copysign(expm1 / (expm1 + 2), x)


@inline
def erf(x: float) -> float:
    """The error function."""
    far = select(abs(x) > 6.0, 6.0, abs(x))
    tail = exp(-far * far) * polynomial((26 - 11 * far) / (5 * far + 10), _ERFC)
    return select(far < 1, x * polynomial(x * x, _ERF), math.copysign(1 - tail, x))


@inline
def _sine_around(x: float, turns: float, bits: int) -> float:
    """sin(x − turns × π), negated if the lowest of the bits is set."""
    r = fma(turns, -_PI[2], fma(turns, -_PI[1], fma(turns, -_PI[0], x)))
    size = abs(r + r * (r * r) * polynomial(r * r, _SIN))
    return from_bits(
        to_bits(math.copysign(select(size > 1, 1.0, size), r)) ^ (bits << 63)
    )


@inline
def sin(x: float) -> float:
    """The sine, up to ``LARGEST_ANGLE``."""
    rounded = fma(x, 1 / _PI[0], _ROUNDER)
    return _sine_around(x, rounded - _ROUNDER, to_bits(rounded))


@inline
def cos(x: float) -> float:
    """The cosine, up to ``LARGEST_ANGLE``."""
    rounded = fma(x, 1 / _PI[0], 0.5) + _ROUNDER
    value = _sine_around(x, (rounded - _ROUNDER) - 0.5, to_bits(rounded))
    return select(abs(x) < 1e-8, 1.0, value)


@inline
def times(a: float, b: float) -> float:
    """a × b, where a zero wins over an infinity or a NaN."""
    return select((a == 0) | (b == 0), 0.0, a * b)


@inline
def power(x: float, y: float) -> float:
    """x to the y, with the special cases of ``numpy.power``."""
    size = exp(times(y, log(abs(x))))
    whole = np.floor(y) == y
    odd = whole & (np.floor(y / 2) != y / 2)
    undefined = (x < 0) & (x > -math.inf) & (not whole)
    return select(undefined, math.nan, select(odd, math.copysign(size, x), size))


@inline
def interpolate(x: float, constants: Floats, start: float, slope: bool) -> float:
    """``numpy.interp`` or its slope. At ``start`` stand n, left, right, n x and n y."""
    size = int(constants[int(start)])
    xs = int(start) + 3
    low, high = xs, xs + size - 1
    if not constants[low] <= x < constants[high]:
        outside = constants[xs - 2] if x < constants[low] else constants[xs - 1]
        value = constants[high + size] if x == constants[high] else outside
        return x if x != x else (0.0 if slope else value)
    while high - low > 1:
        middle = (low + high) >> 1
        low, high = (middle, high) if constants[middle] <= x else (low, middle)
    rise = (constants[high + size] - constants[low + size]) / (
        constants[high] - constants[low]
    )
    return rise if slope else rise * (x - constants[low]) + constants[low + size]
