"""Factors in each bin that are parameters of the fit."""

from collections.abc import Sequence
from dataclasses import dataclass

from finitemc._typing import Floats
from finitemc.description.modifiers.base import Effect, Modifier, PerBinFactor
from finitemc.description.statistics import BinFactors


@dataclass(frozen=True, eq=False)
class BinParameters(Modifier):
    """A shapefactor, or a staterror or shapesys that the likelihood cannot solve for."""

    factors: BinFactors

    def effects(self, nominal: Floats) -> Sequence[Effect]:
        return (PerBinFactor(self.factors.parameter_names()),)
