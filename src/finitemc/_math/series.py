"""Short polynomials from long power series."""

from collections.abc import Sequence
from fractions import Fraction
from math import comb


def economised(
    series: Sequence[float], interval: tuple[float, float], terms: int
) -> tuple[float, ...]:
    """Lanczos' economisation: drop high powers by subtracting Chebyshev polynomials.

    The error is spread evenly over the interval. Fractions keep the result the same on
    every platform.
    """
    low, high = map(Fraction, interval)
    result = [Fraction(each) for each in series]
    while (n := len(result) - 1) >= terms:
        # T_n in powers of (x − low), then in powers of x.
        shifted = [
            Fraction(n * comb(n + j, 2 * j), n + j) * (4 / (low - high)) ** j
            for j in range(n + 1)
        ]
        chebyshev = [
            sum(shifted[j] * comb(j, i) * (-low) ** (j - i) for j in range(i, n + 1))
            for i in range(n + 1)
        ]
        amount = result.pop() / chebyshev.pop()
        result = [c - amount * t for c, t in zip(result, chebyshev, strict=True)]
    return tuple(map(float, result))
