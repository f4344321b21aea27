"""How a likelihood's formula plugs into the fused kernel.

Bins are handled in blocks that fit the first-level cache. A likelihood has two routines,
``routine(work, count, sources, options, offset)``. Both read the rows ``DATA``, ``SUMW`` and
``SUMW2`` of ``rows(work, sources)``. One writes ``VALUE``, and the other its derivatives
``D_SUMW`` and ``D_SUMW2``. ``options`` is the likelihood's own array, and ``offset`` is the
number of the block's first bin.

A likelihood that needs each sample finds its first five rows again from ``SOURCES + STRIDE * j``
on, and writes the derivatives by that sample's sums, at fixed totals, there.

Second derivatives need no routine: they are differences of the first, bin by bin.
"""

from collections.abc import Callable
from typing import Any

import numba

from finitemc._jit.compilation import inline
from finitemc._jit.records import Reals
from finitemc._typing import Floats

#: The most bins in a block. It is no power of two, so that rows do not compete for cache sets.
BLOCK = 240

#: The prediction, raised to ``FLOOR``, and the MC's variance.
SUMW, SUMW2 = 0, 1
D_SUMW, D_SUMW2 = 2, 3
#: A routine may use the spare rows as it likes.
SPARE = 4
#: How many rows each source has.
STRIDE = 5

DATA = 5
#: −ln L or χ²/2, up to a constant.
VALUE = 6
#: The size of the expected count. It comes as sumw, and the engine adds a penalty where it is
#: below ``FLOOR``. A likelihood whose nuisances make it positive writes that here.
RATE = 7
#: For a likelihood with nuisances of its own: the variance that they give the expected count.
NUISANCE_VARIANCE = 8
SPARE2, SPARE3 = 9, 10
#: For ``engine.kernel.fixed_variance``: sumw2 as the model has it, and the factor that fixes it.
MODEL_SUMW2, VARIANCE_RATIO = 11, 12
#: The first row of the first source.
SOURCES = 13

#: In events. Below this prediction, a penalty takes the place of the likelihood.
FLOOR = 1e-30

BlockRoutine = Callable[[Any, int, int, Any, int], None]


@inline
def rows(work: Any, sources: int) -> Floats:
    """The work area as an array, with a column for each bin."""
    return numba.carray(work, (SOURCES + STRIDE * sources, BLOCK))


@inline
def group_rows(work: Reals, group: int) -> Reals:
    """The rows of one group in the work area, which are laid out like those of the totals."""
    return work + (SOURCES + STRIDE * group) * BLOCK
