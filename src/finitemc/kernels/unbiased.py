"""An estimating equation whose mean is zero at the truth, for any amount of MC.

For data k and MC events of weight w in one bin, and any function g of both,

    u = k g(k − 1, all events) − Σ w g(k, all but this event)

averages to zero, since both are Poisson processes (Mecke 1967). ``docs/coverage.md`` derives
the choice of g and the variance. A sample's noise enters g through the weights of the bins
nearby, so that g is nearly linear in the bin's own events. A histogram's bin can then stand
for events of equal size, whatever its weights really are.
"""

import math

import numpy as np

from finitemc._typing import Floats, Ints
from finitemc.kernels.jit import helper, inline, kernel
from finitemc.kernels.structs import (
    Reals,
    Struct,
    Wholes,
    as_reals,
    as_wholes,
    cast_to,
    on_stack,
)

#: A source's row in ``layout``: where its moments, its parameters' places, its events'
#: weights and their offsets begin, and how many parameters and events it has. Without events
#: the count is −1; with them, their multiplicities follow their weights and derivatives.
MOMENTS, PLACES, WEIGHTS, OFFSETS, PARAMETERS, EVENTS, LAYOUT_SIZE = range(7)
#: The matrices: the equation's slope, its variance, and the slope if the MC were exact.
SLOPE, VARIANCE, NAIVE = range(3)

# The neighbours lend a bin up to so many events, which keeps g smooth where it has few.
_PRIOR_EVENTS = 5.0


class _Sample(Struct):
    """One source in the present bin."""

    size: int
    places: Wholes
    sumw: float
    sumw2: float
    #: The derivatives of sumw, half those of sumw2, and the neighbours' ∂ ln w.
    slopes: Reals
    cross: Reals
    rates: Reals
    #: The neighbours' effective weight, or zero, and the events that they lend.
    nearby_weight: float
    lent: float
    #: Its parts of the totals of the same names.
    prior: float
    noise: float
    noise_cross: Reals
    #: Σ w g and Σ w² g over all its events.
    sums: Reals


class _Bin(Struct):
    """The present bin's totals, and where its results go."""

    size: int
    count: float
    sumw: float
    #: The yield that neighbours lend, a smooth stand-in for sumw2, and any further variance.
    prior: float
    noise: float
    extra: float
    #: How many sources have anything here.
    filled: int
    slopes: Reals
    noise_cross: Reals
    #: g for all events, g without one, that one's derivatives, and the bin's u.
    whole: Reals
    without: Reals
    event_slopes: Reals
    u: Reals
    #: The share of the data's variance that the prediction estimates, and not the count.
    trust: float
    matrices: Reals


_as_samples, _new_bin = cast_to(_Sample), on_stack(_Bin)
_SAMPLE_WORDS = _Sample.dtype.itemsize // 8


@helper
def _smoothed(sample: _Sample, sumw: float, sumw2: float) -> tuple[float, float]:
    """The prior and the noise of a sample with these sums."""
    if sumw2 <= 0:
        weight = sample.nearby_weight * (sumw == 0)
    elif sample.nearby_weight == 0:
        return max(math.sqrt(sumw2) - abs(sumw), 0.0), sumw2
    else:
        # A bin with many events knows its own weight better than that.
        own, events = sumw2 / max(abs(sumw), 1e-300), sumw * sumw / sumw2
        leeway = 2 + 200 / max(events * events, 1e-20)
        weight = min(
            max(sample.nearby_weight, min(own, math.sqrt(sumw2)) / leeway), own * leeway
        )
    return weight * sample.lent, weight * (abs(sumw) + weight * sample.lent)


@inline
def _factors(
    b: _Bin, count: float, sumw: float, prior: float, noise: float
) -> tuple[float, float]:
    """g is the first times (∂sumw + the second × the noise's cross term)."""
    rate = max(sumw, 0.0) + prior
    if not rate > 0:
        return 0.0, 0.0
    variance = rate + max(count, 0.0) * noise / rate + b.extra
    return 1 / variance, (count - sumw) / (rate + noise + b.extra)


@helper
def _add_outer(
    matrix: Reals, factor: float, left: Reals, right: Reals, size: int
) -> None:
    for p in range(size if factor else 0):
        scaled = factor * left[p]
        for q in range(size if scaled else 0):
            matrix[p * size + q] += scaled * right[q]


