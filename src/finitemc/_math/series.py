"""Short polynomials from long power series."""

from collections.abc import Sequence
from fractions import Fraction
from math import comb


def economised(
    series: Sequence[float], interval: tuple[float, float], terms: int
) -> tuple[float, ...]:
    """Shorten a power series to ``terms`` coefficients, the lowest order first.

    This is Lanczos' economisation: high powers are removed by subtracting Chebyshev
    polynomials, which spreads the error evenly over the interval. Exact fractions give
    equal results on every platform.
    """
    low, high = map(Fraction, interval)
    result = [Fraction(each) for each in series]
    while len(result) > terms:
        n = len(result) - 1
        # T_n in powers of (x − low), which Horner's scheme then turns into powers of x.
        chebyshev = [
            Fraction(n * comb(n + j, 2 * j), n + j) * (4 / (low - high)) ** j
            for j in range(n + 1)
        ]
        if low:
            for first in range(n):
                for j in range(n - 1, first - 1, -1):
                    chebyshev[j] -= low * chebyshev[j + 1]
        amount = result.pop() / chebyshev.pop()
        result = [c - amount * t for c, t in zip(result, chebyshev, strict=True)]
    return tuple(map(float, result))
