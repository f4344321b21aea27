"""Leaving out each of a bin's MC and data events in turn."""

import math

from finitemc._jit.compilation import helper, inline
from finitemc._jit.records import (
    Reals,
    as_address,
)
from finitemc._math.vectors import add_scaled, add_two
from finitemc.debiasing.kernel.records import NAIVE, SLOPE, VARIANCE, Bin, Sample
from finitemc.debiasing.kernel.weights import factors, smoothed

_FEW_EVENTS = 1.0


@inline
def _add_variance(b: Bin, factor: float, a: float, x: float) -> None:
    b.ss += factor * a * a / 2
    b.sx += factor * a * x
    b.xx += factor * x * x / 2


@helper
def _leave_out(
    b: Bin, sample: Sample, times: float, weight: float, least: float, last: bool
) -> None:
    """Add ``times`` events of this weight and of ``event_slopes``. No other is below ``least``."""
    size, e, own, indices = b.size, b.e, b.event_slopes, sample.indices
    sumw = sample.sumw - weight
    sumw2 = max(sample.sumw2 - weight * weight, least * abs(sumw))
    if last or sumw2 < 1e-12 * sample.sumw2:
        sumw, sumw2 = sumw * (abs(sumw) > 1e-9 * abs(weight)) * (not last), 0.0
    prior, noise = smoothed(sample, sumw, sumw2)
    a, x = factors(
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
        p, rate = indices[i], sample.rates[i]
        if sample.nearby_weight == 0:
            rate = (sample.cross[i] - weight * own[i]) / sumw2 if sumw2 > 0 else 0.0
        e[i] = x * (noise * rate - sample.noise_cross[i]) - a * own[i]
        b.u_e[p] -= first * e[i]
        b.se[p] += (plain * a - second * (a - b.a)) * e[i]
        b.xe[p] += (plain * x - second * (x - b.b)) * e[i]
        b.slope_s[p] += times * a * own[i]
        b.slope_x[p] += times * x * own[i]
        for j in range(sample.size):
            b.matrices[(SLOPE * size + p) * b.stride + indices[j]] += (
                times * e[i] * own[j]
            )
        for j in range(i + 1):
            share = b.trust * first / (1 + (i == j))
            b.matrices[(VARIANCE * size + p) * b.stride + indices[j]] += (
                share * e[i] * e[j]
            )
    if as_address(sample.sums):
        for p in range(size):
            g = a * b.slopes[p] + x * b.noise_cross[p]
            sample.sums[p] += first * g
            sample.sums[size + p] += second * g
        for i in range(sample.size):
            sample.sums[indices[i]] += first * e[i]
            sample.sums[size + indices[i]] += second * e[i]


@inline
def _add_exact_slope(b: Bin, place: int, slope: float) -> None:
    b.slope_s[place] += b.a * slope
    b.slope_x[place] += b.b * slope


@inline
def add_histogram(b: Bin, sample: Sample) -> None:
    """A bin as events of one size and either sign. What they do not explain is exact."""
    sumw, sumw2 = sample.sumw, sample.sumw2
    for i in range(sample.size):
        _add_exact_slope(b, sample.indices[i], sample.slopes[i])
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
            # ∂ ln w follows from sumw, unless that cancels or has few events. A change of
            # shape then moves events more than it weighs them, and counts as exact.
            factor = sign * weight / (sumw * sumw + _FEW_EVENTS * sumw2)
            for i in range(sample.size):
                b.event_slopes[i] = factor * (
                    sample.slopes[i] * sumw + _FEW_EVENTS * sample.cross[i]
                )
                _add_exact_slope(b, sample.indices[i], -times * b.event_slopes[i])
            _leave_out(b, sample, times, sign * weight, weight, abs(net - sign) < 1e-9)


@inline
def add_events(
    b: Bin,
    sample: Sample,
    weights: Reals,
    events: int,
    first: int,
    stop: int,
    scale: float,
) -> None:
    """The known events from ``first`` up to ``stop``, of ``events`` in all."""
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
def finish(b: Bin, vectors: Reals) -> None:
    """Add the data's part, and then the whole bin to the results."""
    size, k, slopes, cross = b.size, b.count, b.slopes, b.noise_cross
    a, x = factors(b, k - b.step, b.sumw, b.prior, b.noise)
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
