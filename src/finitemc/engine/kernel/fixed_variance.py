"""Any likelihood, with each bin's sumw2 fixed to a + b × sumw².

The samples share that variance in the proportions that they would have had.
"""

from finitemc._jit.compilation import helper, inline
from finitemc._jit.records import Reals, Struct, run
from finitemc.likelihoods.blocks import (
    BLOCK,
    D_SUMW,
    D_SUMW2,
    MODEL_SUMW2,
    SUMW,
    SUMW2,
    VARIANCE_RATIO,
    group_rows,
)

# A smaller ratio could not be undone without overflow.
_LEAST_RATIO = 1e-100


class FixedVariance(Struct):
    """The options of the routines here: the inner likelihood, and each bin's a and b."""

    value_routine: int
    gradient_routine: int
    options: Reals
    terms: Reals


@helper
def _rescale(cell: Reals, groups: int, factor: float) -> float:
    """Multiply the groups' sumw2 in one bin, and return their sum.

    A group without a yield is left out, as its sumw2 is no variance: it encodes the mean
    weight that Barlow and Beeston's likelihood needs.
    """
    total = 0.0
    for g in range(groups):
        own = group_rows(cell, g)
        if own[SUMW * BLOCK] > 0:
            own[SUMW2 * BLOCK] *= factor
            total += own[SUMW2 * BLOCK]
    return total


@helper
def _fix(work: Reals, count: int, groups: int, terms: Reals) -> None:
    for i in range(count):
        cell = work + i
        sumw = cell[SUMW * BLOCK]
        variance = terms[2 * i] + terms[2 * i + 1] * sumw * sumw
        of_groups = _rescale(cell, groups, 1.0)
        ratio = max(variance / of_groups, _LEAST_RATIO) if of_groups > 0 else 1.0
        cell[MODEL_SUMW2 * BLOCK] = cell[SUMW2 * BLOCK]
        cell[SUMW2 * BLOCK] = variance
        cell[VARIANCE_RATIO * BLOCK] = ratio
        _rescale(cell, groups, ratio)


@inline
def _restore(cell: Reals, groups: int) -> None:
    cell[SUMW2 * BLOCK] = cell[MODEL_SUMW2 * BLOCK]
    _rescale(cell, groups, 1 / cell[VARIANCE_RATIO * BLOCK])


def value(
    work: Reals, count: int, groups: int, fixed: FixedVariance, offset: int
) -> None:
    """The block routine for the value."""
    _fix(work, count, groups, fixed.terms + 2 * offset)
    run(fixed.value_routine, work, count, groups, fixed.options, offset)
    for i in range(count):
        _restore(work + i, groups)


def gradient(
    work: Reals, count: int, groups: int, fixed: FixedVariance, offset: int
) -> None:
    """The block routine for the derivatives."""
    terms = fixed.terms + 2 * offset
    _fix(work, count, groups, terms)
    run(fixed.gradient_routine, work, count, groups, fixed.options, offset)
    for i in range(count):
        cell = work + i
        variance = cell[SUMW2 * BLOCK]
        # The derivative by the fixed variance, through the groups' shares of it.
        through_groups = 0.0
        for g in range(groups):
            own = group_rows(cell, g)
            if own[SUMW * BLOCK] > 0 and variance > 0:
                through_groups += own[D_SUMW2 * BLOCK] * own[SUMW2 * BLOCK] / variance
        for g in range(groups):
            own = group_rows(cell, g)
            if own[SUMW * BLOCK] > 0:
                by_share = own[D_SUMW2 * BLOCK] - through_groups
                own[D_SUMW2 * BLOCK] = by_share * cell[VARIANCE_RATIO * BLOCK]
        growth = 2 * terms[2 * i + 1] * cell[SUMW * BLOCK]
        cell[D_SUMW * BLOCK] += (cell[D_SUMW2 * BLOCK] + through_groups) * growth
        cell[D_SUMW2 * BLOCK] = 0.0
        _restore(cell, groups)
