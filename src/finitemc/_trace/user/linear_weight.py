"""A weight that is a sum of columns, each times one of a user's coefficients."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from finitemc._trace.user.arguments import PlainWeight
from finitemc._trace.user.user_function import UserFunction


class LinearWeight(UserFunction):
    """The user's function takes only parameters, and returns a coefficient for each column.

    Called with ``size`` columns, this gives their weighted sum. Without any, it gives the
    coefficients themselves.
    """

    def __init__(self, coefficients: Callable[..., Any], role: str, size: int) -> None:
        super().__init__(coefficients, role, 0, [()])
        self.takes_events = True
        _check(PlainWeight(self, [], ()).result(self.start), role, size)

    def _call(
        self, function: Callable[..., Any], values: Any, inputs: Sequence[Any]
    ) -> Any:
        coefficients = super()._call(function, values, ())
        if not inputs:
            return coefficients
        pairs = zip(coefficients, inputs, strict=True)
        first, *others = (coefficient * column for coefficient, column in pairs)
        return sum(others, first)


def _check(result: Any, role: str, size: int) -> None:
    try:
        array = np.asarray(result)
    except ValueError:  # entries of unequal shapes
        array = np.array(None)
    if array.dtype.kind == "c":
        raise TypeError(
            f"{role} returned complex numbers. Give the real and the imaginary part of an "
            "interference a template each."
        )
    if array.dtype.kind not in "buif" or array.ndim != 1:
        raise TypeError(
            f"{role} must return a list with one number for each template, as in "
            "lambda c=0.0: [1, c, c**2]."
        )
    if len(array) != size:
        raise ValueError(
            f"{role} returned {len(array)} numbers, but there are {size} templates. It must "
            "return one for each."
        )
