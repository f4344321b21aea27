"""One pass over events sorted by bin: weights, their derivatives, and the sums of both.

A weight function is a routine ``routine(work, count, columns, inputs, locals)``, with the
signature of those in ``blocks``. From one chunk's columns, passed by address, it fills the
rows of ``work``: the weights, then the rows of ``compiler.derivatives``. They are summed while
still in the cache.
"""

import math

import numpy as np

from finitemc._jit.calls import DONE, UNDEFINED, Call
from finitemc._jit.compilation import helper, inline, kernel
from finitemc._jit.intrinsics import LANES, accumulate, prefetch
from finitemc._jit.records import (
    Integers,
    Reals,
    Struct,
    as_address,
    as_reals,
    cast_to,
    on_stack,
    run,
)
from finitemc._math.vectors import WIDTH, aligned
from finitemc._typing import Floats

CHUNK = 752
_MOST_CACHED, _STEP = 2**17, 128


class Routine(Struct):
    """A compiled program, and what its rows are."""

    address: int
    rows: int
    local_rows: int
    #: After the weights come the derivatives by so many parameters, and by so many lookups.
    direct: int
    lookups: int
    #: For each of these rows: −1, a parameter's place, or the column that has such places.
    targets: Integers


class Events(Struct):
    """A run of events, and the compiled weight that they share."""

    #: Without derivatives; and then with them, if that is compiled.
    routines: Routine
    #: Of shape (chunks, columns, CHUNK).
    table: Reals
    columns: int
    first_chunk: int
    #: The routine's inputs are so many parameters, and then the constants, unless a call has all.
    parameters: int
    constants: Reals
    constant_count: int
    bins: int
    #: Bin i holds the events from offsets[i] up to offsets[i + 1].
    offsets: Integers
    #: Null, or how often each event counts; and the distance between two variants' rows.
    multiplicity: Reals
    multiplicity_stride: int
    #: If not zero, the last row has the size of a weight's terms, which may be so much larger.
    cancellation: float
    #: Null, or the ``Curves``, their routines, and the scratch that those need.
    curves: int
    multiply_curves: int
    add_curves: int
    curve_room: int


class Chunk(Struct):
    """The events in hand, and a call's scratch."""

    events: Events
    routine: Routine
    derivatives: int
    start: int
    size: int
    columns: Reals
    inputs: Reals
    work: Reals
    local: Reals
    #: The weights without their multiplicities.
    plain: Reals
    for_curves: Reals
    #: Sums of shape (rows, 2, bins); or, if ``by_event`` is their number, each event's rows.
    out: Reals
    by_event: int


as_events, new_chunk = cast_to(Events), on_stack(Chunk)


@helper
def begin(chunk: Chunk, events: Events, values: Reals, derivatives: int) -> Floats:
    """Set a chunk up. Returns its scratch, which ends in a zero for each bin."""
    routine, count = events.routines[derivatives], events.parameters
    rows = (routine.rows + 1 + routine.local_rows) * CHUNK
    copied = (count + events.constant_count) * (events.constant_count > 0)
    room = np.empty(WIDTH + rows + events.curve_room + copied + events.bins)
    chunk.events, chunk.routine, chunk.derivatives = events, routine, derivatives
    chunk.work = chunk.plain = aligned(room)
    chunk.local, chunk.for_curves = (
        chunk.work + (routine.rows + 1) * CHUNK,
        chunk.work + rows,
    )
    chunk.inputs = chunk.for_curves + events.curve_room if copied else values
    for i in range(copied):
        chunk.inputs[i] = values[i] if i < count else events.constants[i - count]
    for i in range(len(room) - events.bins, len(room)):
        room[i] = 0.0
    return room


@inline
def weigh(chunk: Chunk, start: int) -> None:
    """Fill the rows of ``work`` for the chunk that begins with the event ``start``."""
    events = chunk.events
    chunk.start, chunk.size = start, min(events.offsets[events.bins] - start, CHUNK)
    chunk.columns = events.table + start * events.columns
    if events.curves:
        run(events.multiply_curves, chunk)
    lanes, width = (chunk.size + LANES - 1) // LANES * LANES, events.columns
    cached = events.offsets[events.bins] * width < _MOST_CACHED
    step, ahead = CHUNK if cached else _STEP, as_address(chunk.columns + width * CHUNK)
    for first in range(0, lanes, step):
        # The next chunk arrives bit by bit, while this one is computed.
        for line in range(
            first * width // 8, 0 if cached else min(first + step, CHUNK) * width // 8
        ):
            prefetch(ahead + 64 * line)
        columns, local = (
            as_address(chunk.columns + first),
            as_address(chunk.local + first),
        )
        run(
            chunk.routine.address,
            chunk.work + first,
            min(lanes - first, step),
            columns,
            chunk.inputs,
            local,
        )


