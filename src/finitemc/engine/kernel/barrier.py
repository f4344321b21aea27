"""Any likelihood, plus a gentle barrier that keeps each prediction above zero.

A minimum can lie where a prediction reaches zero: on a kink if the bin is empty, and
against the wall if its MC variance makes up for its data. With the barrier the cost is
smooth there, and as the barrier fades, its minimum moves to the true one.
"""

import math

from finitemc._jit.compilation import inline
from finitemc._jit.records import Reals, Struct, run
from finitemc.likelihoods.blocks import BLOCK, D_SUMW, DATA, SUMW, UNFLOORED, VALUE

# An empty bin's slope jumps by 2 at most, so this is enough to keep the minimum off the kink.
_STEEPEST = 2.5


class Barrier(Struct):
    """The options of the routines here."""

    value_routine: int
    slope_routine: int
    options: Reals
    #: Points to the factor on −ln sumw.
    height: Reals


@inline
def _bend(work: Reals, i: int, height: float) -> float:
    """The prediction below which the barrier goes on straight."""
    walled = (
        work[DATA * BLOCK + i] > 0
        and work[UNFLOORED * BLOCK + i] <= work[SUMW * BLOCK + i]
    )
    return 0.0 if walled else height / _STEEPEST


def value(work: Reals, count: int, sources: int, barrier: Barrier, offset: int) -> None:
    """A block routine for the value."""
    run(barrier.value_routine, work, count, sources, barrier.options, offset)
    for i in range(count):
        mu, height = work[SUMW * BLOCK + i], barrier.height[0]
        curved = max(mu, _bend(work, i, height))
        work[VALUE * BLOCK + i] += _STEEPEST * (curved - mu) - height * math.log(curved)


def slope(work: Reals, count: int, sources: int, barrier: Barrier, offset: int) -> None:
    """A block routine for the derivatives."""
    run(barrier.slope_routine, work, count, sources, barrier.options, offset)
    for i in range(count):
        height = barrier.height[0]
        work[D_SUMW * BLOCK + i] -= height / max(
            work[SUMW * BLOCK + i], _bend(work, i, height)
        )
