"""The parts of a model, as the user states them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace

from finitemc.binning.contents import Contents
from finitemc.binning.grid import Grid
from finitemc.description.analysis import ChannelDescription
from finitemc.description.sample import Sample


class Component(ABC):
    """A sample before it has a name, and before it has met the data's bins.

    Its subclasses are public, so what only finitemc needs is kept under private names.
    """

    #: The histograms behind it, and the columns that it bins in. Data without axes go by them.
    _histograms: Sequence[Contents] = ()
    _observables: Sequence[str] = ()

    @abstractmethod
    def _describe(self, name: str, grid: Grid) -> Sample:
        """The sample that it is on the data's bins."""


class DescribedSample(Component):
    """A sample that a file has described already."""

    def __init__(self, sample: Sample) -> None:
        self._sample = sample

    def _describe(self, name: str, grid: Grid) -> Sample:
        is_renamed = name != self._sample.name
        return replace(self._sample, name=name) if is_renamed else self._sample


class DescribedModel(dict[str, Component]):
    """The samples of a described channel, in the form that every cost takes as ``model``."""

    def __init__(self, channel: ChannelDescription) -> None:
        super().__init__({each.name: DescribedSample(each) for each in channel.samples})
        self.statistics = channel.statistics
