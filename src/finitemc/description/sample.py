"""One process in one channel."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from finitemc.description.histogram import Histogram
from finitemc.description.modifiers.base import Modifier
from finitemc.description.modifiers.variation import Variation
from finitemc.description.morphing import CombineMorphing
from finitemc.description.parameters import Parameter


@dataclass(frozen=True, eq=False)
class Calculation:
    """A prediction that code computes from the parameters, such as reweighted events."""

    #: The public class that it comes from, for messages.
    kind: str
    #: The ``model.source.Source`` that computes it.
    source: Any


@dataclass(frozen=True, eq=False)
class Sample:
    """A nominal prediction, and the modifiers through which parameters change it.

    In bin i, with the parameters θ, a sample predicts

        sumw  = constant × Π factors(θ) × Π bin factors(i) × (nominal(i) + Σ shapes(i, θ))
        sumw2 = (constant × Π factors(θ) × Π bin factors(i))² × nominal sumw2(i)

    where each factor and each shape is the effect of a modifier. With ``morphing``, the sum
    in brackets follows Combine's rules: it is cropped at zero, and may be scaled to its total.
    """

    name: str
    nominal: Histogram | Calculation
    modifiers: tuple[Modifier, ...] = ()
    #: All its parameters. Those of its scale function or calculation must come first.
    parameters: Mapping[str, Parameter] = field(default_factory=dict)
    constant: float = 1.0
    #: Whether its total is known exactly, so that only its shape has MC noise.
    normalised: bool = False
    morphing: CombineMorphing | None = None

    @classmethod
    def calculated(cls, kind: str, source: Any) -> Self:
        """The sample that a source computes, without modifiers."""
        return cls(source.name, Calculation(kind, source), (), source.parameters)

    @property
    def histogram(self) -> Histogram:
        """The nominal histogram, for callers that know that the sample has one."""
        assert isinstance(self.nominal, Histogram)
        return self.nominal

    @property
    def variations(self) -> list[Variation]:
        """Its modifiers that have an up and a down histogram."""
        return [each for each in self.modifiers if isinstance(each, Variation)]
