"""From what users pass as ``model`` to the description of a channel."""

from typing import Any

from finitemc._typing import Floats
from finitemc.binning.contents import Contents, by_name
from finitemc.binning.grid import Grid
from finitemc.binning.layout import grid_for
from finitemc.description.analysis import ChannelDescription
from finitemc.model.component import DescribedModel
from finitemc.model.templates.template import as_component


class Components:
    """A model's components by name. A bare histogram counts as a template with a free scale."""

    def __init__(self, model: Any, data: Contents) -> None:
        self._data = data
        self._by_name = {
            name: as_component(part, f"sample {name!r}")
            for name, part in by_name(model, data.values.shape).items()
        }
        self._statistics = model.statistics if isinstance(model, DescribedModel) else ()

    def grid(self, flow: str) -> Grid:
        """The data's bins."""
        parts = self._by_name.values()
        histograms = [each for part in parts for each in part._histograms]
        observables = [part._observables for part in parts]
        return grid_for(self._data, histograms, flow, observables)

    def describe(self, grid: Grid, counts: Floats) -> ChannelDescription:
        """The channel in which they predict these counts."""
        samples = (each._describe(name, grid) for name, each in self._by_name.items())
        return ChannelDescription(grid, counts, tuple(samples), self._statistics)
