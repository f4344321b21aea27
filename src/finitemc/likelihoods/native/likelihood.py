"""The likelihood that a workspace or a datacard means, and HistFactory's on any components."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from finitemc._messages import warn
from finitemc._typing import Floats, Ints
from finitemc.description.histogram import Histogram
from finitemc.description.statistics import (
    HIGHEST_FACTOR,
    LOWEST_FACTOR,
    BinFactors,
    Statistics,
)
from finitemc.likelihoods.base import Likelihood, PerSampleLikelihood
from finitemc.likelihoods.blocks import NUISANCE_VARIANCE
from finitemc.likelihoods.native import kernel
from finitemc.likelihoods.native.nuisances import BinNuisances
from finitemc.likelihoods.poisson_counts import POISSON
from finitemc.model.channel import ChannelModel


@dataclass(frozen=True, eq=False)
class Native(PerSampleLikelihood):
    """Poisson's likelihood in units of χ², with the nuisances that the channel describes."""

    def statistics(self, channel: ChannelModel) -> Sequence[Statistics]:
        """What the nuisances are made from."""
        return channel.description.statistics

    def for_channel(self, channel: ChannelModel) -> Likelihood:
        nuisances = BinNuisances.of(self.statistics(channel), channel)
        if not nuisances.group_of:
            return replace(POISSON, errordef=1.0, nuisances=nuisances)
        adds = (nuisances.rules[..., kernel.KIND] == kernel.ADDED).any()
        return replace(self, nuisances=nuisances, reads_sumw2=bool(adds))

    def groups(self, channel: ChannelModel) -> Ints:
        assert self.nuisances is not None
        return self.nuisances.members(channel.model)

    def kernel_options(self, channel: ChannelModel) -> Floats:
        assert self.nuisances is not None
        return (
            self.nuisances.options(channel.bins) if len(channel.bins) else np.zeros(1)
        )


@dataclass(frozen=True, eq=False)
class HistFactory(Native):
    """The same with one staterror, which all samples with MC errors share."""

    poisson: bool = False

    def statistics(self, channel: ChannelModel) -> Sequence[Statistics]:
        model = channel.samples
        triples = zip(
            model.sources, model.unscaled(), model.each(model.start), strict=True
        )
        at_start = {
            source.name: moments[0]
            for source, unscaled, moments in triples
            if unscaled[1].any() or source.counts is not None
        }
        if not at_start:
            return []
        errors = {name: np.sqrt(moments[1]) for name, moments in at_start.items()}
        sumw = np.sum([moments[0] for moments in at_start.values()], axis=0)
        factors = BinFactors.of_errors("", "staterror", errors, sumw, self.poisson)
        stored = {
            sample.name: np.sqrt(sample.nominal.moments[1])
            for sample in channel.description.samples
            if sample.name in errors and isinstance(sample.nominal, Histogram)
        }
        factors = replace(factors, errors=errors | stored)
        if channel.empty != "pseudo_event":
            return [factors]
        # A pseudo-event is one event, so its relative error is the default of 1.
        may_get_one = ~model.occupied
        low = np.where(may_get_one, LOWEST_FACTOR, factors.low)
        high = np.where(may_get_one, HIGHEST_FACTOR, factors.high)
        return [replace(factors, low=low, high=high)]

    def for_channel(self, channel: ChannelModel) -> Likelihood:
        likelihood = super().for_channel(channel)
        assert likelihood.nuisances is not None
        for factors in likelihood.nuisances.statistics:
            assert isinstance(factors, BinFactors)
            _warn_of_exact_bins(channel, factors)
        return likelihood


def _warn_of_exact_bins(channel: ChannelModel, factors: BinFactors) -> None:
    """Warn where the start values leave MC without a relative error, and so without a factor."""
    model = channel.samples
    sumw2 = np.sum([moments[1] for moments in model.unscaled()], axis=0)
    lost = (sumw2 > 0) & ~factors.free
    if lost.any():
        warn(
            "At the start values, the samples with MC errors have no positive yield in "
            f"{channel.grid.list_bins(lost, model.total(model.start)[0])}. {channel.title} takes "
            "their relative errors from there, so it treats their MC as exact in these bins. "
            "Start their scales above zero, or merge bins."
        )


_SETTINGS: dict[str, Any] = {
    "errordef": 1.0,
    "includes_shapes": True,
    "variance_row": NUISANCE_VARIANCE,
}
NATIVE = Native(kernel.value, kernel.gradient, **_SETTINGS)
HISTFACTORY = HistFactory(kernel.value, kernel.gradient, **_SETTINGS)
