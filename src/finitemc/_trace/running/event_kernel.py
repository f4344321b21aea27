"""One pass over events sorted by bin: weights, their derivatives, and the sums of both.

``codegen.py`` compiles a weight function to ``routine(work, count, columns, inputs, local)``. From
the columns of one chunk of events, that fills the rows of ``work``: the weights, and then their
derivatives in the order of ``graph.derivatives.DerivedProgram``. The rows are summed while they are
still in the CPU's cache.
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

#: Events are weighted this many at a time, so that all rows of a chunk fit in the CPU's cache.
CHUNK = 752
# A table with fewer numbers stays in the cache between calls, and needs no prefetching.
_MOST_CACHED_NUMBERS = 2**17
# For a larger table, a part of the next chunk is prefetched after every so many events.
_EVENTS_PER_PREFETCH = 128


class Routine(Struct):
    """A routine is a compiled program, with the meaning of its rows."""

    address: int
    rows: int
    local_rows: int
    #: The weights are followed by this many derivatives by parameters, and then by lookups.
    direct: int
    lookups: int
    #: Each of those rows has an entry: −1 for the weights, a parameter's index, or for a lookup
    #: the column that holds each event's parameter index.
    targets: Integers


class CompiledEvents(Struct):
    """These are consecutive events, with the compiled weight that they share."""

    #: The first routine has no derivatives. The second has them, if it has been compiled.
    routines: Routine
    #: The events' columns have the shape (chunks, columns, CHUNK).
    table: Reals
    columns: int
    first_chunk: int
    #: A routine's inputs are this many parameters, and then the constants. If ``constant_count``
    #: is 0, the caller passes all inputs.
    parameters: int
    constants: Reals
    constant_count: int
    bins: int
    #: Bin i holds the events from offsets[i] up to offsets[i + 1].
    offsets: Integers
    #: Unless it is null, this says how often each event counts. Toys' rows lie a stride apart.
    multiplicity: Reals
    multiplicity_stride: int
    #: Unless this is zero, the last row holds the summed sizes of a weight's terms, which may
    #: exceed the weight by this factor.
    cancellation: float
    #: Unless they are null, these are the addresses of a ``CurveSet`` and of its two routines.
    curves: int
    multiply_curves: int
    add_curves: int
    #: The curves need this many numbers of scratch space.
    curve_scratch: int


class WeightChunk(Struct):
    """This is the chunk of events being weighted, with the scratch space of one call."""

    events: CompiledEvents
    routine: Routine
    derivatives: int
    start: int
    size: int
    columns: Reals
    inputs: Reals
    work: Reals
    local: Reals
    #: These are the weights before they are multiplied by the multiplicities.
    plain: Reals
    for_curves: Reals
    #: The results are sums of shape (rows, 2, bins). If ``by_event`` is not zero, it is the
    #: number of events, and the results have the shape (rows, events).
    out: Reals
    by_event: int


as_events = cast_to(CompiledEvents)
new_chunk = on_stack(WeightChunk)


@helper
def begin(
    chunk: WeightChunk, events: CompiledEvents, values: Reals, derivatives: int
) -> Floats:
    """Set up a chunk, and return its scratch space, which ends in a zero for each bin."""
    routine = events.routines[derivatives]
    count = events.parameters
    row_space = (routine.rows + 1 + routine.local_rows) * CHUNK
    copied = count + events.constant_count if events.constant_count else 0
    scratch = np.empty(WIDTH + row_space + events.curve_scratch + copied + events.bins)
    chunk.events = events
    chunk.routine = routine
    chunk.derivatives = derivatives
    chunk.work = chunk.plain = aligned(scratch)
    chunk.local = chunk.work + (routine.rows + 1) * CHUNK
    chunk.for_curves = chunk.work + row_space
    chunk.inputs = chunk.for_curves + events.curve_scratch if copied else values
    for i in range(copied):
        chunk.inputs[i] = values[i] if i < count else events.constants[i - count]
    for i in range(len(scratch) - events.bins, len(scratch)):
        scratch[i] = 0.0
    return scratch


@inline
def weigh(chunk: WeightChunk, start: int) -> None:
    """Fill the rows of ``work`` for the chunk that begins with the event ``start``."""
    events = chunk.events
    width = events.columns
    chunk.start = start
    chunk.size = min(events.offsets[events.bins] - start, CHUNK)
    chunk.columns = events.table + start * width
    if events.curves:
        run(events.multiply_curves, chunk)
    lanes = (chunk.size + LANES - 1) // LANES * LANES
    cached = events.offsets[events.bins] * width < _MOST_CACHED_NUMBERS
    step = CHUNK if cached else _EVENTS_PER_PREFETCH
    next_chunk = as_address(chunk.columns + width * CHUNK)
    for first in range(0, lanes, step):
        if not cached:
            # A cache line holds 8 numbers in 64 bytes.
            stop = min(first + step, CHUNK)
            for line in range(first * width // 8, stop * width // 8):
                prefetch(next_chunk + 64 * line)
        count = min(lanes - first, step)
        columns = as_address(chunk.columns + first)
        local = as_address(chunk.local + first)
        work = chunk.work + first
        run(chunk.routine.address, work, count, columns, chunk.inputs, local)


@kernel
def weights(address: int, values: Floats, out: Floats) -> None:
    """Add each event's weight and derivatives to ``out``, of shape (rows, events)."""
    events = as_events(address)
    chunk = new_chunk()
    scratch = begin(chunk, events, as_reals(values), int(len(out) > 1))
    chunk.out = as_reals(out)
    chunk.by_event = out.shape[1]
    routine = chunk.routine
    for start in range(0, out.shape[1], CHUNK):
        weigh(chunk, start)
        for row in range(1 + routine.direct + routine.lookups):
            own = chunk.work + row * CHUNK
            target = routine.targets[row]
            if row > routine.direct:
                for i in range(chunk.size):
                    out[1 + int(chunk.columns[target * CHUNK + i]), start + i] += own[i]
            else:
                for i in range(chunk.size):
                    out[1 + target, start + i] += own[i]
        if events.curves and chunk.derivatives:
            run(events.add_curves, chunk)
    scratch[0] = 0.0  # Numba frees an array after its last use


