"""What an expression can do with each event's list."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from finitemc._typing import Ints
from finitemc.io.formula.values import EXACT, Value, compact, integers, unrounded


def _require_lists(value: Value, name: str) -> None:
    if not value.counts:
        raise TypeError(f"{name} needs a list per event, and got a single value")


def _per_list(ufunc: np.ufunc, data: NDArray[Any], lengths: Ints, empty: Any) -> Any:
    result, filled = np.full(len(lengths), empty, data.dtype), lengths > 0
    result[filled] = ufunc.reduceat(data, (np.cumsum(lengths) - lengths)[filled])
    return result


def _merged(value: Value) -> Value:
    """Each event's lists of lists as one list."""
    lengths = value.counts[-1]
    for outer in reversed(value.counts[:-1]):
        lengths = _per_list(np.add, lengths, outer, 0)
    return value._replace(counts=(lengths,))


def reduction(name: str, as_in_root: bool = False) -> Callable[[Value], Value]:
    """Over the innermost lists; or ``as_in_root``, over all of an event's numbers."""

    def reduce(value: Value) -> Value:
        _require_lists(value, name)
        value = _merged(value) if as_in_root else value
        lengths, outer = value.counts[-1], value.counts[:-1]
        if name == "len":
            return Value(lengths.astype(np.float64), "whole", outer)
        absent = np.any(value.absent) and _per_list(
            np.logical_or, value.absent, lengths, False
        )
        if name in ("any", "all"):
            ufunc: Any = np.logical_or if name == "any" else np.logical_and
            found = _per_list(ufunc, value.truth, lengths, name == "all")
            return Value(found, "truth", outer, absent)
        # ROOT gives 0 for an empty list, and vetoes such as Max$(pt) < 30 rely on it.
        empty = 0 if as_in_root or name == "sum" else math.nan
        if empty:
            absent = absent | (lengths == 0)
        ufunc = {"sum": np.add, "min": np.minimum, "max": np.maximum}[name]
        found = _per_list(ufunc, value.real, lengths, empty)
        if value.kind == "real":
            return Value(found, "real", outer, absent)
        if np.nansum(np.abs(value.real)) >= EXACT:
            exact = _per_list(ufunc, integers(value), lengths, 0)
            found = compact(np.where(np.isnan(found), math.nan, exact))
        return Value(found, "whole", outer, absent)

    return reduce


def element(value: Value, index: int) -> Value:
    """Each event's object at ``index``. If it has too few, that is NaN or an empty list."""
    _require_lists(value, f"[{index}]")
    lengths, *inner = value.counts
    present = lengths > (index if index >= 0 else -index - 1)
    chosen = (np.cumsum(lengths) + index - lengths * (index >= 0))[present]
    absent = np.broadcast_to(value.absent, value.data.shape)
    if not inner:
        if value.kind == "text":
            data = np.zeros(len(lengths), value.data.dtype)
            data[present] = value.data[chosen]
        else:
            large = value.data.dtype == object
            data = np.full(len(lengths), math.nan, object if large else float)
            data[present] = (unrounded(value) if large else value.data)[chosen]
        lacking = ~present
        lacking[present] = absent[chosen]
        return Value(data, value.kind, (), lacking)
    kept = np.zeros(len(inner[0]), bool)
    kept[chosen] = True
    counts = [np.zeros(len(lengths), np.int64)]
    counts[0][present], kept = inner[0][chosen], kept.repeat(inner[0])
    for level in inner[1:]:
        counts.append(level[kept])
        kept = kept.repeat(level)
    return Value(value.data[kept], value.kind, tuple(counts), absent[kept])
