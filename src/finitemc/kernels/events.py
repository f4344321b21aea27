"""One pass over events sorted by bin: weights, their derivatives, and the sums of both.

A weight function is a routine ``routine(work, count, columns, inputs, 0)``, with the
signature of those in ``blocks``. From one chunk's columns, passed by address, it fills the
rows of ``work``: the weights, then their derivatives. They are summed while still in the cache.
"""

import math

import numpy as np

from finitemc._typing import Floats
from finitemc.kernels.calls import DONE, UNDEFINED, Call
from finitemc.kernels.intrinsics import LANES, accumulate
from finitemc.kernels.jit import helper, inline, kernel
from finitemc.kernels.structs import (
    Reals,
    Struct,
    Wholes,
    as_address,
    as_reals,
    cast_to,
    run,
)
from finitemc.kernels.vectors import total

CHUNK = 752
_MANY_COLUMNS = 8


class Events(Struct):
    """A run of events, and the compiled weight that they share."""

    routine: int
    #: The routine that also gives derivatives, if it is compiled.
    derivative_routine: int
    #: Of shape (chunks, columns, CHUNK).
    table: Reals
    columns: int
    #: The routine's inputs are so many parameters, and then the constants.
    parameters: int
    constants: Reals
    constant_count: int
    bins: int
    #: Bin i holds the events from offsets[i] up to offsets[i + 1].
    offsets: Wholes
    #: Null, or how often each event counts; and the distance between two variants' rows.
    multiplicity: Reals
    multiplicity_stride: int


as_events = cast_to(Events)


@helper
def room_for(events: Events, values: Reals, rows: int) -> Floats:
    """A row more than the results need, and after it the routine's inputs."""
    start, count = (rows + 1) * CHUNK, events.parameters
    room = np.empty(start + count + events.constant_count)
    for i in range(count + events.constant_count):
        room[start + i] = values[i] if i < count else events.constants[i - count]
    return room


@inline
def weigh(events: Events, work: Reals, rows: int, start: int, count: int) -> None:
    """Fill the rows of ``work`` for the chunk that begins with the event ``start``."""
    columns = events.table + start * events.columns
    if events.columns > _MANY_COLUMNS:
        # The processor looks ahead along a few columns only, so fetch them all as one.
        work[0] = total(columns, events.columns * CHUNK)
    run(
        events.derivative_routine if rows > 1 else events.routine,
        work,
        (count + LANES - 1) // LANES * LANES,
        as_address(columns),
        work + (rows + 1) * CHUNK,
        0,
    )


@kernel
def weights(address: int, values: Floats, out: Floats) -> None:
    """Write each event's weight and derivatives to ``out``, of shape (rows, events)."""
    events, (rows, size) = as_events(address), out.shape
    room = room_for(events, as_reals(values), rows)
    for start in range(0, size, CHUNK):
        count = min(size - start, CHUNK)
        weigh(events, as_reals(room), rows, start, count)
        for row in range(rows):
            for i in range(count):
                out[row, start + i] = room[row * CHUNK + i]


@inline
def _sums(row: Reals, other: Reals, count: int) -> tuple[float, float]:
    """The sums of a row, and of its product with another."""
    first = second = 0.0
    for i in range(count):
        first = accumulate(first, row[i])
        second = accumulate(second, row[i] * other[i])
    return first, second


def bin_sums(call: Call) -> None:
    """Answer with sumw, sumw2 and their derivatives, of shape (rows, 2, bins).

    They are undefined if a weight is not finite.
    """
    events, variant, out = as_events(call.context), call.variant, call.out
    rows, bins, offsets = (
        1 + call.derivatives * events.parameters,
        events.bins,
        events.offsets,
    )
    room = room_for(events, call.values, rows)
    work, size = as_reals(room), offsets[bins]
    for i in range(2 * rows * bins):
        out[i] = 0.0
    current, finite = 0, True
    for start in range(0, size, CHUNK):
        count, plain = min(size - start, CHUNK), work
        weigh(events, work, rows, start, count)
        if as_address(events.multiplicity):
            plain, times = (
                work + rows * CHUNK,
                events.multiplicity + variant * events.multiplicity_stride,
            )
            for i in range(count):
                plain[i] = work[i]
            for row in range(rows):
                for i in range(count):
                    work[row * CHUNK + i] *= times[start + i]
        done = 0
        while done < count:
            while offsets[current + 1] <= start + done:
                current += 1
            stop = min(offsets[current + 1] - start, count)
            for row in range(rows):
                first, second = _sums(
                    work + (row * CHUNK + done), plain + done, stop - done
                )
                out[2 * row * bins + current] += first
                out[(2 * row + 1) * bins + current] += 2 * second if row else second
            finite &= out[bins + current] < math.inf
            done = stop
    call.outcome = DONE if finite else UNDEFINED
    room[0] = 0.0  # Numba frees an array after its last use