@inline
def sums(row: Reals, other: Reals, count: int) -> tuple[float, float]:
    """Return the sum of a row, and the sum of its product with another row."""
    first = second = 0.0
    for i in range(count):
        first = accumulate(first, row[i])
        second = accumulate(second, row[i] * other[i])
    return first, second


@inline
def _add_to_bin(chunk: WeightChunk, current: int, first: int, count: int) -> None:
    """Add ``count`` events of the chunk, from ``first`` on, to the bin ``current``."""
    routine = chunk.routine
    bins = chunk.events.bins
    plain = chunk.plain + first
    for row in range(1 + routine.direct + routine.lookups):
        own = chunk.work + (row * CHUNK + first)
        target = routine.targets[row]
        if row > routine.direct:
            parameters = chunk.columns + (target * CHUNK + first)
            out = chunk.out + (2 * bins + current)
            for i in range(count):
                at = 2 * bins * int(parameters[i])
                out[at] += own[i]
                out[at + bins] += 2 * own[i] * plain[i]
        else:
            linear, square = sums(own, plain, count)
            if row:
                square *= 2  # the derivative of w² is 2 w ∂w
            chunk.out[2 * (1 + target) * bins + current] += linear
            chunk.out[(2 * target + 3) * bins + current] += square


def bin_sums(call: Call) -> None:
    """Answer a call with sumw, sumw2 and their derivatives, of shape (rows, 2, bins).

    They are undefined if a weight is not finite, or if its terms cancel too far.
    """
    events = as_events(call.context)
    bins = events.bins
    offsets = events.offsets
    chunk = new_chunk()
    scratch = begin(chunk, events, call.values, call.derivatives)
    work = chunk.work
    rows = chunk.routine.rows
    term_sizes = work + (rows - 1) * CHUNK
    squared_sizes = as_reals(scratch) + (len(scratch) - bins)
    out = chunk.out = call.out
    for i in range(2 * (1 + call.derivatives * events.parameters) * bins):
        out[i] = 0.0

    current = 0
    for start in range(0, offsets[bins], CHUNK):
        weigh(chunk, start)
        count = chunk.size
        if as_address(events.multiplicity):
            plain = chunk.plain = work + rows * CHUNK
            toy_start = call.toy * events.multiplicity_stride
            multiplicity = events.multiplicity + (toy_start + start)
            for i in range(count):
                plain[i] = work[i]
            if events.cancellation:
                for i in range(count):
                    term_sizes[i] *= term_sizes[i]
            for row in range(rows):
                for i in range(count):
                    work[row * CHUNK + i] *= multiplicity[i]
        done = 0
        while done < count:
            while offsets[current + 1] <= start + done:
                current += 1
            stop = min(offsets[current + 1] - start, count)
            _add_to_bin(chunk, current, done, stop - done)
            if events.cancellation:
                in_bin = term_sizes + done
                squared_sizes[current] += sums(in_bin, in_bin, stop - done)[0]
            done = stop
        if events.curves and call.derivatives:
            run(events.add_curves, chunk)

    defined = True
    for i in range(bins):
        sumw2 = out[bins + i]
        defined &= sumw2 < math.inf
        defined &= squared_sizes[i] <= events.cancellation**2 * sumw2
    call.outcome = DONE if defined else UNDEFINED
    scratch[0] = 0.0  # Numba frees an array after its last use
