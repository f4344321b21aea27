"""Leaving out each of a bin's MC and data events in turn."""

import math

from finitemc._jit.compilation import helper, inline
from finitemc._jit.records import Reals, as_address
from finitemc._math.vectors import add_scaled, add_two
from finitemc.debiasing.kernel.records import (
    JACOBIAN,
    NAIVE,
    VARIANCE,
    BinTotals,
    SampleInBin,
)
from finitemc.debiasing.kernel.weights import factors, smoothed

#: With fewer effective events than about this, sumw says little about a single event's ∂w.
_FEW_EVENTS = 1.0
#: What remains of sumw2 without an event is rounding error below this fraction of sumw2.
_SUMW2_ROUNDING = 1e-12
#: What remains of sumw, or of a count, is rounding error below this fraction of one event.
_EVENT_ROUNDING = 1e-9
#: A bin whose relative MC error is below this is exact in double precision.
_EXACT_ERROR = 1e-15
#: Events of one sign are skipped below this fraction of a bin's, which is rounding error.
_NEGLIGIBLE_FRACTION = 1e-12


@inline
def _add_variance(bin_: BinTotals, factor: float, a: float, b: float) -> None:
    """Add factor × g gᵀ to the variance, for g = a S + b X."""
    bin_.ss += factor * a * a / 2
    bin_.sx += factor * a * b
    bin_.xx += factor * b * b / 2


@helper
def _leave_out(
    bin_: BinTotals,
    sample: SampleInBin,
    times: float,
    weight: float,
    least: float,
    last: bool,
) -> None:
    """Add the terms of ``times`` equal MC events, each with the g of the bin without it.

    The gradient of their ``weight`` is in ``bin_.d_weight``. No other event of the sample
    weighs less than ``least``, and ``last`` is true if the sample has no other in this bin.
    """
    size = bin_.size
    e = bin_.e
    d_weight = bin_.d_weight
    indices = sample.indices

    # Find a and b for the bin without one such event.
    sumw = sample.sumw - weight
    sumw2 = max(sample.sumw2 - weight * weight, least * abs(sumw))
    if last or sumw2 < _SUMW2_ROUNDING * sample.sumw2:
        sumw2 = 0.0
        if last or abs(sumw) <= _EVENT_ROUNDING * abs(weight):
            sumw = 0.0
    prior, noise = smoothed(sample, sumw, sumw2)
    a, b = factors(
        bin_,
        bin_.count,
        bin_.sumw - sample.sumw + sumw,
        bin_.prior - sample.prior + prior,
        max(bin_.noise - sample.noise + noise, 0.0),
    )
    if last and bin_.filled == 1:  # a bin without MC is not fitted
        a = b = 0.0

    # Add the terms along S and X.
    first = times * weight  # these events' Σ w
    second = times * weight * weight  # and their Σ w²
    plain = second + bin_.trust * first  # their variance in the MC and the data
    bin_.u_s -= first * a
    bin_.u_x -= first * b
    _add_variance(bin_, plain, a, b)
    _add_variance(bin_, -second, a - bin_.a, b - bin_.b)
    # The MC adds −Σ w³ to the skewness directly, and 3 Σ w³ through the estimated variance.
    bin_.g[size] += 2 * second * weight

    # Add the terms in e, which has only this sample's parameters.
    for i in range(sample.size):
        p = indices[i]
        d_log_weight = sample.d_log_weight[i]
        if sample.nearby_weight == 0:
            cross = sample.cross[i] - weight * d_weight[i]
            d_log_weight = cross / sumw2 if sumw2 > 0 else 0.0
        e[i] = b * (noise * d_log_weight - sample.noise_cross[i]) - a * d_weight[i]
        bin_.u_e[p] -= first * e[i]
        bin_.se[p] += (plain * a - second * (a - bin_.a)) * e[i]
        bin_.xe[p] += (plain * b - second * (b - bin_.b)) * e[i]
        bin_.jacobian_s[p] += times * a * d_weight[i]
        bin_.jacobian_x[p] += times * b * d_weight[i]
        jacobian = bin_.matrices + (JACOBIAN * size + p) * bin_.stride
        for j in range(sample.size):
            jacobian[indices[j]] += times * e[i] * d_weight[j]
        variance = bin_.matrices + (VARIANCE * size + p) * bin_.stride
        for j in range(i + 1):
            # The diagonal is halved, since the transpose is added later.
            share = bin_.trust * first / (2 if i == j else 1)
            variance[indices[j]] += share * e[i] * e[j]

    if as_address(sample.correction):
        for p in range(size):
            change = (bin_.a - a) * bin_.d_sumw[p] + (bin_.b - b) * bin_.noise_cross[p]
            sample.correction[p] += first * change
        for i in range(sample.size):
            sample.correction[indices[i]] -= first * e[i]

    if as_address(sample.sums):
        for p in range(size):
            g = a * bin_.d_sumw[p] + b * bin_.noise_cross[p]
            sample.sums[p] += first * g
            sample.sums[size + p] += second * g
        for i in range(sample.size):
            sample.sums[indices[i]] += first * e[i]
            sample.sums[size + indices[i]] += second * e[i]


