"""L_G: a Poisson count whose mean is a sum of independent gammas.

A term with the mean μ and the scale w has the generating function (1 + w − w z)^(−μ/w).
With q = w/(1 + w), the probabilities g[n] of the sum obey

    (n + 1) g[n + 1] = Σ μ/(1 + w) h[n],    h[n] = g[n] + q h[n − 1] for each term.

That is one geometric convolution per term, O(km) in all, on positive numbers only. It is
run on h/g and on ratios of successive g, so nothing underflows.
"""

import math

import numpy as np

from finitemc._jit.compilation import inline, kernel
from finitemc._jit.intrinsics import accumulate
from finitemc._math.logarithm import log1p_terms
from finitemc._typing import Floats, Ints
from finitemc.likelihoods.blocks import FLOOR
from finitemc.likelihoods.by_event import EventLikelihood
from finitemc.model.channel import ChannelModel

# Beyond these, one call takes seconds.
_MOST_STEPS = 1e9
_MOST_COUNTS = 1e5


@inline
def _recur(rate: Floats, q: Floats, h: Floats, ratios: Floats) -> float:
    """Fill ``ratios[n]`` with g[n + 1]/g[n], and return ln(g[k]/g[0])."""
    for j in range(len(h)):
        h[j] = 0.0
    log, product, inverse = 0.0, 1.0, 0.0
    for n in range(len(ratios)):
        total = FLOOR  # a trace of a Poisson term keeps an empty model finite
        for j in range(len(h)):
            h[j] = 1 + q[j] * h[j] * inverse
            total = accumulate(total, rate[j] * h[j])
        ratios[n], inverse = total / (n + 1), (n + 1) / total
        product *= ratios[n]
        if not 1e-100 < product < 1e100:
            log, product = log + math.log(product), 1.0
    return log + math.log(product)


@inline
def _add_slopes(
    mu: Floats, q: Floats, ratios: Floats, share: float, sums: Floats, slopes: Floats
) -> None:
    """Add ``share`` × the derivatives of −ln(g[k]/g[0]) by each μ and w."""
    k, plain, damped = len(ratios), sums[0], sums[1]
    for j in range(len(q)):
        plain[j] = damped[j] = 0.0
    # Horner's rule for the sums over i ≥ 2 of q^(i − 2) g[k − i]/g[k − 1], and that over i.
    for i in range(k, 1, -1):
        back, inverse = 1 / ratios[k - i], 1 / i
        for j in range(len(q)):
            plain[j] = back * (1 + q[j] * plain[j])
            damped[j] = back * (inverse + q[j] * damped[j])
    last = share / ratios[k - 1] if k else 0.0
    for j in range(len(q)):
        p = 1 - q[j]
        slopes[0, j] -= last * p * (1 + q[j] * damped[j])
        slopes[1, j] -= last * mu[j] * p * p * (p * plain[j] - damped[j] - 1)


@kernel
def convolve(
    counts: Floats, offsets: Ints, sumw: Floats, weight: Floats, slopes: Floats
) -> float:
    """−ln L of bins whose terms are ``offsets[i]:offsets[i + 1]``.

    ``slopes`` is empty, or zeros of shape (2, terms) for the derivatives by μ and w. A term
    with a negative μ is left out and adds |μ|, so that the cost keeps rising. For a count
    that is not whole, ln(k! L) is interpolated linearly, which is exact for Poisson.
    """
    result, differentiate = 0.0, slopes.shape[1] > 0
    for i in range(len(counts)):
        first, stop, k = offsets[i], offsets[i + 1], counts[i]
        mu, w, by = sumw[first:stop], weight[first:stop], slopes[:, first:stop]
        work = np.empty((5, len(mu)))
        rate, q = work[0], work[1]
        total = 0.0
        for j in range(len(mu)):
            scale = w[j] if mu[j] > 0 else 0.0
            log_over_w, bend = log1p_terms(scale)
            rate[j], q[j] = max(mu[j], 0.0) / (1 + scale), scale / (1 + scale)
            result += abs(mu[j]) * log_over_w
            total += mu[j]
            if differentiate:
                by[0, j], by[1, j] = log_over_w, mu[j] * (bend - 1 / (1 + scale))
        whole = int(k + 1e-9)
        above = k - whole if k - whole > 1e-9 else 0.0
        result += math.lgamma(whole + above + 1)
        for n in range(whole, whole + 1 + (above > 0)):
            share, ratios = 1 - above if n == whole else above, np.empty(n)
            result -= share * (_recur(rate, q, work[2], ratios) + math.lgamma(n + 1.0))
            if differentiate:
                _add_slopes(mu, q, ratios, share, work[3:], by)
        if total < FLOOR:
            result += 3 * k * math.log(2 - total / FLOOR)
        for j in range(len(mu) if differentiate else 0):
            if mu[j] < 0:
                by[0, j], by[1, j] = -1.0, 0.0
            if total < FLOOR:
                by[0, j] -= 3 * k / (2 * FLOOR - total)
    return result


class _Convolution(EventLikelihood):
    def constant(self, channel: ChannelModel) -> float:
        return 0.0

    kernel = staticmethod(convolve)

    def refuse_large(self, counts: Floats, sizes: Ints) -> None:
        steps, largest = counts @ sizes, counts.max(initial=0)
        if steps > _MOST_STEPS or largest > _MOST_COUNTS:
            raise ValueError(
                f"ConvolutionNLL would take {steps:.3g} steps a call (data × MC events, summed "
                f"over bins), with up to {largest:.6g} data events a bin. Its limits are "
                f"{_MOST_STEPS:.0e} and {_MOST_COUNTS:.0e}. Use MeanBinnedNLL, which is close to it."
            )


CONVOLUTION = _Convolution(None, None, saturates=False, fits_asimov=False)
