"""The cost that gives every MC event its own gamma distribution."""

from finitemc._typing import Floats, Ints
from finitemc.cost.base import BinnedCost
from finitemc.cost.by_event import EventForm
from finitemc.engine.channel import Channel
from finitemc.likelihoods.convolution import convolve

_MOST_STEPS = 1e9
_MOST_COUNTS = 1e5


class _ConvolutionForm(EventForm):
    def constant(self, channel: Channel) -> float:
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


class ConvolutionNLL(BinnedCost):
    """−ln L_G: each bin's expectation is a sum of independent gamma distributions.

    There is one per event of a `Reweighted` sample, and one per sample otherwise. See
    Glüsenkamp, Eur. Phys. J. Plus 133 (2018) 218. No weight may be negative.

    A bin with k data events and m gammas takes k × m steps. It refuses more than 10⁹
    steps in all, or k above 10⁵; `MeanBinnedNLL` is its close approximation.
    """

    _likelihood = _ConvolutionForm(None, saturates=False, fits_asimov=False)
