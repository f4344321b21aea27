"""The cost that gives every MC event its own gamma distribution."""

from finitemc.cost.base import BinnedCost
from finitemc.likelihoods.convolution import CONVOLUTION


class ConvolutionNLL(BinnedCost):
    """−ln L_G: each bin's expectation is a sum of independent gamma distributions.

    There is one per event of a `Reweighted` sample, and one per sample otherwise. See
    Glüsenkamp, Eur. Phys. J. Plus 133 (2018) 218. No weight may be negative.

    A bin with k data events and m gammas takes k × m steps. It refuses more than 10⁹
    steps in all, or k above 10⁵; `MeanBinnedNLL` is its close approximation.
    """

    _likelihood = CONVOLUTION
