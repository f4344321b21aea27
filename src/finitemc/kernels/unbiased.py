"""An estimating equation whose mean is zero at the truth, for any amount of MC.

For data k and MC events of weight w in one bin, and any function g of both,

    u = k g(k − 1, all events) − Σ w g(k, all but this event)

averages to zero, since both are Poisson processes (Mecke 1967). ``docs/coverage.md`` derives
the choice of g and the variance. A sample's noise enters g through the weights of the bins
nearby, so that g is nearly linear in the bin's own events. A histogram's bin can then stand
for events of equal size, whatever its weights really are.

Every g of a bin is a S + b X + e, where S is ∂sumw, X is half the derivative of the smoothed
sumw2, and e has entries only for one sample's parameters. So an event adds to a few
coefficients, and only a whole bin touches the matrices.
"""

import math

import numpy as np

from finitemc._typing import Floats, Ints
from finitemc.kernels.jit import helper, inline, kernel
from finitemc.kernels.structs import (
    Reals,
    Struct,
    Wholes,
    as_address,
    as_reals,
    as_wholes,
    cast_to,
    on_stack,
)
from finitemc.kernels.vectors import WIDTH, add_scaled, add_two, aligned, clear

#: A source's row in ``layout``: where its moments, its parameters' places, its events'
#: weights and their offsets begin, and how many parameters and events it has. Without events
#: the count is −1; with them, their multiplicities follow their weights and derivatives.
#: The last says whether its two sums are wanted.
MOMENTS, PLACES, WEIGHTS, OFFSETS, PARAMETERS, EVENTS, SUMMED = range(7)
#: The matrices: the equation's slope, its variance, and the slope if the MC were exact.
SLOPE, VARIANCE, NAIVE = range(3)

# The neighbours lend a bin up to so many events, which keeps g smooth where it has few.
_PRIOR_EVENTS = 5.0
# So few bins may well be unrelated, and are too few for a bias to add up.
_FEW_BINS = 10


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
    #: Whether a bin of small weights is believed, and not taken to lack a rare large one.
    apart: int
    #: Its parts of the totals of the same names.
    prior: float
    noise: float
    noise_cross: Reals
    #: Null, or Σ w g and Σ w² g over all its events.
    sums: Reals


class _Bin(Struct):
    """The present bin's totals, and where its results go."""

    size: int
    #: The length of its rows, and of those of its three matrices.
    stride: int
    count: float
    #: What one data event adds to the count.
    step: float
    sumw: float
    #: The yield that neighbours lend, a smooth stand-in for sumw2, and any further variance.
    prior: float
    noise: float
    extra: float
    #: How many sources have anything here.
    filled: int
    slopes: Reals
    noise_cross: Reals
    #: g for all events, and its a and b.
    whole: Reals
    a: float
    b: float
    #: For the event that is left out: its derivatives, and its e.
    event_slopes: Reals
    e: Reals
    #: u is u_s S + u_x X + u_e.
    u_s: float
    u_x: float
    u_e: Reals
    #: The slope is S slope_sᵀ + X slope_xᵀ.
    slope_s: Reals
    slope_x: Reals
    #: Half the variance is S (ss S + sx X + se)ᵀ + X (xx X + xe)ᵀ, if made symmetric.
    ss: float
    sx: float
    xx: float
    se: Reals
    xe: Reals
    #: The share of the data's variance that the prediction estimates, and not the count.
    trust: float
    matrices: Reals


_as_samples, _new_bin = cast_to(_Sample), on_stack(_Bin)
_SAMPLE_WORDS = _Sample.dtype.itemsize // 8


@inline
def _smoothed(sample: _Sample, sumw: float, sumw2: float) -> tuple[float, float]:
    """The prior and the noise of a sample with these sums."""
    if sumw2 <= 0:
        weight = sample.nearby_weight * (sumw == 0)
    elif sumw2 / 2 < sample.nearby_weight * abs(sumw) < 2 * sumw2:
        weight = sample.nearby_weight
    elif sample.nearby_weight == 0:
        return max(math.sqrt(sumw2) - abs(sumw), 0.0), sumw2
    else:
        # A bin with many events knows its own weight better than that.
        own, events = sumw2 / max(abs(sumw), 1e-300), sumw * sumw / sumw2
        leeway = 2 + 200 / max(events * events, 1e-20)
        weight = max(sample.nearby_weight, min(own, math.sqrt(sumw2)) / leeway)
        if sample.apart:
            weight = min(weight, own * leeway)
    return weight * sample.lent, weight * (abs(sumw) + weight * sample.lent)