@helper
def _leave_out(
    b: _Bin, sample: _Sample, times: float, weight: float, least: float, last: bool
) -> None:
    """Add ``times`` events of this weight and of ``event_slopes``. No other is below ``least``."""
    size, g, own = b.size, b.without, b.event_slopes
    sumw = sample.sumw - weight
    sumw2 = max(sample.sumw2 - weight * weight, least * abs(sumw))
    if last or sumw2 < 1e-12 * sample.sumw2:
        sumw, sumw2 = sumw * (abs(sumw) > 1e-9 * abs(weight)) * (not last), 0.0
    prior, noise = _smoothed(sample, sumw, sumw2)
    outer, pull = _factors(
        b,
        b.count,
        b.sumw - sample.sumw + sumw,
        b.prior - sample.prior + prior,
        max(b.noise - sample.noise + noise, 0.0),
    )
    if last and b.filled == 1:  # a bin without MC is not fitted
        outer = 0.0
    for p in range(size):
        g[p] = outer * (b.slopes[p] + pull * b.noise_cross[p])
    for i in range(sample.size):
        rate = sample.rates[i]
        if sample.nearby_weight == 0:
            rate = (sample.cross[i] - weight * own[i]) / sumw2 if sumw2 > 0 else 0.0
        g[sample.places[i]] += outer * (
            pull * (noise * rate - sample.noise_cross[i]) - own[i]
        )
    first, second = times * weight, times * weight * weight
    for p in range(size):
        b.u[p] -= first * g[p]
        sample.sums[p] += first * g[p]
        sample.sums[size + p] += second * g[p]
        for i in range(sample.size):
            b.matrices[SLOPE * size * size + p * size + sample.places[i]] += (
                times * g[p] * own[i]
            )
    variance = b.matrices + VARIANCE * size * size
    _add_outer(variance, second + b.trust * first, g, g, size)
    for p in range(size):
        g[p] -= b.whole[p]
    _add_outer(variance, -second, g, g, size)


@inline
def _add_histogram(b: _Bin, sample: _Sample) -> None:
    """A bin as events of one size and either sign. What they do not explain is exact."""
    sumw, sumw2, size = sample.sumw, sample.sumw2, b.size
    weight = min(sumw2 / max(abs(sumw), 1e-300), math.sqrt(sumw2))
    noisy = weight * 1e30 > abs(sumw) and weight > 0
    for sign in (1.0, -1.0):
        times = (sumw2 / weight + sign * sumw) / (2 * weight) if noisy else 0.0
        if times > 1e-12 * sumw2 / max(weight * weight, 1e-300):
            for i in range(sample.size):
                # ∂ ln w follows from sumw, unless that cancels.
                rate = (sample.slopes[i] * sumw + 0.01 * sample.cross[i]) / (
                    sumw * sumw + 0.01 * sumw2
                )
                b.event_slopes[i] = sign * weight * rate
                for p in range(size):
                    b.matrices[p * size + sample.places[i]] -= (
                        times * b.whole[p] * b.event_slopes[i]
                    )
            last = abs(sumw - sign * weight) < 1e-9 * weight
            _leave_out(b, sample, times, sign * weight, weight, last)
    for p in range(size):
        b.u[p] -= (not noisy) * sumw * b.whole[p]
        for i in range(sample.size):
            b.matrices[p * size + sample.places[i]] += b.whole[p] * sample.slopes[i]
    _add_outer(
        b.matrices + VARIANCE * size * size,
        (not noisy) * b.trust * sumw,
        b.whole,
        b.whole,
        size,
    )


@inline
def _add_events(
    b: _Bin,
    sample: _Sample,
    weights: Reals,
    events: int,
    first: int,
    stop: int,
    scale: float,
) -> None:
    times, present = weights + (1 + sample.size) * events, 0.0
    for e in range(first, stop):
        present += times[e] * (weights[e] != 0)
    for e in range(first, stop):
        if times[e] > 0:
            for i in range(sample.size):
                b.event_slopes[i] = scale * weights[(1 + i) * events + e]
            _leave_out(
                b,
                sample,
                times[e],
                scale * weights[e],
                0.0,
                weights[e] != 0 and present < 1 + 1e-9,
            )


@inline
def _read_sample(
    b: _Bin,
    sample: _Sample,
    moments: Reals,
    bins: int,
    at: int,
    nearby: Wholes,
    reach: int,
    scale: float,
) -> None:
    sample.sumw, sample.sumw2 = scale * moments[at], scale * scale * moments[bins + at]
    size = spread = shares = 0.0
    for i in range(sample.size):
        sample.slopes[i] = scale * moments[2 * (1 + i) * bins + at]
        sample.cross[i] = scale * scale * moments[(2 * i + 3) * bins + at] / 2
        sample.rates[i] = 0.0
    for n in range(reach):
        other, share = nearby[2 * n], nearby[2 * n + 1]
        shares += share
        if share and moments[bins + other] > 0:
            size += share * max(abs(moments[other]), math.sqrt(moments[bins + other]))
            spread += share * moments[bins + other]
            for i in range(sample.size):
                sample.rates[i] += share * moments[(2 * i + 3) * bins + other] / 2
    sample.nearby_weight = sample.lent = 0.0
    if spread > 0:
        sample.nearby_weight = scale * spread / size
        sample.lent = min(size / spread * size / shares, _PRIOR_EVENTS)
    sample.prior, sample.noise = _smoothed(sample, sample.sumw, sample.sumw2)
    for i in range(sample.size):
        own = sample.cross[i] / sample.sumw2 if sample.sumw2 > 0 else 0.0
        sample.rates[i] = sample.rates[i] / spread if spread > 0 else own
        sample.noise_cross[i] = sample.noise * sample.rates[i]
        b.slopes[sample.places[i]] += sample.slopes[i]
        b.noise_cross[sample.places[i]] += sample.noise_cross[i]
    b.sumw += sample.sumw
    b.prior += sample.prior
    b.noise += sample.noise
    b.filled += sample.sumw != 0 or sample.sumw2 > 0


