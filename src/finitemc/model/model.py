"""The sum of sources, over their shared parameters."""

import functools
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from finitemc._typing import Bools, Floats
from finitemc.binning.contents import Contents, by_name
from finitemc.binning.grid import Grid
from finitemc.binning.layout import grid_for
from finitemc.description.parameters import merge
from finitemc.model.component import Source
from finitemc.model.resampling import best_fit_factors
from finitemc.model.templates.template import as_component


class Components:
    """What users pass as ``model``, with bare histograms as free templates."""

    def __init__(self, model: Any, data: Contents) -> None:
        self._data = data
        self._by_name = {
            name: as_component(part, f"sample {name!r}")
            for name, part in by_name(model, data.values.shape).items()
        }

    def grid(self, flow: str) -> Grid:
        """The data's bins."""
        parts = self._by_name.values()
        histograms = [each for part in parts for each in part._histograms]
        observables = [part._observables for part in parts]
        return grid_for(self._data, histograms, flow, observables)

    def bind(self, grid: Grid) -> "Model":
        """Lay all of them out on the data's bins."""
        return Model([each._bind(name, grid) for name, each in self._by_name.items()])


class Model:
    """Sources, and where each finds its parameters in the full vector ``x``."""

    def __init__(self, sources: Sequence[Source]) -> None:
        self.sources = list(sources)
        self.parameters = merge(source.parameters for source in sources)
        place = {name: index for index, name in enumerate(self.parameters)}
        self.indices = [
            np.array([place[name] for name in source.parameters], np.int64)
            for source in sources
        ]

    @property
    def start(self) -> Floats:
        """The start values."""
        return np.array([each.initial for each in self.parameters.values()], np.float64)

    @property
    def occupied(self) -> Bools:
        """The bins where any source has MC."""
        return functools.reduce(
            np.logical_or, [source.occupied for source in self.sources]
        )

    def with_sources(self, sources: Sequence[Source]) -> Self:
        """The model with each source replaced by one of the same structure."""
        other = object.__new__(type(self))
        other.__dict__ = {**self.__dict__, "sources": list(sources)}
        return other

    def conditioned(
        self, x: Floats, counts: Floats, scale: Floats, used: Bools
    ) -> Self:
        """The model with each bin's MC rates at their best fit to the data."""
        pairs = zip(self.sources, self.indices, strict=True)
        resampling_units = [
            source.resampling_units(x[index]) for source, index in pairs
        ]
        if not any(each.sumw2.any() for each in resampling_units):
            return self
        factors = best_fit_factors(resampling_units, counts, scale, used)
        return self.with_sources(
            [s.repeated(f) for s, f in zip(self.sources, factors, strict=True)]
        )

    def each(self, x: Floats, derivatives: bool = False) -> list[Floats]:
        """The result of each source's ``evaluate``."""
        pairs = zip(self.sources, self.indices, strict=True)
        return [source.evaluate(x[index], derivatives) for source, index in pairs]

    def total(self, x: Floats) -> Floats:
        """``sumw`` and ``sumw2`` of all sources, with shape (2, bins)."""
        first, *rest = self.each(x)
        total: Floats = sum((moments[0] for moments in rest), first[0].copy())
        return total