@kernel
def weights(address: int, values: Floats, out: Floats) -> None:
    """Add each event's weight and derivatives to ``out``, of shape (rows, events)."""
    events, chunk = as_events(address), new_chunk()
    room = begin(chunk, events, as_reals(values), int(len(out) > 1))
    chunk.out, chunk.by_event, routine = as_reals(out), out.shape[1], chunk.routine
    for start in range(0, out.shape[1], CHUNK):
        weigh(chunk, start)
        for row in range(1 + routine.direct + routine.lookups):
            own, target = chunk.work + row * CHUNK, routine.targets[row]
            if row > routine.direct:
                for i in range(chunk.size):
                    out[1 + int(chunk.columns[target * CHUNK + i]), start + i] += own[i]
            else:
                for i in range(chunk.size):
                    out[1 + target, start + i] += own[i]
        if events.curves and chunk.derivatives:
            run(events.add_curves, chunk)
    room[0] = 0.0  # Numba frees an array after its last use


@inline
def sums(row: Reals, other: Reals, count: int) -> tuple[float, float]:
    """The sums of a row, and of its product with another."""
    first = second = 0.0
    for i in range(count):
        first = accumulate(first, row[i])
        second = accumulate(second, row[i] * other[i])
    return first, second


@inline
def _add_to_bin(chunk: Chunk, current: int, first: int, count: int) -> None:
    routine, bins, plain = chunk.routine, chunk.events.bins, chunk.plain + first
    for row in range(1 + routine.direct + routine.lookups):
        own, target = chunk.work + (row * CHUNK + first), routine.targets[row]
        if row > routine.direct:
            places, out = (
                chunk.columns + (target * CHUNK + first),
                chunk.out + (2 * bins + current),
            )
            for i in range(count):
                at = 2 * bins * int(places[i])
                out[at] += own[i]
                out[at + bins] += 2 * own[i] * plain[i]
        else:
            linear, square = sums(own, plain, count)
            chunk.out[2 * (1 + target) * bins + current] += linear
            chunk.out[(2 * target + 3) * bins + current] += (
                2 * square if row else square
            )


def bin_sums(call: Call) -> None:
    """Answer with sumw, sumw2 and their derivatives, of shape (rows, 2, bins).

    They are undefined if a weight is not finite, or if its terms cancel too far.
    """
    events, chunk, out = as_events(call.context), new_chunk(), call.out
    room, bins, offsets = (
        begin(chunk, events, call.values, call.derivatives),
        events.bins,
        events.offsets,
    )
    work, rows, sizes = (
        chunk.work,
        chunk.routine.rows,
        as_reals(room) + (len(room) - bins),
    )
    chunk.out, current = out, 0
    for i in range(2 * (1 + call.derivatives * events.parameters) * bins):
        out[i] = 0.0
    for start in range(0, offsets[bins], CHUNK):
        weigh(chunk, start)
        count, last = chunk.size, work + (rows - 1) * CHUNK
        if as_address(events.multiplicity):
            plain = chunk.plain = work + rows * CHUNK
            times = events.multiplicity + (
                call.toy * events.multiplicity_stride + start
            )
            for i in range(count):
                plain[i] = work[i]
            for i in range(count if events.cancellation else 0):
                last[i] *= last[i]
            for row in range(rows):
                for i in range(count):
                    work[row * CHUNK + i] *= times[i]
        done = 0
        while done < count:
            while offsets[current + 1] <= start + done:
                current += 1
            stop = min(offsets[current + 1] - start, count)
            _add_to_bin(chunk, current, done, stop - done)
            if events.cancellation:
                sizes[current] += sums(last + done, last + done, stop - done)[0]
            done = stop
        if events.curves and call.derivatives:
            run(events.add_curves, chunk)
    defined = True
    for i in range(bins):
        defined &= (out[bins + i] < math.inf) & (
            sizes[i] <= events.cancellation**2 * out[bins + i]
        )
    call.outcome = DONE if defined else UNDEFINED
    room[0] = 0.0  # Numba frees an array after its last use
