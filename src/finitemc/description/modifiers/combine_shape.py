"""Combine's uncertainty of a sample's shape."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from finitemc._typing import Floats
from finitemc.description.modifiers.base import Effect, Shape
from finitemc.description.modifiers.interpolation import vertical, vertical_constants
from finitemc.description.modifiers.log_normal import log_normal_factor
from finitemc.description.modifiers.variation import Variation
from finitemc.description.morphing import CombineMorphing

#: Combine drops a variation's relative change of the total if both sides are below this.
LEAST_NORM_CHANGE = 1e-3


@dataclass(frozen=True, eq=False, slots=True)
class CombineShape(Variation):
    """One entry of a ``shape`` or ``shapeN`` line."""

    #: The entry itself, which multiplies θ.
    strength: float
    #: The rules of its sample.
    morphing: CombineMorphing

    def changes_total(self, nominal: Floats) -> bool:
        """Whether Combine gives it a log-normal factor."""
        changes = (abs(ratio - 1) for ratio in self.total_ratios(nominal))
        return self.morphing.splits_norm and max(changes) >= LEAST_NORM_CHANGE

    def effects(self, nominal: Floats) -> Sequence[Effect]:
        effects: list[Effect] = []
        up, down = self.up.sumw, self.down.sumw
        if self.morphing.splits_norm:
            ratios = self.total_ratios(nominal)
            up, down = up / ratios[0], down / ratios[1]
            if self.changes_total(nominal):
                factors = (ratio**self.strength for ratio in ratios)
                effects.append(log_normal_factor(self.parameter, *factors))
        if self.morphing.logarithmic:
            up, down = _logarithmic(up, nominal), _logarithmic(down, nominal)
        constants = vertical_constants(self.strength, self.morphing.smooth_range)
        return [*effects, Shape(vertical, self.parameter, up, down, constants)]


def _logarithmic(varied: Floats, nominal: Floats) -> Floats:
    """nominal × (1 + ln(varied/nominal)), which the kernel undoes after interpolating."""
    positive = (varied > 0) & (nominal > 0)
    ratio = np.divide(varied, nominal, out=np.ones(len(nominal)), where=positive)
    return np.asarray(nominal * (1 + np.log(ratio)))
