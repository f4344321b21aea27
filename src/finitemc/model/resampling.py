"""How the MC might have come out otherwise."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from finitemc._typing import Bools, Floats, Ints
from finitemc.model.resampling_kernel import bisect_factors

# NumPy's Poisson generator ends at 9e18, and from here on nothing fluctuates visibly.
_MOST_EVENTS = 1e18


class ResamplingUnits(NamedTuple):
    """Groups of MC events that count as equally weighted: single events, or bins."""

    bins: Ints
    sumw: Floats
    sumw2: Floats


def noisy_counts(sumw: Floats, sumw2: Floats) -> Floats:
    """Each lump as sumw²/sumw2 events of equal weight (Bohm and Zech 2014).

    One without variance, or whose weights cancel exactly, gets zero: it stays as it is.
    """
    square = sumw * sumw
    noisy = square < _MOST_EVENTS * sumw2
    return np.divide(square, sumw2, out=np.zeros(len(sumw)), where=noisy)


def best_fit_factors(
    sources: Sequence[ResamplingUnits], counts: Floats, scale: Floats, used: Bools
) -> list[Floats]:
    """Per lump, the true rate of its events over the simulated one, given the data.

    These are Barlow and Beeston's nuisances: 1/(1 + w t) for the weight w, where each bin's
    t solves (1 − t) Σ sumw/(1 + w t) = k. ``scale`` makes weighted data a count. Bins that
    are not ``used``, or have no solution, keep factors of 1.
    """
    bins, sumw, sumw2 = (
        np.concatenate(column) for column in zip(*sources, strict=True)
    )
    weights = (
        np.divide(sumw2, sumw, out=np.zeros(len(sumw)), where=sumw != 0) * scale[bins]
    )
    heaviest, lightest = np.zeros(len(counts)), np.full(len(counts), -1.0)
    np.maximum.at(heaviest, bins, weights)
    np.minimum.at(lightest, bins, weights)
    solvable = used & (heaviest > 0) & (np.bincount(bins, sumw, len(counts)) > 0)
    # Between these poles all rates are positive. asinh spans any size of weight.
    low = np.arcsinh(-1 / np.where(solvable, np.maximum(heaviest, 1e-300), np.inf))
    high = np.where(solvable, np.arcsinh(-1 / lightest), 0.0)
    factors = np.empty(len(bins))
    bisect_factors(bins, sumw, weights, counts, np.array([low, high]), factors)
    return np.split(
        factors,
        np.cumsum([len(resampling_units.bins) for resampling_units in sources])[:-1],
    )
