"""NumPy's elementwise functions, in terms of the operations of a graph."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np


def clip(
    a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None
) -> Any:
    """Compute ``numpy.clip``, which has two names for each end."""
    for low in (a_min, min):
        if low is not None:
            a = np.maximum(a, low)
    for high in (a_max, max):
        if high is not None:
            a = np.minimum(a, high)
    return +a  # a new array, even if nothing was clipped


#: Once all operands are doubles, these functions can be written with other ones.
REWRITES: dict[str, Callable[..., Any]] = {
    "positive": lambda x: x,
    "fabs": abs,
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
    "float_power": lambda x, y: x**y,
    "exp2": lambda x: 2.0**x,
    "log2": lambda x: np.log(x) / math.log(2),
    "log10": lambda x: np.log(x) / math.log(10),
    "tan": lambda x: np.sin(x) / np.cos(x),
    "deg2rad": lambda x: x * (math.pi / 180),
    "radians": np.deg2rad,
    "greater": lambda x, y: np.less(y, x),
    "greater_equal": lambda x, y: np.less_equal(y, x),
    "logical_not": lambda x: np.equal(x, 0),
    "isnan": lambda x: np.not_equal(x, x),
    "isfinite": lambda x: abs(x) < math.inf,
    "clip": clip,
}
#: On truth values, these functions are logical operations.
ON_BOOLEANS = {
    "add": "logical_or",
    "multiply": "logical_and",
    "bitwise_or": "logical_or",
    "bitwise_and": "logical_and",
    "bitwise_xor": "logical_xor",
    "invert": "logical_not",
}
#: From the magnitudes of its operands, each rule gives the largest that an integer result can have.
MAGNITUDES: dict[str, Callable[[list[float]], float]] = {
    **dict.fromkeys(("add", "subtract"), sum),
    **dict.fromkeys(("negative", "positive", "absolute", "minimum", "maximum"), max),
    **dict.fromkeys(("where", "clip", "astype"), max),
    "multiply": math.prod,
}
