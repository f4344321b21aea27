"""Binned data with a model and a likelihood: what stands behind a cost."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from finitemc._typing import Floats
from finitemc.description.constraints import PoissonCount
from finitemc.engine.table import TemplateTable
from finitemc.likelihoods.base import Likelihood
from finitemc.likelihoods.lite import CONWAY, DEMBINSKI_ABDELMOTTELEB
from finitemc.likelihoods.native.nuisances import BinNuisances
from finitemc.likelihoods.poisson_counts import POISSON
from finitemc.model.channel import ChannelModel


@dataclass(frozen=True, eq=False, kw_only=True)
class Channel(ChannelModel):
    """One term of a fit.

    Toys treat the MC's noise in one of two ways; see ``resamples_mc``. As a
    rule they resample the MC. If the likelihood has nuisances of its own, as in a workspace or
    a datacard, they redraw the auxiliary data of those, and leave the MC as it is.
    """

    likelihood: Likelihood
    #: Whether it stands for a Poisson constraint, and not for the experiment's data.
    auxiliary: bool = False

    @cached_property
    def constant(self) -> float:
        """What the kernels leave out of −ln L. A batch of toys goes without."""
        return self.likelihood.constant(self) if self.draws is None else 0.0

    @cached_property
    def table(self) -> TemplateTable:
        """The templates and the data, laid out for the fused kernel."""
        self.refuse_negative_data()
        return TemplateTable(self, self.likelihood)

    @property
    def as_constraint(self) -> PoissonCount:
        """The constraint that an auxiliary channel stands for."""
        rate = self.description.samples[0].histogram.sumw[0]
        return PoissonCount(float(self.counts[0]), float(rate))

    @property
    def resamples_mc(self) -> bool:
        """Whether its toys have new MC."""
        return self.likelihood.nuisances is None

    def with_nuisances(self, nuisances: BinNuisances) -> Self:
        """The channel with other nuisances in its bins."""
        return self.but(likelihood=replace(self.likelihood, nuisances=nuisances))

    def expecting(self, x: Floats, fitted: bool) -> Self:
        """The channel on its own prediction at ``x``.

        If ``fitted``, that prediction has the MC's true rates at their best fit to the data.
        """
        if self.likelihood.nuisances is None:
            samples = self.conditioned(x) if fitted else self.samples
            return self.on_data(np.maximum(samples.total(x)[0], 0.0), samples)
        rates, nuisances = self.likelihood.nuisances.expecting(self, x, fitted)
        return self.on_data(np.maximum(rates, 0.0), self.samples).with_nuisances(
            nuisances
        )

    def event_counts(self, x: Floats) -> list[Floats]:
        """For each source, the mean numbers of the MC events that toys redraw."""
        if not self.resamples_mc:
            return [np.empty(0) for _ in self.samples.sources]
        return [source.event_counts(x[indices]) for source, indices in self.samples]

    def toy(self, index: int) -> Self:
        toy = super().toy(index)
        if self.likelihood.nuisances is None:
            return toy
        return toy.with_nuisances(self.likelihood.nuisances.toy(index))

    def resampling_mc(self) -> Self:
        """The channel with the closest likelihood whose toys have new MC."""
        return self if self.resamples_mc else self.but(likelihood=CONWAY)

    def saturating(self) -> Self:
        """The channel with the closest likelihood that has a value for a perfect model."""
        if self.likelihood.saturates:
            return self
        return self.but(likelihood=DEMBINSKI_ABDELMOTTELEB)

    def with_exact_mc(self, x: Floats) -> Self:
        """The channel as if its MC were exact, with each bin's rates at their best fit at ``x``."""
        if not self.likelihood.sees_mc_variance:
            return self
        likelihood = self.likelihood.with_exact_mc() or POISSON
        return self.but(likelihood=likelihood, samples=self.conditioned(x))
