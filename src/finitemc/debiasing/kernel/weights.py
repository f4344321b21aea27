"""The function g: how much a bin counts, by its own and its neighbours' MC."""

import math

from finitemc._jit.compilation import inline
from finitemc._jit.records import (
    Integers,
    Reals,
)
from finitemc.debiasing.kernel.records import Bin, Sample

# The neighbours lend a bin up to so many events, which keeps g smooth where it has few.
_PRIOR_EVENTS = 5.0


@inline
def smoothed(sample: Sample, sumw: float, sumw2: float) -> tuple[float, float]:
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
def factors(
    b: Bin, count: float, sumw: float, prior: float, noise: float
) -> tuple[float, float]:
    """The a and b of g."""
    rate = max(sumw, 0.0) + prior
    if not rate > 0:
        return 0.0, 0.0
    a = rate / (rate * (rate + b.extra) + max(count, 0.0) * noise)
    return a, a * (count - sumw) / (rate + noise + b.extra)


@inline
def read_sample(
    b: Bin,
    sample: Sample,
    moments: Reals,
    bins: int,
    at: int,
    nearby: Integers,
    reach: int,
    scale: float,
) -> None:
    """Fill in a source's record for the bin ``at``, and add it to the totals."""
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
    sample.prior, sample.noise = smoothed(sample, sample.sumw, sample.sumw2)
    for i in range(sample.size):
        if spread > 0:
            sample.rates[i] /= spread
        elif sample.sumw2 > 0:
            sample.rates[i] = sample.cross[i] / sample.sumw2
        sample.noise_cross[i] = sample.noise * sample.rates[i]
        b.slopes[sample.indices[i]] += sample.slopes[i]
        b.noise_cross[sample.indices[i]] += sample.noise_cross[i]
    b.sumw += sample.sumw
    b.prior += sample.prior
    b.noise += sample.noise
    b.filled += sample.sumw != 0 or sample.sumw2 > 0
