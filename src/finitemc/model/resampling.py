"""Fluctuations of weighted bins."""

import numpy as np

from finitemc._typing import Floats

# NumPy's Poisson generator ends at 9e18, and from here on nothing fluctuates visibly.
_MOST_EVENTS = 1e18


def scaled_poisson(sumw: Floats, sumw2: Floats, rng: np.random.Generator) -> Floats:
    """Per bin, the factor by which another production changes ``sumw`` and ``sumw2``.

    The bin is redrawn as sumw²/sumw2 events of equal weight (Bohm and Zech 2014). Bins
    without variance, or whose weights cancel exactly, keep a factor of 1.
    """
    square = sumw * sumw
    noisy = (square < _MOST_EVENTS * sumw2) & (square > 0)
    factors = np.ones(sumw.shape)
    events = square[noisy] / sumw2[noisy]
    factors[noisy] = rng.poisson(events) / events
    return factors
