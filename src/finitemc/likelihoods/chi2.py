"""(k − μ)² over a variance.

The options are the factor on sumw2, 0 or 1, and then each bin's systematic variance.
"""

from typing import Any

from finitemc.likelihoods.blocks import (
    D_SUMW,
    D_SUMW2,
    DATA,
    SUMW,
    SUMW2,
    VALUE,
    BlockRoutines,
    rows,
)


def _value(pointer: Any, count: int, sources: int, options: Any, offset: int) -> None:
    work, with_mc = rows(pointer, sources), options[0]
    for i in range(count):
        variance = work[SUMW, i] + with_mc * work[SUMW2, i] + options[1 + offset + i]
        work[VALUE, i] = (work[SUMW, i] - work[DATA, i]) ** 2 / (2 * variance)


def _slope(pointer: Any, count: int, sources: int, options: Any, offset: int) -> None:
    work, with_mc = rows(pointer, sources), options[0]
    for i in range(count):
        variance = work[SUMW, i] + with_mc * work[SUMW2, i] + options[1 + offset + i]
        t = (work[SUMW, i] - work[DATA, i]) / variance
        work[D_SUMW, i], work[D_SUMW2, i] = t - t * t / 2, -with_mc * t * t / 2


CHI2 = BlockRoutines(_value, _slope, quadratic=True)
