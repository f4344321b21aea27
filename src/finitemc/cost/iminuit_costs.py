"""iminuit's cost classes, imported in a way that works without a writable cache folder."""

import importlib
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numba

from finitemc._arguments import wrong

__all__ = ["Constant", "Cost", "CostSum", "NormalConstraint", "flattened"]


def _import_costs() -> object:
    """Import ``iminuit.cost``, with Numba's cache turned off if it has nowhere to write."""
    try:
        return importlib.import_module("iminuit.cost")
    except RuntimeError as error:
        if "no locator available" not in str(error):
            raise
    njit = numba.njit
    numba.njit = lambda *args, **options: njit(*args, **{**options, "cache": False})
    try:
        return importlib.import_module("iminuit.cost")
    finally:
        numba.njit = njit


_import_costs()

from iminuit.cost import Constant, Cost, CostSum, NormalConstraint  # noqa: E402


def flattened(items: Sequence[Any]) -> list[Any]:
    """Return the single costs in nested sums and lists. A number other than 0 becomes a cost."""
    flat = []
    for item in items:
        if isinstance(item, Real):
            if item:
                flat.append(Constant(float(item)))
        elif isinstance(item, CostSum | list | tuple):
            flat += flattened(list(item))
        elif isinstance(item, Cost):
            flat.append(item)
        else:
            raise wrong("Each term of a sum", "a cost or a number", item)
    return flat