@inline
def _add_data(b: _Bin) -> None:
    """The data's part, and the variance's second order, after all samples are in ``u``."""
    size, g, k = b.size, b.without, b.count
    variance = b.matrices + VARIANCE * size * size
    outer, pull = _factors(b, k - 1, b.sumw, b.prior, b.noise)
    for p in range(size):
        g[p] = outer * (b.slopes[p] + pull * b.noise_cross[p])
        b.u[p] += k * g[p]
    _add_outer(variance, (1 - b.trust) * k, g, g, size)
    _add_outer(variance, b.extra, b.whole, b.whole, size)
    _add_outer(b.matrices + NAIVE * size * size, 1.0, b.whole, b.slopes, size)
    for p in range(size):
        g[p] -= b.whole[p]
    _add_outer(variance, -k, g, g, size)
    for p in range(size):
        g[p] = b.whole[p] * (k - b.sumw) - b.u[p]
    _add_outer(variance, 1.0, g, g, size)


@kernel
def add_channel(
    layout: Ints,
    wholes: Ints,
    numbers: Floats,
    data: Floats,
    bins: Ints,
    neighbours: Ints,
    vectors: Floats,
    matrices: Floats,
    rows: Floats,
) -> None:
    """Add one channel's equation to zeroed results.

    ``layout`` points into ``wholes`` and ``numbers``. The rows of ``data`` are the scaled
    counts, that scale, and any further variance. ``neighbours`` has each bin's neighbours with
    their shares. ``vectors`` gets the equation, what it would be for exact MC, and each
    source's two sums. ``rows`` gets g for each of ``bins``, the data's variance and the MC's.
    """
    b, size, sources, grid = _new_bin(), vectors.shape[1], len(layout), data.shape[1]
    room = np.empty(6 * size + sources * (_SAMPLE_WORDS + 4 * size))
    at, samples = as_reals(room), _as_samples(as_reals(room) + (6 + 4 * sources) * size)
    b.size, b.matrices, b.slopes, b.noise_cross = (
        size,
        as_reals(matrices),
        at,
        at + size,
    )
    b.u, b.without, b.event_slopes = at + 2 * size, at + 3 * size, at + 4 * size
    for j in range(sources):
        sample, own = samples[j], at + (6 + 4 * j) * size
        sample.size, sample.places = (
            layout[j, PARAMETERS],
            as_wholes(wholes) + layout[j, PLACES],
        )
        sample.slopes, sample.cross, sample.rates = own, own + size, own + 2 * size
        sample.noise_cross, sample.sums = (
            own + 3 * size,
            as_reals(vectors) + (2 + 2 * j) * size,
        )
    for row in range(len(bins)):
        place, reach = bins[row], neighbours.shape[1]
        b.count, scale, b.extra = data[0, place], data[1, place], data[2, place]
        b.sumw = b.prior = b.noise = 0.0
        b.filled, b.whole = 0, as_reals(rows) + row * (size + 2)
        for p in range(3 * size):
            at[p] = 0.0
        for j in range(sources):
            moments, nearby = (
                as_reals(numbers) + layout[j, MOMENTS],
                as_wholes(neighbours) + 2 * reach * place,
            )
            _read_sample(b, samples[j], moments, grid, place, nearby, reach, scale)
        if not b.filled:
            continue
        outer, pull = _factors(b, b.count, b.sumw, b.prior, b.noise)
        for p in range(size):
            b.whole[p] = outer * (b.slopes[p] + pull * b.noise_cross[p])
        b.trust = abs(b.sumw) / (abs(b.sumw) + b.noise) if b.noise > 0 else 1.0
        b.whole[size] = b.trust * max(b.sumw, 0.0) + (1 - b.trust) * b.count
        for j in range(sources):
            b.whole[size + 1] += samples[j].sumw2
            if layout[j, EVENTS] < 0:
                _add_histogram(b, samples[j])
            else:
                offsets, weights = (
                    as_wholes(wholes) + layout[j, OFFSETS],
                    as_reals(numbers) + layout[j, WEIGHTS],
                )
                _add_events(
                    b,
                    samples[j],
                    weights,
                    layout[j, EVENTS],
                    offsets[place],
                    offsets[place + 1],
                    scale,
                )
        _add_data(b)
        for p in range(size):
            vectors[0, p] += b.u[p]
            vectors[1, p] += b.whole[p] * (b.count - b.sumw)
    room[0] = 0.0  # Numba frees an array after its last use