@inline
def _factors(
    b: _Bin, count: float, sumw: float, prior: float, noise: float
) -> tuple[float, float]:
    """The a and b of g."""
    rate = max(sumw, 0.0) + prior
    if not rate > 0:
        return 0.0, 0.0
    a = rate / (rate * (rate + b.extra) + max(count, 0.0) * noise)
    return a, a * (count - sumw) / (rate + noise + b.extra)


@inline
def _add_variance(b: _Bin, factor: float, a: float, x: float) -> None:
    b.ss += factor * a * a / 2
    b.sx += factor * a * x
    b.xx += factor * x * x / 2


@helper
def _leave_out(
    b: _Bin, sample: _Sample, times: float, weight: float, least: float, last: bool
) -> None:
    """Add ``times`` events of this weight and of ``event_slopes``. No other is below ``least``."""
    size, e, own, places = b.size, b.e, b.event_slopes, sample.places
    sumw = sample.sumw - weight
    sumw2 = max(sample.sumw2 - weight * weight, least * abs(sumw))
    if last or sumw2 < 1e-12 * sample.sumw2:
        sumw, sumw2 = sumw * (abs(sumw) > 1e-9 * abs(weight)) * (not last), 0.0
    prior, noise = _smoothed(sample, sumw, sumw2)
    a, x = _factors(
        b,
        b.count,
        b.sumw - sample.sumw + sumw,
        b.prior - sample.prior + prior,
        max(b.noise - sample.noise + noise, 0.0),
    )
    if last and b.filled == 1:  # a bin without MC is not fitted
        a = x = 0.0
    first, second = times * weight, times * weight * weight
    plain = second + b.trust * first
    b.u_s -= first * a
    b.u_x -= first * x
    _add_variance(b, plain, a, x)
    _add_variance(b, -second, a - b.a, x - b.b)
    # The MC skews the test the other way, but threefold back through the variance's estimate.
    b.whole[size] += 2 * second * weight
    for i in range(sample.size):
        p, rate = places[i], sample.rates[i]
        if sample.nearby_weight == 0:
            rate = (sample.cross[i] - weight * own[i]) / sumw2 if sumw2 > 0 else 0.0
        e[i] = x * (noise * rate - sample.noise_cross[i]) - a * own[i]
        b.u_e[p] -= first * e[i]
        b.se[p] += (plain * a - second * (a - b.a)) * e[i]
        b.xe[p] += (plain * x - second * (x - b.b)) * e[i]
        b.slope_s[p] += times * a * own[i]
        b.slope_x[p] += times * x * own[i]
        for j in range(sample.size):
            b.matrices[(SLOPE * size + p) * b.stride + places[j]] += (
                times * e[i] * own[j]
            )
        for j in range(i + 1):
            share = b.trust * first / (1 + (i == j))
            b.matrices[(VARIANCE * size + p) * b.stride + places[j]] += (
                share * e[i] * e[j]
            )
    if as_address(sample.sums):
        for p in range(size):
            g = a * b.slopes[p] + x * b.noise_cross[p]
            sample.sums[p] += first * g
            sample.sums[size + p] += second * g
        for i in range(sample.size):
            sample.sums[places[i]] += first * e[i]
            sample.sums[size + places[i]] += second * e[i]


@inline
def _add_exact_slope(b: _Bin, place: int, slope: float) -> None:
    b.slope_s[place] += b.a * slope
    b.slope_x[place] += b.b * slope


