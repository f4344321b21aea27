"""Any likelihood, with each bin's sumw2 held to a + b × sumw².

The sources share it in the proportions that they would have had.
"""

from finitemc._jit.compilation import helper, inline
from finitemc._jit.records import Reals, Struct, run
from finitemc.likelihoods.blocks import (
    BLOCK,
    D_SUMW,
    D_SUMW2,
    SOURCES,
    STRIDE,
    SUMW,
    SUMW2,
)

#: Rows of a block that keep the sumw2 that follows, and the factor on the sources'.
_KEPT, _RATIO = SOURCES - 2, SOURCES - 1


class Held(Struct):
    """The options of the routines here."""

    value_routine: int
    slope_routine: int
    options: Reals
    #: For each bin, a and b.
    terms: Reals


@inline
def _source(work: Reals, j: int, i: int) -> Reals:
    return work + ((SOURCES + STRIDE * j) * BLOCK + i)


@helper
def _rescale(work: Reals, sources: int, i: int, factor: float) -> float:
    """Multiply the sources' sumw2, and return their sum. One without a yield only has a weight."""
    total = 0.0
    for j in range(sources):
        own = _source(work, j, i)
        if own[SUMW * BLOCK] > 0:
            own[SUMW2 * BLOCK] *= factor
            total += own[SUMW2 * BLOCK]
    return total


@helper
def _run(
    routine: int, work: Reals, count: int, sources: int, held: Held, offset: int
) -> None:
    for i in range(count):
        mu, terms = work[SUMW * BLOCK + i], held.terms + 2 * (offset + i)
        variance, own = terms[0] + terms[1] * mu * mu, _rescale(work, sources, i, 1.0)
        work[_KEPT * BLOCK + i], work[SUMW2 * BLOCK + i] = (
            work[SUMW2 * BLOCK + i],
            variance,
        )
        work[_RATIO * BLOCK + i] = max(variance / own, 1e-100) if own > 0 else 1.0
        _rescale(work, sources, i, work[_RATIO * BLOCK + i])
    run(routine, work, count, sources, held.options, offset)


@inline
def _restore(work: Reals, sources: int, i: int) -> None:
    work[SUMW2 * BLOCK + i] = work[_KEPT * BLOCK + i]
    _rescale(work, sources, i, 1 / work[_RATIO * BLOCK + i])


def value(work: Reals, count: int, sources: int, held: Held, offset: int) -> None:
    """A block routine for the value."""
    _run(held.value_routine, work, count, sources, held, offset)
    for i in range(count):
        _restore(work, sources, i)


def slope(work: Reals, count: int, sources: int, held: Held, offset: int) -> None:
    """A block routine for the derivatives."""
    _run(held.slope_routine, work, count, sources, held, offset)
    for i in range(count):
        shared, variance = 0.0, work[SUMW2 * BLOCK + i]
        for j in range(sources if variance > 0 else 0):
            own = _source(work, j, i)
            if own[SUMW * BLOCK] > 0:
                shared += own[D_SUMW2 * BLOCK] * own[SUMW2 * BLOCK] / variance
        for j in range(sources):
            own = _source(work, j, i)
            if own[SUMW * BLOCK] > 0:
                own[D_SUMW2 * BLOCK] = (own[D_SUMW2 * BLOCK] - shared) * work[
                    _RATIO * BLOCK + i
                ]
        growth = 2 * held.terms[2 * (offset + i) + 1] * work[SUMW * BLOCK + i]
        work[D_SUMW * BLOCK + i] += (work[D_SUMW2 * BLOCK + i] + shared) * growth
        work[D_SUMW2 * BLOCK + i] = 0.0
        _restore(work, sources, i)
