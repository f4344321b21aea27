"""The contract that every modifier keeps.

A modifier holds what the user or a file stated. Its ``effects`` say what that does to a
sample, in the only three ways that the kernels know: a ``Factor``, a ``Shape`` or a ``PerBinFactor``.

A factor or a shape has a *response*: a plain function that Numba compiles, such as

    def response(theta: float, constants: Reals, out: Derivatives) -> None:
        out.value = 1 + constants[0] * theta
        out.first = constants[0]
        out.second = 0.0

The fit, its errors, toys and plots all call this one function.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Protocol

from finitemc._jit.records import Reals, Struct
from finitemc._typing import Floats
from finitemc.description.parameters import Parameter


class Derivatives(Struct):
    """A function's value, and its first and second derivatives by its parameter."""

    value: float
    first: float
    second: float


Response = Callable[[float, Reals, Derivatives], None]


class ScaleFunction(Protocol):
    """A function of parameters that returns one number."""

    @property
    def parameters(self) -> Mapping[str, Parameter]:
        """Its arguments, in order."""

    @property
    def monomial(self) -> tuple[float, tuple[int, ...]] | None:
        """If it is a constant times a product of its arguments: that, and their indices."""


class Factor(NamedTuple):
    """The response multiplies sumw in all bins, and its square multiplies sumw2."""

    response: Response
    #: A parameter's name, or a function whose result takes the place of θ.
    parameter: str | ScaleFunction
    constants: Sequence[float] = ()


class Shape(NamedTuple):
    """A change of sumw in each bin. It leaves sumw2 as it is.

    The response writes two weights, each with both derivatives, and the yields change by

        out[0].value × (up − down)/2 + out[1].value × ((up + down)/2 − nominal)

    The changes of a sample's shapes add up, and do not multiply. A shape that is to keep
    the sample's total must see to that itself.
    """

    response: Response
    parameter: str
    #: Two sets of yields, in the units of the nominal ones and before any factor.
    up: Floats
    down: Floats
    constants: Sequence[float] = ()
    #: The modifier whose histograms those are, if they are simulated and so may be noisy.
    origin: "Modifier | None" = None


class PerBinFactor(NamedTuple):
    """For each bin, the name of a parameter that multiplies it, or ``None``."""

    parameters: Sequence[str | None]


Effect = Factor | Shape | PerBinFactor


class Modifier(ABC):
    """One way in which parameters change a sample. Subclasses are frozen dataclasses."""

    __slots__ = ()

    @abstractmethod
    def effects(self, nominal: Floats) -> Sequence[Effect]:
        """What it does to a sample with these nominal yields.

        Their bins are numbered flat, with any flow bins that are kept. For reweighted events,
        they are the yields at the start values.
        """
