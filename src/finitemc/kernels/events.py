"""One pass over events sorted by bin: weights, their derivatives, and the sums of both.

``table`` has the shape (chunks, columns, CHUNK). A weight function is a routine
``routine(work, count, columns, constants, 0)``, with the signature of those in ``blocks``.
From one chunk's columns, passed by address, it fills the rows of ``work``: the weights,
then their derivatives. They are summed while still in the first-level cache.
"""

import numpy as np

from finitemc._typing import Floats, Ints
from finitemc.kernels.intrinsics import LANES, accumulate, call_block_routine
from finitemc.kernels.jit import inline, kernel

CHUNK = 752


@inline
def _weigh(
    routine: int, table: Floats, constants: Floats, work: Floats, chunk: int, count: int
) -> None:
    columns = table.ctypes.data + np.uint64(8 * chunk * table.shape[1] * CHUNK)
    padded = (count + LANES - 1) // LANES * LANES
    call_block_routine(
        routine, work.ctypes.data, padded, columns, constants.ctypes.data, 0
    )


@inline
def _sums(
    work: Floats, row: int, other: int, start: int, stop: int
) -> tuple[float, float]:
    """The sums of a row, and of its product with another."""
    first = second = 0.0
    # Unsigned indices need no check for wrap-around, which would rule out vectors.
    for j in range(np.uint64(start), np.uint64(stop)):
        first = accumulate(first, work[row, j])
        second = accumulate(second, work[row, j] * work[other, j])
    return first, second


@kernel
def weights(routine: int, table: Floats, constants: Floats, out: Floats) -> None:
    """Write each event's weight and derivatives to ``out``, of shape (rows, events)."""
    work = np.empty((len(out), CHUNK))
    for chunk in range(len(table)):
        count = min(out.shape[1] - chunk * CHUNK, CHUNK)
        _weigh(routine, table, constants, work, chunk, count)
        for row in range(len(out)):
            for i in range(count):
                out[row, chunk * CHUNK + i] = work[row, i]


@kernel
def bin_sums(
    routine: int,
    table: Floats,
    constants: Floats,
    offsets: Ints,
    multiplicity: Floats,
    out: Floats,
) -> bool:
    """Add sumw, sumw2 and their derivatives to ``out``, of shape (rows, 2, bins).

    ``multiplicity`` is empty, or has one factor per event. Returns whether all weights
    were finite.
    """
    rows = len(out)
    work = np.empty((rows + 1, CHUNK))
    current, finite = 0, True
    for chunk in range(len(table)):
        start = chunk * CHUNK
        count = min(offsets[-1] - start, CHUNK)
        _weigh(routine, table, constants, work, chunk, count)
        plain = 0
        if len(multiplicity):
            plain = rows
            for i in range(count):
                work[plain, i] = work[0, i]
            for row in range(rows):
                for i in range(count):
                    work[row, i] *= multiplicity[np.uint64(start + i)]
        done = 0
        while done < count:
            while offsets[current + 1] <= start + done:
                current += 1
            stop = min(offsets[current + 1] - start, count)
            for row in range(rows):
                first, second = _sums(work, row, plain, done, stop)
                out[row, 0, current] += first
                out[row, 1, current] += 2 * second if row else second
            finite &= out[0, 1, current] < np.inf
            done = stop
    return finite
