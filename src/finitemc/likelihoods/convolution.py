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
from finitemc.likelihoods.by_event import EventLikelihood, with_penalty
from finitemc.model.channel import ChannelModel

# Beyond these, one call takes seconds.
_MOST_STEPS = 1e9
_MOST_COUNTS = 1e5
# A running product outside this range moves into a logarithm, long before it could overflow.
_LEAST_PRODUCT, _MOST_PRODUCT = 1e-100, 1e100
# In events. A count this close to an integer differs from it only by rounding.
_INTEGER_TOLERANCE = 1e-9


@inline
def _recur(rate: Floats, q: Floats, h: Floats, ratios: Floats) -> float:
    """Fill ``ratios[n]`` with g[n + 1]/g[n], and return ln(g[k]/g[0])."""
    for j in range(len(h)):
        h[j] = 0.0
    log = 0.0
    product = 1.0
    inverse = 0.0
    for n in range(len(ratios)):
        total = FLOOR  # a tiny Poisson term keeps an empty model finite
        for j in range(len(h)):
            h[j] = 1 + q[j] * h[j] * inverse
            total = accumulate(total, rate[j] * h[j])
        ratios[n] = total / (n + 1)
        inverse = (n + 1) / total
        product *= ratios[n]
        if not _LEAST_PRODUCT < product < _MOST_PRODUCT:
            log += math.log(product)
            product = 1.0
    return log + math.log(product)


@inline
def _add_gradients(
    mu: Floats, q: Floats, ratios: Floats, share: float, sums: Floats, gradients: Floats
) -> None:
    """Add ``share`` × the derivatives of −ln(g[k]/g[0]) by each μ and w."""
    k = len(ratios)
    plain = sums[0]
    damped = sums[1]
    for j in range(len(q)):
        plain[j] = damped[j] = 0.0
    # By Horner's rule, ``plain`` sums q^(i − 2) g[k − i]/g[k − 1] over i ≥ 2.
    # ``damped`` is the same sum with each term divided by i.
    for i in range(k, 1, -1):
        back = 1 / ratios[k - i]
        inverse = 1 / i
        for j in range(len(q)):
            plain[j] = back * (1 + q[j] * plain[j])
            damped[j] = back * (inverse + q[j] * damped[j])
    last = share / ratios[k - 1] if k else 0.0
    for j in range(len(q)):
        p = 1 - q[j]
        gradients[0, j] -= last * p * (1 + q[j] * damped[j])
        gradients[1, j] -= last * mu[j] * p * p * (p * plain[j] - damped[j] - 1)


@kernel
def convolve(
    counts: Floats, offsets: Ints, sumw: Floats, weight: Floats, gradients: Floats
) -> float:
    """Return −ln L, with the arguments that ``EventLikelihood`` describes.

    For a count that is no integer, ln(k! L) is interpolated linearly, which is exact for Poisson.
    """
    result = 0.0
    differentiate = gradients.shape[1] > 0
    for i in range(len(counts)):
        k = counts[i]
        first, stop = offsets[i], offsets[i + 1]
        mu = sumw[first:stop]
        w = weight[first:stop]
        of_bin = gradients[:, first:stop]
        scratch = np.empty((5, len(mu)))
        rate = scratch[0]
        q = scratch[1]

        # Add −ln g[0], and find the coefficients of the recurrence.
        total = 0.0
        for j in range(len(mu)):
            scale = w[j] if mu[j] > 0 else 0.0
            log_over_w, second_order = log1p_terms(scale)
            rate[j] = max(mu[j], 0.0) / (1 + scale)
            q[j] = scale / (1 + scale)
            result += abs(mu[j]) * log_over_w
            total += mu[j]
            if differentiate:
                of_bin[0, j] = log_over_w
                of_bin[1, j] = mu[j] * (second_order - 1 / (1 + scale))

        # Add −ln(g[k]/g[0]), from the one or two integers next to k.
        below = int(k + _INTEGER_TOLERANCE)
        fraction = k - below if k - below > _INTEGER_TOLERANCE else 0.0
        above = below + 1 if fraction > 0 else below
        result += math.lgamma(below + fraction + 1)
        for n in range(below, above + 1):
            share = 1 - fraction if n == below else fraction
            ratios = np.empty(n)
            log_ratio = _recur(rate, q, scratch[2], ratios)
            result -= share * (log_ratio + math.lgamma(n + 1.0))
            if differentiate:
                _add_gradients(mu, q, ratios, share, scratch[3:], of_bin)

        if differentiate:
            for j in range(len(mu)):
                if mu[j] < 0:
                    of_bin[0, j] = -1.0
                    of_bin[1, j] = 0.0
        result = with_penalty(result, k, total, gradients, first, stop)
    return result


class _Convolution(EventLikelihood):
    kernel = staticmethod(convolve)

    def constant(self, channel: ChannelModel) -> float:
        return 0.0

    def refuse_large(self, counts: Floats, sizes: Ints) -> None:
        steps = counts @ sizes
        largest = counts.max(initial=0)
        if steps > _MOST_STEPS or largest > _MOST_COUNTS:
            raise ValueError(
                f"ConvolutionNLL would take {steps:.3g} steps a call (data × MC events, summed "
                f"over bins), with up to {largest:.6g} data events a bin. The most it takes are "
                f"{_MOST_STEPS:.0e} and {_MOST_COUNTS:.0e}. Use MeanBinnedNLL, which is close to it."
            )


CONVOLUTION = _Convolution(None, None, saturates=False, fits_asimov=False)
