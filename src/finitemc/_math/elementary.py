"""Elementary functions for event weights, written so that loops over them vectorise.

They avoid branches and library calls. Each reduces its argument to a small range, and
evaluates a polynomial there.
"""

import math

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from finitemc._jit.compilation import inline
from finitemc._jit.intrinsics import fma, from_bits, polynomial, select, to_bits
from finitemc._math.logarithm import log
from finitemc._math.series import economised
from finitemc._typing import Floats

# Adding this rounds a float to an integer, and leaves that integer in the lowest bits.
_ROUNDER = 1.5 * 2.0**52
# Each constant is the sum of its parts, which is more precise than one double.
_LN2 = (0.6931471805599453, 2.3190468138462996e-17)
_PI = (3.141592653589793, 1.2246467991473532e-16, -2.9947698097183397e-33)
#: ``sin`` and ``cos`` are accurate up to here.
LARGEST_ANGLE = 1e12
# Beyond these arguments, a function has reached its last value in double precision.
_EXP_OVERFLOW = 710.0
_EXP_UNDERFLOW = -708.5
_TANH_IS_ONE = 20.0
_ERF_IS_ONE = 6.0
# Below this angle in radians, the cosine rounds to 1, which the polynomial might just miss.
_COS_IS_ONE = 1e-8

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
    """Return exp(x²) erfc(x), where t = (26 − 11x)/(5x + 10) is −1 at x = 6 and 1 at 1."""
    xs = (26 - 10 * t) / (11 + 5 * t)
    return np.array([math.exp(x * x) * math.erfc(x) for x in xs])


_ERFC = tuple(
    Chebyshev.interpolate(_scaled_erfc, 14).convert(kind=Polynomial).coef.tolist()
)


@inline
def _split_exponent(x: float) -> tuple[float, float]:
    """Return 2ⁿ⁻¹ and r, where x = n ln 2 + r.

    Half of 2ⁿ is returned because that comes out as 0 at n = −1022, and finite at n = 1024.
    """
    rounded = fma(x, 1 / _LN2[0], _ROUNDER + 1022)
    n = rounded - (_ROUNDER + 1022)
    return from_bits(to_bits(rounded) << 52), fma(n, -_LN2[1], fma(n, -_LN2[0], x))


@inline
def exp(x: float) -> float:
    """Return eˣ. Results below 4e-308 are flushed to zero."""
    x = select(x > _EXP_OVERFLOW, _EXP_OVERFLOW, x)
    half, r = _split_exponent(select(x < _EXP_UNDERFLOW, _EXP_UNDERFLOW, x))
    return half * fma(r, polynomial(r, _EXP), 2.0)


@inline
def tanh(x: float) -> float:
    """Return the hyperbolic tangent."""
    half, r = _split_exponent(2 * select(abs(x) > _TANH_IS_ONE, _TANH_IS_ONE, abs(x)))
    expm1 = fma(half, r * polynomial(r, _EXP), 2 * half - 1)
    return math.copysign(expm1 / (expm1 + 2), x)


@inline
def erf(x: float) -> float:
    """Return the error function."""
    far = select(abs(x) > _ERF_IS_ONE, _ERF_IS_ONE, abs(x))
    tail = exp(-far * far) * polynomial((26 - 11 * far) / (5 * far + 10), _ERFC)
    return select(far < 1, x * polynomial(x * x, _ERF), math.copysign(1 - tail, x))


@inline
def _sine_around(x: float, turns: float, bits: int) -> float:
    """Return sin(x − turns × π), negated if the lowest bit of ``bits`` is set."""
    r = fma(turns, -_PI[2], fma(turns, -_PI[1], fma(turns, -_PI[0], x)))
    size = abs(r + r * (r * r) * polynomial(r * r, _SIN))
    sine = math.copysign(select(size > 1, 1.0, size), r)
    return from_bits(to_bits(sine) ^ (bits << 63))


@inline
def sin(x: float) -> float:
    """Return the sine of an angle up to ``LARGEST_ANGLE``."""
    rounded = fma(x, 1 / _PI[0], _ROUNDER)
    return _sine_around(x, rounded - _ROUNDER, to_bits(rounded))


@inline
def cos(x: float) -> float:
    """Return the cosine of an angle up to ``LARGEST_ANGLE``."""
    rounded = fma(x, 1 / _PI[0], 0.5) + _ROUNDER
    value = _sine_around(x, (rounded - _ROUNDER) - 0.5, to_bits(rounded))
    return select(abs(x) < _COS_IS_ONE, 1.0, value)


@inline
def times(a: float, b: float) -> float:
    """Return a × b, or zero if one factor is zero, even if the other is infinite or NaN."""
    return select((a == 0) | (b == 0), 0.0, a * b)


@inline
def power(x: float, y: float) -> float:
    """Return x to the power y, with the special cases of ``numpy.power``."""
    size = exp(times(y, log(abs(x))))
    integer = np.floor(y) == y
    odd = integer & (np.floor(y / 2) != y / 2)
    undefined = (x < 0) & (x > -math.inf) & (not integer)
    return select(undefined, math.nan, select(odd, math.copysign(size, x), size))


@inline
def interpolate(x: float, constants: Floats, start: float, derivative: bool) -> float:
    """Return ``numpy.interp`` at x, or its derivative by x.

    From the index ``start`` on, ``constants`` holds the number of points, the values left
    and right of the table, all the points' x, and all their y.
    """
    size = int(constants[int(start)])
    xs = int(start) + 3
    low, high = xs, xs + size - 1
    if not constants[low] <= x < constants[high]:
        outside = constants[xs - 2] if x < constants[low] else constants[xs - 1]
        value = constants[high + size] if x == constants[high] else outside
        if x != x:
            return x
        return 0.0 if derivative else value
    while high - low > 1:
        middle = (low + high) >> 1
        if constants[middle] <= x:
            low = middle
        else:
            high = middle
    rise = constants[high + size] - constants[low + size]
    dy_dx = rise / (constants[high] - constants[low])
    return dy_dx if derivative else dy_dx * (x - constants[low]) + constants[low + size]
