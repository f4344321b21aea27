"""A template whose modifiers a file spells out."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from finitemc._trace.bin_function import BinFunction
from finitemc._typing import Floats
from finitemc.binning.grid import Grid
from finitemc.description.parameters import Parameter
from finitemc.model.component import Component, Source
from finitemc.model.templates.shaped import ShapedSource, Shaping
from finitemc.model.templates.source import TemplateSource
from finitemc.model.templates.systematics import Factor


@dataclass(eq=False)
class ModifiedTemplate(Component):
    """sumw and sumw2, already on the data's bins, with their factors and shapes."""

    moments: Floats
    factors: list[Factor] = field(default_factory=list)
    #: By parameter, sumw at +1 and at −1.
    shapes: dict[str, ArrayLike] = field(default_factory=dict)
    parameters: dict[str, Parameter] = field(default_factory=dict)
    #: For the factor without a parameter. Its parameters come first in ``parameters``.
    function: BinFunction | None = None
    shaping: Shaping | None = None

    def at_start(self) -> Floats:
        """sumw and sumw2 at the start values."""
        start = np.array([each.initial for each in self.parameters.values()])
        return np.asarray(self._source("").evaluate(start)[0])

    def _bind(self, name: str, grid: Grid) -> Source:
        return self._source(name)

    def _source(self, name: str) -> Source:
        source = TemplateSource(
            name,
            self.moments,
            self.factors,
            self.shapes,
            self.parameters,
            self.function,
        )
        return source if self.shaping is None else ShapedSource.of(source, self.shaping)