@inline
def _add_histogram(b: _Bin, sample: _Sample) -> None:
    """A bin as events of one size and either sign. What they do not explain is exact."""
    sumw, sumw2 = sample.sumw, sample.sumw2
    for i in range(sample.size):
        _add_exact_slope(b, sample.places[i], sample.slopes[i])
    if not sumw2 > (1e-15 * sumw) ** 2:
        b.u_s -= sumw * b.a
        b.u_x -= sumw * b.b
        _add_variance(b, b.trust * sumw, b.a, b.b)
        return
    weight = sumw2 / abs(sumw) if sumw * sumw > sumw2 else math.sqrt(sumw2)
    events, net = sumw2 / weight**2, sumw / weight
    for sign in (1.0, -1.0):
        times = (events + sign * net) / 2
        if times > 1e-12 * events:
            # ∂ ln w follows from sumw, unless that cancels.
            factor = sign * weight / (sumw * sumw + 0.01 * sumw2)
            for i in range(sample.size):
                b.event_slopes[i] = factor * (
                    sample.slopes[i] * sumw + 0.01 * sample.cross[i]
                )
                _add_exact_slope(b, sample.places[i], -times * b.event_slopes[i])
            _leave_out(b, sample, times, sign * weight, weight, abs(net - sign) < 1e-9)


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
            sumw, sumw2 = abs(moments[other]), moments[bins + other]
            size += share * (sumw if sumw * sumw >= sumw2 else math.sqrt(sumw2))
            spread += share * sumw2
            for i in range(sample.size):
                sample.rates[i] += share * moments[(2 * i + 3) * bins + other] / 2
    sample.nearby_weight = sample.lent = 0.0
    if spread > 0:
        sample.nearby_weight = scale * spread / size
        sample.lent = min(size * size / (spread * shares), _PRIOR_EVENTS)
    sample.prior, sample.noise = _smoothed(sample, sample.sumw, sample.sumw2)
    for i in range(sample.size):
        if spread > 0:
            sample.rates[i] /= spread
        elif sample.sumw2 > 0:
            sample.rates[i] = sample.cross[i] / sample.sumw2
        sample.noise_cross[i] = sample.noise * sample.rates[i]
        b.slopes[sample.places[i]] += sample.slopes[i]
        b.noise_cross[sample.places[i]] += sample.noise_cross[i]
    b.sumw += sample.sumw
    b.prior += sample.prior
    b.noise += sample.noise
    b.filled += sample.sumw != 0 or sample.sumw2 > 0


@inline
def _finish(b: _Bin, vectors: Reals) -> None:
    """Add the data's part, and then the whole bin to the results."""
    size, k, slopes, cross = b.size, b.count, b.slopes, b.noise_cross
    a, x = _factors(b, k - b.step, b.sumw, b.prior, b.noise)
    _add_variance(b, (1 - b.trust) * k * b.step, a, x)
    _add_variance(b, -k * b.step, a - b.a, x - b.b)
    _add_variance(b, b.extra, b.a, b.b)
    for p in range(size):
        u = (b.u_s + k * a) * slopes[p] + (b.u_x + k * x) * cross[p] + b.u_e[p]
        plain = b.whole[p] * (k - b.sumw)
        vectors[p] += u
        vectors[size + p] += plain
        b.e[p] = plain - u  # whose square is the rest of the variance's second order
        b.se[p] += b.ss * slopes[p] + b.sx * cross[p]
        b.xe[p] += b.xx * cross[p]
    for p in range(size):
        s, c, rest = slopes[p], cross[p], b.e[p] / 2
        if s or c or rest:
            row, step = b.matrices + p * b.stride, size * b.stride
            add_two(row + SLOPE * step, s, b.slope_s, c, b.slope_x, b.stride)
            add_two(row + VARIANCE * step, s, b.se, c, b.xe, b.stride)
            add_scaled(row + VARIANCE * step, rest, b.e, b.stride)
            add_scaled(row + NAIVE * step, b.whole[p], slopes, b.stride)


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
    counts, that scale, any further variance, and the scaled weight of a data event.
    ``neighbours`` has each bin's neighbours with
    their shares. ``vectors`` gets the equation, what it would be for exact MC, and each
    source's two sums. ``rows`` gets g for each of ``bins``, the factor on g³ in the test's
    skewness, and sumw2.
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
        sample.size, sample.places = (
            layout[j, PARAMETERS],
            as_wholes(wholes) + layout[j, PLACES],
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
                as_wholes(neighbours) + 2 * reach * place,
            )
            _read_sample(b, samples[j], moments, grid, place, nearby, reach, scale)
        if not b.filled:
            continue
        b.a, b.b = _factors(b, b.count, b.sumw, b.prior, b.noise)
        for p in range(size):
            b.whole[p] = b.a * b.slopes[p] + b.b * b.noise_cross[p]
        b.trust = abs(b.sumw) / (abs(b.sumw) + b.noise) if b.noise > 0 else 1.0
        b.step, b.trust = data[3, place], b.trust * (data[3, place] == 1)
        b.whole[size] = b.trust * max(b.sumw, 0.0) + (1 - b.trust) * b.count * b.step**2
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
        _finish(b, as_reals(vectors))
    for i in range(3 * size):
        for q in range(size):
            matrices[i // size, i % size, q] += b.matrices[i * stride + q]
            if i // size == VARIANCE:
                matrices[VARIANCE, q, i % size] += b.matrices[i * stride + q]
    room[0] = 0.0  # Numba frees an array after its last use
