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
        if self.changes_total(nominal):
            factors = (ratio**self.strength for ratio in self.total_ratios(nominal))
            effects.append(log_normal_factor(self.parameter, *factors))
        up, down = self._without_change_of_total(nominal)
        if self.morphing.logarithmic:
            # The kernel undoes the logarithm after it has interpolated.
            up = nominal * (1 + _log_ratio(up, nominal))
            down = nominal * (1 + _log_ratio(down, nominal))
        constants = vertical_constants(self.strength, self.morphing.smooth_range)
        return [*effects, Shape(vertical, self.parameter, up, down, constants, self)]

    def shapes(self, nominal: Floats) -> tuple[Floats, Floats]:
        up, down = self._without_change_of_total(nominal)
        return self._at_strength(up, nominal), self._at_strength(down, nominal)

    def _without_change_of_total(self, nominal: Floats) -> tuple[Floats, Floats]:
        if not self.morphing.splits_norm:
            return self.up.sumw, self.down.sumw
        up_ratio, down_ratio = self.total_ratios(nominal)
        return self.up.sumw / up_ratio, self.down.sumw / down_ratio

    def _at_strength(self, varied: Floats, nominal: Floats) -> Floats:
        """The yields at 1σ, which are those of ``varied`` if the entry is 1."""
        if not self.morphing.logarithmic:
            return varied + (self.strength - 1) * (varied - nominal)
        yields = nominal * np.exp(self.strength * _log_ratio(varied, nominal))
        return np.asarray(yields * (nominal.sum() / yields.sum()))


def _log_ratio(varied: Floats, nominal: Floats) -> Floats:
    """ln(varied/nominal), or zero where either is not positive."""
    positive = (varied > 0) & (nominal > 0)
    ratio = np.divide(varied, nominal, out=np.ones(len(nominal)), where=positive)
    return np.asarray(np.log(ratio))
