"""What a Minuit object holds, in plain values."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from finitemc._typing import Bools, Floats

_ParameterRow = tuple[str, float, float, float, float, bool]


class MinuitFunction(NamedTuple):
    """The function that a Minuit object minimises, and how Minuit calls it."""

    cost: Any
    #: A function; or ``None`` for the cost's own gradient, if any; or ``False`` for none.
    gradient: Any = None
    takes_array: bool = False
    #: If ``errordef`` is ``None``, both of these are taken from the cost.
    errordef: float | None = None
    precision: float | None = None
    #: These are for Minuit's own methods, and have its defaults. No fit of finitemc reads them.
    strategy: int = 1
    tol: float | None = None


class MinuitParameters(NamedTuple):
    """The parameters of a Minuit object."""

    names: tuple[str, ...]
    values: Floats
    errors: Floats
    #: A row of lower bounds and a row of upper bounds.
    bounds: Floats
    free: Bools

    def rows(self) -> Iterator[_ParameterRow]:
        """Iterate over the name, value, error, lower bound, upper bound and freedom of each."""
        low, high = self.bounds.tolist()
        return zip(
            self.names,
            self.values.tolist(),
            self.errors.tolist(),
            low,
            high,
            self.free.tolist(),
            strict=True,
        )


class Verdict(NamedTuple):
    """What a Minuit object is to report about its minimum, in the cost's own units."""

    value: float
    #: The covariance of all parameters, or ``None`` if there is none.
    covariance: Floats | None
    valid: bool
    accurate: bool
    edm: float
    calls: int
    algorithm: str
    seconds: float
