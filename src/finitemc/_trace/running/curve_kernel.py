"""Products of per-event splines, over the runs of events that each spline touches.

The forward pass keeps, for each run, the spline's values and its derivatives times the product so
far. The backward pass multiplies those by the product of the later splines. Nothing is divided,
so a spline may be zero.
"""

from finitemc._jit.compilation import inline
from finitemc._jit.intrinsics import fma, select
from finitemc._jit.records import Integers, Reals, Struct, cast_to
from finitemc._trace.running.event_kernel import CHUNK, WeightChunk, sums

#: A curve's state in the scratch space is four basis functions, their four derivatives, and the
#: index of the knot before its argument.
STATE_SIZE = 9
_KNOT = 8


class CurveRecord(Struct):
    """This is a ``TracedCurve`` and its ``Basis``, as a kernel sees them."""

    knot_count: int
    knots: Reals
    chosen: Integers
    polynomials: Reals
    #: Each function of the basis has a row of ``stride`` events.
    rows: Reals
    stride: int
    argument: int
    #: This is the number of rows in ``chain``.
    links: int
    chain: Integers


class CurveRun(Struct):
    """A run is ``size`` consecutive events of one chunk, all touched by one curve."""

    curve: int
    #: The run begins at ``first`` in its chunk, and at ``at`` in the curve's rows.
    first: int
    size: int
    at: int


class CurveSet(Struct):
    """These are all curves of a weight, and their runs."""

    count: int
    curves: CurveRecord
    products: int
    runs: CurveRun
    #: Product p of chunk c has the runs from ``starts[c * products + p]`` up to the next entry.
    starts: Integers


_as_curve_set = cast_to(CurveSet)


@inline
def _evaluate_basis(curve: CurveRecord, p: float, state: Reals) -> None:
    piece = 0
    while piece + 1 < curve.knot_count and curve.knots[piece + 1] <= p:
        piece += 1
    state[_KNOT] = piece
    t = p - curve.knots[piece]
    for j in range(4):
        c = curve.polynomials + (16 * piece + 4 * j)
        state[j] = c[0] + t * (c[1] + t * (c[2] + t * c[3]))
        state[4 + j] = c[1] + t * (2 * c[2] + t * 3 * c[3])


@inline
def _multiply_run(
    curve: CurveRecord,
    state: Reals,
    run: CurveRun,
    product: Reals,
    kept: Reals,
    derivatives: int,
) -> None:
    """Multiply ``product`` by one run, and with ``derivatives`` fill ``kept`` for the way back."""
    size = run.size
    chosen = curve.chosen + 4 * int(state[_KNOT])
    rows = curve.rows + run.at
    r0 = rows + chosen[0] * curve.stride
    r1 = rows + chosen[1] * curve.stride
    r2 = rows + chosen[2] * curve.stride
    r3 = rows + chosen[3] * curve.stride
    w0, w1, w2, w3 = state[0], state[1], state[2], state[3]
    d0, d1, d2, d3 = state[4], state[5], state[6], state[7]
    if derivatives:
        partials = kept + size
        for i in range(size):
            a, b, c, d = r0[i], r1[i], r2[i], r3[i]
            before = product[i]
            value = fma(w3, d, fma(w2, c, fma(w1, b, w0 * a)))
            partials[i] = before * fma(d3, d, fma(d2, c, fma(d1, b, d0 * a)))
            kept[i] = value
            product[i] = before * value
    else:
        for i in range(size):
            product[i] *= fma(w3, r3[i], fma(w2, r2[i], fma(w1, r1[i], w0 * r0[i])))


def multiply(chunk: WeightChunk) -> None:
    """Write the products of curves to the chunk's first local rows."""
    table = _as_curve_set(chunk.events.curves)
    states = chunk.for_curves
    if chunk.start == 0:  # later chunks reuse the states
        for c in range(table.count):
            curve = table.curves[c]
            state = states + STATE_SIZE * c
            _evaluate_basis(curve, chunk.inputs[curve.argument], state)
    kept = states + STATE_SIZE * table.count
    chunk_index = chunk.events.first_chunk + chunk.start // CHUNK
    starts = table.starts + chunk_index * table.products
    for p in range(table.products):
        product = chunk.local + p * CHUNK
        for i in range(CHUNK):
            product[i] = 1.0
        for r in range(starts[p], starts[p + 1]):
            run = table.runs[r]
            curve = table.curves[run.curve]
            state = states + STATE_SIZE * run.curve
            part = product + run.first
            _multiply_run(curve, state, run, part, kept, chunk.derivatives)
            kept += 2 * run.size


@inline
def _bin_of(offsets: Integers, bins: int, event: int) -> int:
    low, high = 0, bins
    while high - low > 1:
        middle = (low + high) >> 1
        if offsets[middle] <= event:
            low = middle
        else:
            high = middle
    return low


@inline
def _add_run(
    chunk: WeightChunk, curve: CurveRecord, run: CurveRun, partials: Reals
) -> None:
    """Pass the weights' derivatives by a curve's argument on to that argument's parameters."""
    bins = chunk.events.bins
    offsets = chunk.events.offsets
    first = chunk.start + run.first
    for link in range(curve.links):
        row = 1 + curve.chain[2 * link]
        factor = chunk.inputs[curve.chain[2 * link + 1]]
        if chunk.by_event:
            for i in range(run.size):
                chunk.out[row * chunk.by_event + first + i] += factor * partials[i]
            continue
        current = _bin_of(offsets, bins, first)
        done = 0
        while done < run.size:
            stop = min(offsets[current + 1] - first, run.size)
            plain = chunk.plain + (run.first + done)
            linear, square = sums(partials + done, plain, stop - done)
            chunk.out[2 * row * bins + current] += factor * linear
            chunk.out[(2 * row + 1) * bins + current] += 2 * factor * square
            current += 1
            done = stop


def add_derivatives(chunk: WeightChunk) -> None:
    """Add the derivatives by the curves' parameters, starting from each product's adjoint."""
    table = _as_curve_set(chunk.events.curves)
    routine = chunk.routine
    chunk_index = chunk.events.first_chunk + chunk.start // CHUNK
    starts = table.starts + chunk_index * table.products
    kept = chunk.for_curves + STATE_SIZE * table.count
    for r in range(starts[0], starts[table.products]):
        kept += 2 * table.runs[r].size
    for p in range(table.products - 1, -1, -1):
        adjoint = chunk.work + (1 + routine.direct + routine.lookups + p) * CHUNK
        for r in range(starts[p + 1] - 1, starts[p] - 1, -1):
            run = table.runs[r]
            size = run.size
            later = adjoint + run.first
            kept += -2 * size  # pointers have no subtraction
            partials = kept + size
            for i in range(size):
                after = later[i]
                partials[i] = select(after == 0, 0.0, partials[i] * after)
                later[i] = select(after == 0, 0.0, after * kept[i])
            _add_run(chunk, table.curves[run.curve], run, partials)