@inline
def _add_exact_derivative(bin_: BinTotals, index: int, derivative: float) -> None:
    """Add to the Jacobian a part of the derivative of sumw that has no MC noise."""
    bin_.jacobian_s[index] += bin_.a * derivative
    bin_.jacobian_x[index] += bin_.b * derivative


@inline
def add_histogram(bin_: BinTotals, sample: SampleInBin) -> None:
    """Add a histogram's bin, as events of one size and either sign with its sumw and sumw2.

    Whatever part of the gradient of sumw those events do not explain counts as exact.
    """
    sumw, sumw2 = sample.sumw, sample.sumw2
    for i in range(sample.size):
        _add_exact_derivative(bin_, sample.indices[i], sample.d_sumw[i])
    if not sumw2 > (_EXACT_ERROR * sumw) ** 2:
        bin_.u_s -= sumw * bin_.a
        bin_.u_x -= sumw * bin_.b
        _add_variance(bin_, bin_.trust * sumw, bin_.a, bin_.b)
        return
    weight = sumw2 / abs(sumw) if sumw * sumw > sumw2 else math.sqrt(sumw2)
    events = sumw2 / weight**2
    net = sumw / weight  # positive events minus negative ones
    for sign in (1.0, -1.0):
        times = (events + sign * net) / 2
        if times > _NEGLIGIBLE_FRACTION * events:
            # ∂ ln w follows from sumw, unless that cancels or has few events. A change of
            # shape then moves events rather than reweights them, and counts as exact.
            factor = sign * weight / (sumw * sumw + _FEW_EVENTS * sumw2)
            for i in range(sample.size):
                bin_.d_weight[i] = factor * (
                    sample.d_sumw[i] * sumw + _FEW_EVENTS * sample.cross[i]
                )
                _add_exact_derivative(
                    bin_, sample.indices[i], -times * bin_.d_weight[i]
                )
            last = abs(net - sign) < _EVENT_ROUNDING
            _leave_out(bin_, sample, times, sign * weight, weight, last)


@inline
def add_events(
    bin_: BinTotals,
    sample: SampleInBin,
    weights: Reals,
    events: int,
    first: int,
    stop: int,
    scale: float,
) -> None:
    """Add a sample's events from ``first`` up to ``stop``, which are those in this bin.

    ``weights`` has rows of length ``events``: the weights, their derivative by each
    parameter, and how many times each event occurs.
    """
    times = weights + (1 + sample.size) * events
    present = 0.0
    for event in range(first, stop):
        if weights[event] != 0:
            present += times[event]
    for event in range(first, stop):
        if times[event] > 0:
            for i in range(sample.size):
                bin_.d_weight[i] = scale * weights[(1 + i) * events + event]
            last = weights[event] != 0 and present < 1 + _EVENT_ROUNDING
            _leave_out(bin_, sample, times[event], scale * weights[event], 0.0, last)


@inline
def finish(bin_: BinTotals, vectors: Reals) -> None:
    """Add the term that leaves out a data event, and add the finished bin to the results."""
    size = bin_.size
    k = bin_.count
    d_sumw = bin_.d_sumw
    cross = bin_.noise_cross
    a, b = factors(bin_, k - bin_.step, bin_.sumw, bin_.prior, bin_.noise)
    _add_variance(bin_, (1 - bin_.trust) * k * bin_.step, a, b)
    _add_variance(bin_, -k * bin_.step, a - bin_.a, b - bin_.b)
    _add_variance(bin_, bin_.extra, bin_.a, bin_.b)
    for p in range(size):
        u = (bin_.u_s + k * a) * d_sumw[p] + (bin_.u_x + k * b) * cross[p] + bin_.u_e[p]
        naive = bin_.g[p] * (k - bin_.sumw)
        vectors[p] += u
        vectors[size + p] += naive
        # The square of this completes the variance's second order. The row e is free by now.
        bin_.e[p] = naive - u
        bin_.se[p] += bin_.ss * d_sumw[p] + bin_.sx * cross[p]
        bin_.xe[p] += bin_.xx * cross[p]
    for p in range(size):
        s, x = d_sumw[p], cross[p]
        rest = bin_.e[p] / 2
        if s or x or rest:
            row = bin_.matrices + p * bin_.stride
            step = size * bin_.stride
            add_two(
                row + JACOBIAN * step,
                s,
                bin_.jacobian_s,
                x,
                bin_.jacobian_x,
                bin_.stride,
            )
            add_two(row + VARIANCE * step, s, bin_.se, x, bin_.xe, bin_.stride)
            add_scaled(row + VARIANCE * step, rest, bin_.e, bin_.stride)
            add_scaled(row + NAIVE * step, bin_.g[p], d_sumw, bin_.stride)
