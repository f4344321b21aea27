"""What an expression can do with each event's list."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from finitemc._typing import Bools, Ints
from finitemc.io.formula.values import EXACT, Value, compact, integers, unrounded


def _require_lists(value: Value, name: str) -> None:
    if not value.counts:
        raise TypeError(f"{name} needs a list per event, and got a single value")


def _per_list(ufunc: np.ufunc, data: NDArray[Any], lengths: Ints, empty: Any) -> Any:
    """Reduce each list with a ufunc. An empty list gives ``empty``."""
    result = np.full(len(lengths), empty, data.dtype)
    filled = lengths > 0
    result[filled] = ufunc.reduceat(data, (np.cumsum(lengths) - lengths)[filled])
    return result


def _merged(value: Value) -> Value:
    """Join each event's lists of lists into one list."""
    lengths = value.counts[-1]
    for outer in reversed(value.counts[:-1]):
        lengths = _per_list(np.add, lengths, outer, 0)
    return value._replace(counts=(lengths,))


def reduction(name: str, as_in_root: bool = False) -> Callable[[Value], Value]:
    """Return the function ``len``, ``any``, ``all``, ``sum``, ``min`` or ``max``.

    It reduces the innermost lists, or with ``as_in_root`` all of an event's numbers.
    """

    def reduce(value: Value) -> Value:
        _require_lists(value, name)
        value = _merged(value) if as_in_root else value
        lengths, outer = value.counts[-1], value.counts[:-1]
        if name == "len":
            return Value(lengths.astype(np.float64), "integer", outer)
        absent: Any = False
        if np.any(value.absent):
            absent = _per_list(np.logical_or, value.absent, lengths, False)
        if name in ("any", "all"):
            ufunc: Any = np.logical_or if name == "any" else np.logical_and
            found = _per_list(ufunc, value.truth, lengths, name == "all")
            return Value(found, "truth", outer, absent)
        # ROOT gives 0 for an empty list, and vetoes such as Max$(pt) < 30 rely on it.
        empty = 0 if as_in_root or name == "sum" else math.nan
        if math.isnan(empty):
            absent = absent | (lengths == 0)
        ufunc = {"sum": np.add, "min": np.minimum, "max": np.maximum}[name]
        found = _per_list(ufunc, value.real, lengths, empty)
        if value.kind == "real":
            return Value(found, "real", outer, absent)
        if np.nansum(np.abs(value.real)) >= EXACT:
            exact = _per_list(ufunc, integers(value), lengths, 0)
            found = compact(np.where(np.isnan(found), math.nan, exact))
        return Value(found, "integer", outer, absent)

    return reduce


def element(value: Value, index: int) -> Value:
    """Return each event's object at ``index``. Where there is none, that is NaN or empty."""
    _require_lists(value, f"[{index}]")
    lengths, *inner = value.counts
    ends = np.cumsum(lengths)
    if index >= 0:
        present = lengths > index
        chosen = (ends - lengths + index)[present]
    else:
        present = lengths >= -index
        chosen = (ends + index)[present]
    if inner:
        return _chosen_lists(value, present, chosen)
    return _chosen_values(value, present, chosen)


def _chosen_values(value: Value, present: Bools, chosen: Ints) -> Value:
    """Give the events that are ``present`` the values at the flat indices ``chosen``."""
    if value.kind == "text":
        data = np.zeros(len(present), value.data.dtype)
        data[present] = value.data[chosen]
    else:
        large = value.data.dtype == object
        data = np.full(len(present), math.nan, object if large else float)
        data[present] = (unrounded(value) if large else value.data)[chosen]
    absent = ~present
    absent[present] = np.broadcast_to(value.absent, value.data.shape)[chosen]
    return Value(data, value.kind, (), absent)


def _chosen_lists(value: Value, present: Bools, chosen: Ints) -> Value:
    """Give the events that are ``present`` the inner lists at the flat indices ``chosen``."""
    _, lengths, *deeper = value.counts
    counts = [np.zeros(len(present), np.int64)]
    counts[0][present] = lengths[chosen]
    kept = np.zeros(len(lengths), bool)
    kept[chosen] = True
    kept = kept.repeat(lengths)
    for level in deeper:
        counts.append(level[kept])
        kept = kept.repeat(level)
    absent = np.broadcast_to(value.absent, value.data.shape)
    return Value(value.data[kept], value.kind, tuple(counts), absent[kept])
