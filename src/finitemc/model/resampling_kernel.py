"""Barlow and Beeston's nuisances for weights of either sign, by bisection."""

import math

import numpy as np

from finitemc._jit.compilation import kernel
from finitemc._typing import Floats, Ints

_BISECTIONS = 50


@kernel
def bisect_factors(
    bins: Ints,
    sumw: Floats,
    weights: Floats,
    counts: Floats,
    ends: Floats,
    factors: Floats,
) -> None:
    """Write 1/(1 + w t) of each resampling unit, where (1 − t) Σ sumw/(1 + w t) is its bin's count.

    The two rows of ``ends`` bracket asinh(t) in each bin, and are overwritten.
    """
    t, rates = np.empty(len(counts)), np.empty(len(counts))
    for _ in range(_BISECTIONS):
        for b in range(len(counts)):
            t[b] = math.sinh((ends[0, b] + ends[1, b]) / 2)
            rates[b] = 0.0
        for i in range(len(bins)):
            factors[i] = 1 / (1 + weights[i] * t[bins[i]])
            rates[bins[i]] += sumw[i] * factors[i]
        for b in range(len(counts)):
            too_many = (1 - t[b]) * rates[b] > counts[b]
            ends[0 if too_many else 1, b] = (ends[0, b] + ends[1, b]) / 2
