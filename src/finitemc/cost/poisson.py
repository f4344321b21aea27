"""The cost that ignores the MC's noise."""

from finitemc.cost.base import BinnedCost
from finitemc.likelihoods.poisson_counts import POISSON


class PoissonBinnedNLL(BinnedCost):
    """−ln L of Poisson counts with the mean ``sumw``, the paper's L_AdHoc.

    It takes the MC as exact, so its intervals are too narrow unless ``sumw2`` is far
    below ``sumw`` in every bin.
    """

    _likelihood = POISSON
