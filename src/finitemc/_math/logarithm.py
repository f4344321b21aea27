"""Logarithms without branches or library calls, so that loops over them vectorise."""

import math

from finitemc._jit.compilation import inline
from finitemc._jit.intrinsics import from_bits, polynomial, select, to_bits
from finitemc._math.series import economised

# ln(x/y) = 2s + s³ P(s²) for s = (x − y)/(x + y); scaling by 2ⁿ keeps |s| ≤ 0.2.
_ATANH = economised([2 / (2 * n + 3) for n in range(14)], (0.0, 0.0405), terms=7)
_LN2 = math.log(2)
_TWO_52 = 2.0**52
_MANTISSA = (1 << 52) - 1
#: The smallest positive double, which replaces zero under a logarithm.
_SMALLEST = 5e-324
#: Below this |y|, ln(1 + y)/y is 1 to double precision, and dividing by y is not safe.
_NEGLIGIBLE = 1e-20
#: Outside this range, a double may be subnormal, or a sum of two may overflow.
_LEAST_REGULAR, _MOST_REGULAR = 1e-300, 1e300


@inline
def _series(x: float, y: float, difference: float) -> tuple[float, float, float]:
    """Return n, s and the rest in ln(x/y) = n ln 2 + 2s + rest, for normal numbers."""
    exponent = (to_bits(x) - to_bits(y) + (1 << 51)) & ~_MANTISSA
    near = from_bits(to_bits(y) + exponent)
    # AVX2 cannot convert 64-bit integers, so write n + 2048 into a mantissa.
    biased = ((exponent >> 52) & 0xFFF) ^ 0x800
    n = from_bits(biased | to_bits(_TWO_52)) - (_TWO_52 + 2048)
    s = select(n == 0, difference, x - near) / (x + near)
    return n, s, s * (s * s) * polynomial(s * s, _ATANH)


@inline
def log_ratio(x: float, y: float, difference: float) -> float:
    """Return ln(x/y) for positive, normal x and y, as accurately as ``difference`` = x − y."""
    n, s, rest = _series(x, y, difference)
    return n * _LN2 + (2 * s + rest)


@inline
def log_and_deviance(x: float, y: float, difference: float) -> tuple[float, float]:
    """Return ln(x/y) and x ln(x/y) − (x − y), for x and y from 0 to 1e290.

    The second is half the Poisson deviance. Its terms cancel where x is near y, so
    there the series is summed without them (Loader 2000).
    """
    n, s, rest = _series(
        max(x, _SMALLEST) * _TWO_52, max(y, _SMALLEST) * _TWO_52, difference * _TWO_52
    )
    log = n * _LN2 + (2 * s + rest)
    return log, select(n == 0, difference * s + x * rest, x * log - difference)


@inline
def log1p_terms(y: float) -> tuple[float, float]:
    """Return ln(1 + y)/y and (y − ln(1 + y))/y², which tend to 1 and ½ at y = 0."""
    log, deviance = log_and_deviance(1.0, 1 + y, -y)
    tiny = abs(y) < _NEGLIGIBLE
    return select(tiny, 1.0, -log / y), select(tiny, 0.5, deviance / y / y)


@inline
def log(x: float) -> float:
    """Return ln x for any float, with the special values of ``numpy.log``."""
    # Powers of two bring the extremes into the regular range without rounding.
    scale = select(x < _LEAST_REGULAR, _TWO_52, select(x > _MOST_REGULAR, 0.125, 1.0))
    regular = log_ratio(x * scale, scale, x - 1.0)
    special = select(x == 0, -math.inf, select(x > 0, x, math.nan))
    return select((x > 0) & (x < math.inf), regular, special)
