"""A parameter, or a function of parameters, that multiplies a sample."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from finitemc._jit.records import Reals
from finitemc._typing import Floats
from finitemc.description.modifiers.base import (
    Derivatives,
    Effect,
    Factor,
    Modifier,
    ScaleFunction,
)


def proportional(theta: float, constants: Reals, out: Derivatives) -> None:
    """The factor is the parameter itself."""
    out.value = theta
    out.first = 1.0
    out.second = 0.0


@dataclass(frozen=True, slots=True)
class NormFactor(Modifier):
    """A template's scale, HistFactory's normfactor and lumi, or Combine's rateParam and gmN."""

    parameter: str

    def effects(self, nominal: Floats) -> Sequence[Effect]:
        return (Factor(proportional, self.parameter),)


@dataclass(frozen=True, eq=False)
class FunctionFactor(Modifier):
    """A scale that a function computes. A sample can have one."""

    function: ScaleFunction

    def effects(self, nominal: Floats) -> Sequence[Effect]:
        return (Factor(proportional, self.function),)


class RateFormula(NamedTuple):
    """A formula as a datacard spells it. Its arguments are parameters or other formulas."""

    text: str
    arguments: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class FormulaFactor(FunctionFactor):
    """A scale function that is the product of some of a datacard's formulas."""

    #: The names of the formulas in the product.
    names: tuple[str, ...]
    #: By name, those and all that they use. Each comes after its arguments.
    formulas: Mapping[str, RateFormula]
