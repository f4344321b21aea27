"""A template whose modifiers a file spells out."""

from dataclasses import dataclass, field

from numpy.typing import ArrayLike

from finitemc._typing import Floats
from finitemc.binning.grid import Grid
from finitemc.model.component import Component, Source
from finitemc.model.parameters import Parameter
from finitemc.model.systematics import Factor
from finitemc.model.template_source import TemplateSource


@dataclass(eq=False)
class ModifiedTemplate(Component):
    """sumw and sumw2, already on the data's bins, with their factors and shapes."""

    moments: Floats
    factors: list[Factor] = field(default_factory=list)
    #: By parameter, sumw at +1 and at −1.
    shapes: dict[str, ArrayLike] = field(default_factory=dict)
    parameters: dict[str, Parameter] = field(default_factory=dict)

    def _bind(self, name: str, grid: Grid) -> Source:
        return TemplateSource(
            name, self.moments, self.factors, self.shapes, self.parameters
        )
