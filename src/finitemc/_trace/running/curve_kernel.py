"""Products of per-event splines, over the runs of events that each one touches.

Going forwards, a run keeps its values, and its slopes times the product so far. Going backwards,
those meet the product of the later ones. Nothing is divided, so a spline may be zero.
"""

from finitemc._jit.compilation import inline
from finitemc._jit.intrinsics import fma, select
from finitemc._jit.records import Integers, Reals, Struct, cast_to
from finitemc._trace.running.event_kernel import CHUNK, Chunk, sums

#: For each curve in the scratch: four weights, their derivatives, and the knot before its argument.
STATE = 9


class Curve(Struct):
    """As a ``Curve`` of the compiler, with its ``Basis``."""

    knot_count: int
    knots: Reals
    chosen: Integers
    polynomials: Reals
    #: A row of ``stride`` events for each number in the basis.
    rows: Reals
    stride: int
    place: int
    links: int
    chain: Integers


class Run(Struct):
    """Events of one chunk, and where they stand in a curve's rows."""

    curve: int
    first: int
    size: int
    at: int


class Curves(Struct):
    """Product p of chunk c has the runs from ``starts[c * products + p]`` up to the next."""

    count: int
    curves: Curve
    products: int
    runs: Run
    starts: Integers


_as_curves = cast_to(Curves)


@inline
def _weigh_basis(curve: Curve, p: float, state: Reals) -> None:
    piece = 0
    while piece + 1 < curve.knot_count and curve.knots[piece + 1] <= p:
        piece += 1
    t, state[8] = p - curve.knots[piece], piece
    for j in range(4):
        c = curve.polynomials + (16 * piece + 4 * j)
        state[j] = c[0] + t * (c[1] + t * (c[2] + t * c[3]))
        state[4 + j] = c[1] + t * (2 * c[2] + t * 3 * c[3])


@inline
def _multiply_run(
    curve: Curve, state: Reals, run: Run, product: Reals, kept: Reals, derivatives: int
) -> None:
    chosen, rows, size = curve.chosen + 4 * int(state[8]), curve.rows + run.at, run.size
    r0, r1 = rows + chosen[0] * curve.stride, rows + chosen[1] * curve.stride
    r2, r3 = rows + chosen[2] * curve.stride, rows + chosen[3] * curve.stride
    w0, w1, w2, w3, d0, d1, d2, d3 = (
        state[0],
        state[1],
        state[2],
        state[3],
        state[4],
        state[5],
        state[6],
        state[7],
    )
    if derivatives:
        slopes = kept + size
        for i in range(size):
            a, b, c, d, before = r0[i], r1[i], r2[i], r3[i], product[i]
            value = fma(w3, d, fma(w2, c, fma(w1, b, w0 * a)))
            slopes[i] = before * fma(d3, d, fma(d2, c, fma(d1, b, d0 * a)))
            kept[i], product[i] = value, before * value
    else:
        for i in range(size):
            product[i] *= fma(w3, r3[i], fma(w2, r2[i], fma(w1, r1[i], w0 * r0[i])))


def multiply(chunk: Chunk) -> None:
    """Write the products to the first local rows."""
    all_, states = _as_curves(chunk.events.curves), chunk.for_curves
    for c in range(0 if chunk.start else all_.count):
        _weigh_basis(
            all_.curves[c], chunk.inputs[all_.curves[c].place], states + STATE * c
        )
    kept = states + STATE * all_.count
    starts = (
        all_.starts + (chunk.events.first_chunk + chunk.start // CHUNK) * all_.products
    )
    for p in range(all_.products):
        product = chunk.local + p * CHUNK
        for i in range(CHUNK):
            product[i] = 1.0
        for r in range(starts[p], starts[p + 1]):
            run = all_.runs[r]
            state = states + STATE * run.curve
            _multiply_run(
                all_.curves[run.curve],
                state,
                run,
                product + run.first,
                kept,
                chunk.derivatives,
            )
            kept += 2 * run.size


@inline
def _bin_of(offsets: Integers, bins: int, event: int) -> int:
    low, high = 0, bins
    while high - low > 1:
        middle = (low + high) >> 1
        low, high = (middle, high) if offsets[middle] <= event else (low, middle)
    return low


@inline
def _add_run(chunk: Chunk, curve: Curve, run: Run, slopes: Reals) -> None:
    bins, offsets, first = (
        chunk.events.bins,
        chunk.events.offsets,
        chunk.start + run.first,
    )
    for link in range(curve.links):
        target, factor = (
            1 + curve.chain[2 * link],
            chunk.inputs[curve.chain[2 * link + 1]],
        )
        for i in range(run.size if chunk.by_event else 0):
            chunk.out[target * chunk.by_event + first + i] += factor * slopes[i]
        current, done = _bin_of(offsets, bins, first), 0
        while done < run.size and not chunk.by_event:
            stop = min(offsets[current + 1] - first, run.size)
            linear, square = sums(
                slopes + done, chunk.plain + (run.first + done), stop - done
            )
            chunk.out[2 * target * bins + current] += factor * linear
            chunk.out[(2 * target + 1) * bins + current] += 2 * factor * square
            current, done = current + 1, stop


def add_derivatives(chunk: Chunk) -> None:
    """Add those by the curves' parameters, from the weight's by each product."""
    all_, routine = _as_curves(chunk.events.curves), chunk.routine
    starts = (
        all_.starts + (chunk.events.first_chunk + chunk.start // CHUNK) * all_.products
    )
    kept = chunk.for_curves + STATE * all_.count
    for r in range(starts[0], starts[all_.products]):
        kept += 2 * all_.runs[r].size
    for p in range(all_.products - 1, -1, -1):
        influence = chunk.work + (1 + routine.direct + routine.lookups + p) * CHUNK
        for r in range(starts[p + 1] - 1, starts[p] - 1, -1):
            run = all_.runs[r]
            size, later = run.size, influence + run.first
            kept += -2 * size
            slopes = kept + size
            for i in range(size):
                after = later[i]
                slopes[i] = select(after == 0, 0.0, slopes[i] * after)
                later[i] = select(after == 0, 0.0, after * kept[i])
            _add_run(chunk, all_.curves[run.curve], run, slopes)
