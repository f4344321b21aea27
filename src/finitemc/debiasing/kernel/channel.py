"""The pass over a channel's bins, and the layout of its arguments."""

import numpy as np

from finitemc._jit.compilation import kernel
from finitemc._jit.records import (
    as_address,
    as_integers,
    as_reals,
    cast_to,
    on_stack,
)
from finitemc._math.vectors import WIDTH, aligned, clear
from finitemc._typing import Floats, Ints
from finitemc.debiasing.kernel.events import add_events, add_histogram, finish
from finitemc.debiasing.kernel.records import VARIANCE, Bin, Sample
from finitemc.debiasing.kernel.weights import factors, read_sample

#: A source's row in ``layout``: where its moments, its parameters' places, its events'
#: weights and their offsets begin, and how many parameters and events it has. Without events
#: the count is −1; with them, their multiplicities follow their weights and derivatives.
#: The last says whether its two sums are wanted.
MOMENTS, PLACES, WEIGHTS, OFFSETS, PARAMETERS, EVENTS, SUMMED = range(7)

# So few bins may well be unrelated, and are too few for a bias to add up.
_FEW_BINS = 10

_as_samples, _new_bin = cast_to(Sample), on_stack(Bin)
_SAMPLE_WORDS = Sample.dtype.itemsize // 8


@kernel
def add_channel(
    layout: Ints,
    integers: Ints,
    numbers: Floats,
    data: Floats,
    bins: Ints,
    neighbours: Ints,
    vectors: Floats,
    matrices: Floats,
    rows: Floats,
) -> None:
    """Add one channel's equation to zeroed results.

    ``layout`` points into ``integers`` and ``numbers``. The rows of ``data`` are the scaled
    counts, that scale, any further variance, and the scaled weight of a data event.
    ``neighbours`` has each bin's neighbours with their shares. ``vectors`` gets the equation,
    what it would be for exact MC, and each source's two sums. ``rows`` gets g for each of
    ``bins``, the factor on g³ in the test's skewness, and sumw2.
    """
    b, size, sources, grid = _new_bin(), vectors.shape[1], len(layout), data.shape[1]
    stride = (size + WIDTH - 1) & -WIDTH
    own_rows = 9 + 3 * size
    room = np.empty(WIDTH + (own_rows + 4 * sources) * stride + sources * _SAMPLE_WORDS)
    at = aligned(room)
    samples = _as_samples(at + (own_rows + 4 * sources) * stride)
    clear(at, own_rows * stride)
    b.size, b.stride, b.slopes, b.noise_cross = size, stride, at, at + stride
    b.u_e, b.slope_s, b.slope_x = at + 2 * stride, at + 3 * stride, at + 4 * stride
    b.se, b.xe, b.e = at + 5 * stride, at + 6 * stride, at + 7 * stride
    b.event_slopes, b.matrices = at + 8 * stride, at + 9 * stride
    for j in range(sources):
        sample, own = samples[j], at + (own_rows + 4 * j) * stride
        sample.size, sample.indices = (
            layout[j, PARAMETERS],
            as_integers(integers) + layout[j, PLACES],
        )
        sample.slopes, sample.cross, sample.rates = own, own + size, own + 2 * size
        sample.apart = len(bins) <= _FEW_BINS
        sums = as_address(vectors) + 8 * (2 + 2 * j) * size
        sample.noise_cross, sample.sums = (
            own + 3 * size,
            as_reals(sums * layout[j, SUMMED]),
        )
    for row in range(len(bins)):
        place, reach = bins[row], neighbours.shape[1]
        b.count, scale, b.extra = data[0, place], data[1, place], data[2, place]
        b.sumw = b.prior = b.noise = b.u_s = b.u_x = b.ss = b.sx = b.xx = 0.0
        b.filled, b.whole = 0, as_reals(rows) + row * (size + 2)
        clear(at, 7 * stride)
        for j in range(sources):
            moments, nearby = (
                as_reals(numbers) + layout[j, MOMENTS],
                as_integers(neighbours) + 2 * reach * place,
            )
            read_sample(b, samples[j], moments, grid, place, nearby, reach, scale)
        if not b.filled:
            continue
        b.a, b.b = factors(b, b.count, b.sumw, b.prior, b.noise)
        for p in range(size):
            b.whole[p] = b.a * b.slopes[p] + b.b * b.noise_cross[p]
        b.trust = abs(b.sumw) / (abs(b.sumw) + b.noise) if b.noise > 0 else 1.0
        b.step, b.trust = data[3, place], b.trust * (data[3, place] == 1)
        b.whole[size] = b.trust * max(b.sumw, 0.0) + (1 - b.trust) * b.count * b.step**2
        for j in range(sources):
            b.whole[size + 1] += samples[j].sumw2
            if layout[j, EVENTS] < 0:
                add_histogram(b, samples[j])
            else:
                offsets, weights = (
                    as_integers(integers) + layout[j, OFFSETS],
                    as_reals(numbers) + layout[j, WEIGHTS],
                )
                add_events(
                    b,
                    samples[j],
                    weights,
                    layout[j, EVENTS],
                    offsets[place],
                    offsets[place + 1],
                    scale,
                )
        finish(b, as_reals(vectors))
    for i in range(3 * size):
        for q in range(size):
            matrices[i // size, i % size, q] += b.matrices[i * stride + q]
            if i // size == VARIANCE:
                matrices[VARIANCE, q, i % size] += b.matrices[i * stride + q]
    room[0] = 0.0  # Numba frees an array after its last use
