"""Any likelihood, plus a gentle barrier that keeps each prediction above zero.

A minimum can lie where a prediction reaches zero: on a kink if the bin is empty, and against
the penalty if the bin's MC variance makes up for its data. With the barrier the cost is
smooth there, and as the barrier fades, its minimum moves to the true one.
"""

import math

from finitemc._jit.compilation import inline
from finitemc._jit.records import Reals, Struct, run
from finitemc.likelihoods.blocks import BLOCK, D_SUMW, DATA, RATE, SUMW, VALUE

# An empty bin's derivative jumps by 2 at most, so this keeps the minimum off the kink.
_STEEPEST = 2.5


class Barrier(Struct):
    """The options of the routines here: the inner likelihood, and the barrier's height."""

    value_routine: int
    gradient_routine: int
    options: Reals
    #: Points to the factor on −ln sumw.
    height: Reals


@inline
def _knee(work: Reals, i: int, height: float) -> float:
    """The prediction below which the barrier goes on as a straight line."""
    has_data = work[DATA * BLOCK + i] > 0
    has_penalty = has_data and work[RATE * BLOCK + i] <= work[SUMW * BLOCK + i]
    return 0.0 if has_penalty else height / _STEEPEST


def value(work: Reals, count: int, groups: int, barrier: Barrier, offset: int) -> None:
    """The block routine for the value."""
    run(barrier.value_routine, work, count, groups, barrier.options, offset)
    height = barrier.height[0]
    for i in range(count):
        sumw = work[SUMW * BLOCK + i]
        curved = max(sumw, _knee(work, i, height))
        work[VALUE * BLOCK + i] += _STEEPEST * (curved - sumw) - height * math.log(
            curved
        )


def gradient(
    work: Reals, count: int, groups: int, barrier: Barrier, offset: int
) -> None:
    """The block routine for the derivatives."""
    run(barrier.gradient_routine, work, count, groups, barrier.options, offset)
    height = barrier.height[0]
    for i in range(count):
        curved = max(work[SUMW * BLOCK + i], _knee(work, i, height))
        work[D_SUMW * BLOCK + i] -= height / curved
