"""What all modifiers with an up and a down histogram share."""

from dataclasses import dataclass, field

from finitemc._typing import Floats
from finitemc.description.histogram import Histogram
from finitemc.description.modifiers.base import Modifier, Shape
from finitemc.description.variation_noise import StatedNoise


@dataclass(frozen=True, eq=False, slots=True)
class Variation(Modifier):
    """The sample's histogram at θ = +1 and at θ = −1, with errors if the input had them."""

    parameter: str
    up: Histogram
    down: Histogram
    #: It changes no likelihood. Debiasing, its warning and toys read it.
    noise: StatedNoise = field(default="estimate", kw_only=True)

    def total_ratios(self, nominal: Floats) -> tuple[float, float]:
        """The totals of ``up`` and of ``down`` over the nominal one. Empty samples give 1."""
        total = float(nominal.sum())
        if total == 0:
            return 1.0, 1.0
        return float(self.up.sumw.sum()) / total, float(self.down.sumw.sum()) / total

    def shapes(self, nominal: Floats) -> tuple[Floats, Floats]:
        """The yields at θ = +1 and at θ = −1, before any factor that comes with them."""
        (shape,) = (each for each in self.effects(nominal) if isinstance(each, Shape))
        return shape.up, shape.down
