"""How a likelihood plugs into the kernels.

Bins are handled in blocks that fit the first-level cache. A likelihood is two routines,
``routine(work, count, sources, options, offset)``. Both read the rows ``DATA``, ``SUMW``
(always positive) and ``SUMW2`` of ``rows(work, sources)``. One writes ``VALUE``, which is
−ln L or χ²/2 up to a constant; the other writes its derivatives ``D_SUMW`` and
``D_SUMW2``. ``options`` is the likelihood's own array, and ``offset`` the block's first bin.

A likelihood that needs each source finds it in the rows ``SOURCES + STRIDE * j`` plus
``SUMW`` or ``SUMW2``, and writes derivatives at fixed totals beside them.

One whose own nuisances lift a bin off the wall puts the true sumw back, and a positive size of
the bin's rate into ``UNFLOORED``.

Second derivatives need no routine: they are differences of the first, bin by bin.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numba

from finitemc._jit.compilation import inline
from finitemc._typing import Floats

# Not a power of two, so that rows do not compete for the same cache sets.
BLOCK = 240

SUMW, SUMW2, D_SUMW, D_SUMW2, DATA, VALUE, UNFLOORED, SPARE, SPARE2 = range(9)
#: Before this come two rows for ``engine.kernel.fixed_variance``.
SOURCES = 11
STRIDE = 4

#: Below this prediction, a wall takes over from the likelihood.
FLOOR = 1e-30

Routine = Callable[[Any, int, int, Any, int], None]


class BlockRoutines(NamedTuple):
    """The routines of one likelihood."""

    value: Routine
    gradient: Routine
    #: Whether it reads each source, besides the totals.
    per_source: bool = False
    #: Whether it grows as k²/sumw, not k ln sumw, and so needs a higher wall.
    quadratic: bool = False
    #: Whether a source's row includes what shape variations add, or they count as exact.
    morphs_sources: bool = False
    #: 1 if it reads no sumw2.
    moments: int = 2


@inline
def rows(work: Any, sources: int) -> Floats:
    """The work area as an array."""
    return numba.carray(work, (SOURCES + STRIDE * sources, BLOCK))
