"""The cost that gives every MC event its own nuisance."""

import numpy as np

from finitemc._math.stirling import poisson_floors
from finitemc.binning.moments import effective_counts
from finitemc.cost.base import BinnedCost
from finitemc.cost.by_event import EventForm
from finitemc.engine.channel import Channel
from finitemc.likelihoods.chirkin import chirkin


class _ChirkinForm(EventForm):
    def constant(self, channel: Channel) -> float:
        """As in Barlow and Beeston's, a histogram's counts have their Poisson normalisation."""
        total, model = super().constant(channel), channel.model
        for source, index in zip(model.sources, model.indices, strict=True):
            if source.counts is None:
                events = effective_counts(*source.unscaled(model.start[index]))[
                    channel.bins
                ]
                total += float(poisson_floors(events[np.isfinite(events)]).sum())
        return total

    kernel = staticmethod(chirkin)


class ChirkinNLL(BinnedCost):
    """−ln L with one nuisance for each MC event, all solved inside the kernel.

    See Chirkin, arXiv:1304.0735. In a bin with k data events, the weights w count as
    w/(1 + ξw), where ξ solves k/(1 − ξ) = Σ w/(1 + ξw). No weight may be negative.

    A histogram's bin is sumw²/sumw2 equal events, so for templates this is `BarlowBeestonNLL`,
    except that a sample never contributes where it has no MC.
    """

    _likelihood = _ChirkinForm(None)
