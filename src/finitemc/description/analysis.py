"""Channels, and the whole analysis that they make up."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from finitemc._typing import Bools, Floats
from finitemc.binning.grid import Grid
from finitemc.description.modifiers.bin_parameters import BinParameters
from finitemc.description.parameters import Parameter, merge
from finitemc.description.sample import Sample
from finitemc.description.statistics import BinFactors, Statistics


@dataclass(frozen=True, eq=False)
class ChannelDescription:
    """Observed counts, and the samples that predict them."""

    grid: Grid
    counts: Floats
    samples: tuple[Sample, ...]
    #: The nuisances that stand for the MC's noise in HistFactory's or Combine's likelihood.
    statistics: tuple[Statistics, ...] = ()
    #: The bins that a mask leaves out, or ``None``.
    masked: Bools | None = None
    #: True if the likelihood reads sumw2 in place of the nuisances in ``statistics``.
    uses_sumw2: bool = False
    #: The name of the cost if no file format has its likelihood, for the writers' warning.
    other_likelihood: str | None = None

    @property
    def solved_factors(self) -> list[BinFactors]:
        """The factors in its bins that the likelihood solves for."""
        return [each for each in self.statistics if isinstance(each, BinFactors)]

    @property
    def factors_as_parameters(self) -> list[BinFactors]:
        """The factors in its bins that are parameters of the fit, each once."""
        modifiers = (each for sample in self.samples for each in sample.modifiers)
        factors = (
            each.factors for each in modifiers if isinstance(each, BinParameters)
        )
        return list(dict.fromkeys(factors))


@dataclass(frozen=True, eq=False)
class Description:
    """All that a workspace or a datacard says."""

    channels: Mapping[str, ChannelDescription]
    #: Each has the constraint that acts on it.
    parameters: Mapping[str, Parameter]
    #: The parameter of interest.
    poi: str | None = None
    #: Named groups of parameters.
    groups: Mapping[str, tuple[str, ...]] = field(default_factory=dict)


def parameters_of(channels: Mapping[str, ChannelDescription]) -> dict[str, Parameter]:
    """The parameters that the samples of these channels declare."""
    samples = (sample for channel in channels.values() for sample in channel.samples)
    return merge(sample.parameters for sample in samples)
