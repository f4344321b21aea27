"""The parameters' values that a cost is called with."""

from collections.abc import Collection
from typing import Any

import numpy as np

from finitemc._arguments import named_values, numbers
from finitemc._typing import Floats


def parameter_vector(args: Any, names: Collection[str]) -> Floats:
    """Return the values as one array. They may be given one by one, as an array, or by name."""
    if type(args) is tuple and len(args) == 1 and type(args[0]) is not float:
        args = args[0]
    if type(args) not in (tuple, np.ndarray):
        named = named_values(args)
        if named is not None:
            if missing := [name for name in names if name not in named]:
                raise ValueError(f"No values are given for the parameters {missing}.")
            args = [named[name] for name in names]
    x: Floats = numbers("The parameters' values", args).ravel()
    if len(x) != len(names):
        raise ValueError(
            f"Got {len(x)} values for the {len(names)} parameters "
            f"{list(names)}. Pass one value for each, in that order."
        )
    return x


def nan_or_raise(values: Any, error: ValueError) -> float:
    """Return NaN if any value is NaN, and otherwise raise the model's ``error``.

    A minimiser that has diverged passes NaN, which is no fault of the model.
    """
    if np.isnan(values).any():
        return np.nan
    raise error
