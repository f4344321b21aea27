"""How the MC might have come out otherwise."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from finitemc._typing import Bools, Floats, Ints
from finitemc.model.resampling_kernel import bisect_factors

# NumPy's Poisson generator ends at 9e18, and from here on nothing fluctuates visibly.
MOST_POISSON_EVENTS = 1e18
# The inverse of a smaller weight would overflow.
_LEAST_WEIGHT = 1e-300


class ResamplingUnits(NamedTuple):
    """Groups of MC events that count as equally weighted: single events, or bins."""

    bins: Ints
    sumw: Floats
    sumw2: Floats


def noisy_counts(sumw: Floats, sumw2: Floats) -> Floats:
    """The number of equally weighted events, sumw²/sumw2, in each unit (Bohm and Zech 2014).

    A unit without variance, or whose weights cancel exactly, gets zero: it stays as it is.
    """
    square = sumw * sumw
    noisy = square < MOST_POISSON_EVENTS * sumw2
    return np.divide(square, sumw2, out=np.zeros(len(sumw)), where=noisy)


def best_fit_factors(
    sources: Sequence[ResamplingUnits], counts: Floats, scale: Floats, used: Bools
) -> list[Floats]:
    """For each unit, the true rate of its events over the simulated one, given the data.

    These are Barlow and Beeston's nuisances: 1/(1 + w t) for the weight w, where each bin's
    t solves (1 − t) Σ sumw/(1 + w t) = k. ``scale`` makes weighted data a count. Bins that
    are not ``used``, or have no solution, keep factors of 1.
    """
    bins, sumw, sumw2 = (
        np.concatenate(column) for column in zip(*sources, strict=True)
    )
    weights = np.divide(sumw2, sumw, out=np.zeros(len(sumw)), where=sumw != 0)
    weights *= scale[bins]
    heaviest = np.zeros(len(counts))
    lightest = np.full(len(counts), -1.0)
    np.maximum.at(heaviest, bins, weights)
    np.minimum.at(lightest, bins, weights)
    solvable = used & (heaviest > 0) & (np.bincount(bins, sumw, len(counts)) > 0)
    # Between these poles all rates are positive. asinh spans any size of weight.
    low = np.arcsinh(
        -1 / np.where(solvable, np.maximum(heaviest, _LEAST_WEIGHT), np.inf)
    )
    high = np.where(solvable, np.arcsinh(-1 / lightest), 0.0)
    factors = np.empty(len(bins))
    bisect_factors(bins, sumw, weights, counts, np.array([low, high]), factors)
    ends = np.cumsum([len(units.bins) for units in sources])
    return np.split(factors, ends[:-1])
