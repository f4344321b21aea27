"""Columns of events as flat NumPy arrays."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from finitemc._typing import Bools


def column_names(events: Any) -> list[str]:
    """The columns of a mapping, a DataFrame, or an awkward or structured array."""
    names = (
        list(events.keys())
        if hasattr(events, "keys")
        else getattr(events, "fields", None)
        or getattr(getattr(events, "dtype", None), "names", None)
    )
    if not names:
        raise TypeError(
            "events must map names to columns, as a dict, an awkward record array or a "
            f"DataFrame does. This {type(events).__name__} has none."
        )
    return [str(name) for name in names]


def flatten(columns: Mapping[str, Any]) -> list[NDArray[Any]]:
    """One entry per event; or per object, if a column is jagged. Missing values are NaN."""
    try:
        lengths = {name: len(column) for name, column in columns.items()}
    except TypeError:
        raise TypeError(
            f"Each of the columns {list(columns)} must be an array."
        ) from None
    if len(set(lengths.values())) > 1:
        raise ValueError(
            f"The columns differ in length: {lengths}. Apply the same cut to all."
        )
    arrays = [_flat(column) for column in columns.values()]
    if all(array is not None for array in arrays):
        return arrays  # type: ignore[return-value]

    import awkward as ak

    pairs = zip(arrays, columns.values(), strict=True)
    lists = [
        ak.Array(_native(flat)) if flat is not None else _nested(column)
        for flat, column in pairs
    ]
    try:
        together = ak.broadcast_arrays(*lists)
    except ValueError:
        raise ValueError(
            f"The jagged columns among {list(columns)} hold different numbers of objects. "
            "Use columns of one kind of object, or of the whole event."
        ) from None
    return [np.asarray(ak.to_numpy(ak.flatten(each, axis=None))) for each in together]


def _flat(column: Any) -> NDArray[Any] | None:
    """The column as a one-dimensional array, if it is one."""
    if hasattr(column, "layout"):
        if column.ndim > 1:
            return None
        column = column.to_numpy()
    if isinstance(column, np.ma.MaskedArray):
        column = np.ma.filled(column.astype(np.float64), np.nan)
    try:
        array = np.asarray(column)
    except ValueError:  # lists of unequal lengths
        return None
    if array.dtype == object and len(array):
        if isinstance(array[0], str):
            return array.astype(str)
        return None if np.ndim(array[0]) else array.astype(np.float64)
    return array if array.ndim == 1 else None


def _native(array: NDArray[Any]) -> NDArray[Any]:
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def _nested(column: Any) -> Any:
    import awkward as ak

    array = column if hasattr(column, "layout") else ak.from_iter(column)
    return ak.fill_none(ak.from_regular(array, axis=None), np.nan)


def has_nan(columns: Sequence[NDArray[Any]]) -> Bools:
    """The entries where any column is NaN."""
    found = np.zeros(len(columns[0]), bool)
    for column in columns:
        if column.dtype.kind == "f":
            found |= np.isnan(column)
    return found
