"""The function g, which weights a bin according to its own MC and its neighbours'."""

import math

from finitemc._jit.compilation import inline
from finitemc._jit.records import Integers, Reals
from finitemc.debiasing.kernel.records import BinTotals, SampleInBin

# The neighbours lend a bin up to so many events, which keeps g smooth where it has few.
_PRIOR_EVENTS = 5.0
# The neighbours' weight is used as it is while it is within this factor of the bin's own.
_LEEWAY = 2
# A bin of n effective events, which knows its own weight poorly, allows this/n² more.
_LEEWAY_OF_ONE_EVENT = 200
# Floors on |sumw| and on n², which only keep a division finite where weights cancel.
_LEAST_SUMW = 1e-300
_LEAST_SQUARED_EVENTS = 1e-20


@inline
def smoothed(sample: SampleInBin, sumw: float, sumw2: float) -> tuple[float, float]:
    """Return the prior yield and the smoothed sumw2 of a sample that has these sums."""
    if sumw2 <= 0:
        weight = sample.nearby_weight if sumw == 0 else 0.0
    elif sumw2 / _LEEWAY < sample.nearby_weight * abs(sumw) < _LEEWAY * sumw2:
        weight = sample.nearby_weight
    elif sample.nearby_weight == 0:
        return max(math.sqrt(sumw2) - abs(sumw), 0.0), sumw2
    else:
        # A bin with many events knows its own weight better than its neighbours do.
        own = sumw2 / max(abs(sumw), _LEAST_SUMW)
        events = sumw * sumw / sumw2
        leeway = _LEEWAY + _LEEWAY_OF_ONE_EVENT / max(
            events * events, _LEAST_SQUARED_EVENTS
        )
        weight = max(sample.nearby_weight, min(own, math.sqrt(sumw2)) / leeway)
        if sample.unrelated_bins:
            weight = min(weight, own * leeway)
    return weight * sample.lent, weight * (abs(sumw) + weight * sample.lent)


@inline
def factors(
    bin_: BinTotals, count: float, sumw: float, prior: float, noise: float
) -> tuple[float, float]:
    """Return the coefficients a and b in g = a S + b X, for a bin with these totals."""
    rate = max(sumw, 0.0) + prior
    if not rate > 0:
        return 0.0, 0.0
    a = rate / (rate * (rate + bin_.extra) + max(count, 0.0) * noise)
    return a, a * (count - sumw) / (rate + noise + bin_.extra)


@inline
def _cap_noise(bin_: BinTotals, sample: SampleInBin) -> None:
    """Make a sample whose error exceeds its yield one event, and the rest a plain variance.

    Events of either sign would say that its true rate may be far below zero. Over many bins that
    averages out. In a few, it lets systematics explain any data by inflating the sample.
    """
    share = sample.sumw**2 / sample.sumw2
    excess = (1 - share) * sample.sumw2
    bin_.extra += excess
    bin_.g[bin_.size + 1] += excess
    sample.sumw2 *= share
    for i in range(sample.size):
        sample.cross[i] *= share


@inline
def read_sample(
    bin_: BinTotals,
    sample: SampleInBin,
    moments: Reals,
    bins: int,
    at: int,
    nearby: Integers,
    reach: int,
    scale: float,
) -> None:
    """Fill in a sample's record for the bin with index ``at``, and add it to the totals.

    ``moments`` has rows of length ``bins``: sumw and sumw2, and then their derivatives by
    each parameter in turn. ``nearby`` has ``reach`` pairs of a neighbour and its share.
    """
    sample.sumw = scale * moments[at]
    sample.sumw2 = scale * scale * moments[bins + at]
    nearby_sumw = nearby_sumw2 = shares = 0.0
    for i in range(sample.size):
        sample.d_sumw[i] = scale * moments[2 * (1 + i) * bins + at]
        sample.cross[i] = scale * scale * moments[(2 * i + 3) * bins + at] / 2
        sample.d_log_weight[i] = 0.0
    for n in range(reach):
        other, share = nearby[2 * n], nearby[2 * n + 1]
        shares += share
        if share and moments[bins + other] > 0:
            sumw, sumw2 = abs(moments[other]), moments[bins + other]
            # Where weights cancel, the neighbour counts as one event.
            nearby_sumw += share * (sumw if sumw * sumw >= sumw2 else math.sqrt(sumw2))
            nearby_sumw2 += share * sumw2
            for i in range(sample.size):
                sample.d_log_weight[i] += (
                    share * moments[(2 * i + 3) * bins + other] / 2
                )
    if sample.caps_noise and sample.sumw2 > sample.sumw**2:
        _cap_noise(bin_, sample)
    sample.nearby_weight = sample.lent = 0.0
    if nearby_sumw2 > 0:
        sample.nearby_weight = scale * nearby_sumw2 / nearby_sumw
        events_per_bin = nearby_sumw * nearby_sumw / (nearby_sumw2 * shares)
        sample.lent = min(events_per_bin, _PRIOR_EVENTS)
    sample.prior, sample.noise = smoothed(sample, sample.sumw, sample.sumw2)
    for i in range(sample.size):
        if nearby_sumw2 > 0:
            sample.d_log_weight[i] /= nearby_sumw2
        elif sample.sumw2 > 0:
            sample.d_log_weight[i] = sample.cross[i] / sample.sumw2
        sample.noise_cross[i] = sample.noise * sample.d_log_weight[i]
        bin_.d_sumw[sample.indices[i]] += sample.d_sumw[i]
        bin_.noise_cross[sample.indices[i]] += sample.noise_cross[i]
    bin_.sumw += sample.sumw
    bin_.prior += sample.prior
    bin_.noise += sample.noise
    if sample.sumw != 0 or sample.sumw2 > 0:
        bin_.filled += 1
