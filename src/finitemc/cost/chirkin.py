"""The cost that gives every MC event its own nuisance."""

from finitemc.cost.base import BinnedCost
from finitemc.likelihoods.chirkin import CHIRKIN


class ChirkinNLL(BinnedCost):
    """−ln L with one nuisance for each MC event, all solved inside the kernel.

    See Chirkin, arXiv:1304.0735. In a bin with k data events, the weights w count as
    w/(1 + ξw), where ξ solves k/(1 − ξ) = Σ w/(1 + ξw). No weight may be negative.

    A histogram's bin is sumw²/sumw2 equal events, so for templates this is `BarlowBeestonNLL`,
    except that a sample never contributes where it has no MC.
    """

    _likelihood = CHIRKIN
