"""The "lite" Barlow–Beeston costs, with one nuisance per bin."""

from finitemc.cost.base import BinnedCost
from finitemc.likelihoods.lite import CONWAY, DEMBINSKI_ABDELMOTTELEB


class ConwayChi2(BinnedCost):
    """The Poisson deviance, with a Gaussian-constrained factor on each bin's total.

    This is iminuit's ``method="jsc"``, and what Combine's ``autoMCStats`` does in a
    bin with many MC events. See Conway, PHYSTAT 2011, arXiv:1103.0354.
    """

    _likelihood = CONWAY


class DembinskiAbdelmottelebChi2(BinnedCost):
    """The Poisson deviance, with a Poisson-constrained factor on each bin's total.

    This is iminuit's ``method="da"``. See Dembinski and Abdelmotteleb, Eur. Phys. J. C 82
    (2022) 1043.
    """

    _likelihood = DEMBINSKI_ABDELMOTTELEB
