"""Columns of events as flat NumPy arrays."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from finitemc._typing import Bools


class _Table(Mapping[str, Any]):
    """Columns by name, each read when it is asked for."""

    def __init__(self, table: Any, keys: Sequence[Any]) -> None:
        self._table, self._originals = table, {str(key): key for key in keys}
        self._names = list(map(str, keys))

    def __getitem__(self, name: str) -> Any:
        if self._names.count(name) > 1:
            raise ValueError(
                f"The table has several columns named {name!r}. Rename them."
            )
        return self._table[self._originals[name]]

    def __contains__(self, name: object) -> bool:
        return name in self._originals

    def __iter__(self) -> Iterator[str]:
        return iter(self._originals)

    def __len__(self) -> int:
        return len(self._originals)


def refuse_lazy(source: Any, subject: str) -> None:
    """Refuse a promise of numbers, which may look like zeros."""
    kind = type(source)
    # Dask's arrays and data frames compute themselves on request.
    silent = hasattr(kind, "__dask_graph__") and (
        hasattr(source, "axes") or hasattr(source, "fields")
    )
    if (silent and not hasattr(source, "iloc")) or kind.__name__ == "LazyFrame":
        method = "collect" if kind.__name__ == "LazyFrame" else "compute"
        raise TypeError(
            f"Cannot take {subject}, a lazy {kind.__name__} that holds no numbers yet. "
            f"Call {method}() on it, and pass the result."
        )


def as_table(source: Any) -> Mapping[str, Any] | None:
    """The columns of a mapping, or of a table of any library; ``None`` for anything else."""
    if isinstance(source, Mapping):
        return _Table(source, list(source))
    for attribute in ("column_names", "columns", "colnames", "fields"):
        keys = getattr(source, attribute, None)
        if keys is not None and not callable(keys) and np.ndim(keys) == 1 and len(keys):
            # Arrow keeps the index of a DataFrame as a column.
            return _Table(
                source, [k for k in keys if not str(k).startswith("__index_level_")]
            )
    keys = getattr(getattr(source, "dtype", None), "names", None)
    return _Table(source, keys) if keys else None


def table_of(events: Any) -> Mapping[str, Any]:
    """The same for events, which must have columns."""
    refuse_lazy(events, "the events")
    table = as_table(events)
    if table is None and hasattr(events, "keys") and not hasattr(events, "dtype"):
        table = _Table(events, list(events.keys()))
    if not table:
        raise TypeError(
            "events must map names to columns, as a dict, an awkward record array or a "
            f"DataFrame does. This {type(events).__name__} has none."
        )
    return table


def flatten(columns: Mapping[str, Any]) -> list[NDArray[Any]]:
    """One entry per event; or per object, if a column is jagged. Missing values are NaN."""
    _refuse_shuffled(columns)
    columns = {name: _plain(name, column) for name, column in columns.items()}
    lengths = {name: len(column) for name, column in columns.items()}
    if len(set(lengths.values())) > 1:
        raise ValueError(
            f"The columns differ in length: {lengths}. Apply the same cut to all."
        )
    arrays = [_flat(name, column) for name, column in columns.items()]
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


def rectangular(
    columns: Mapping[str, Any], single: Sequence[str]
) -> dict[str, NDArray[Any]] | None:
    """The columns, if some have rows of one length, none is jagged, and the ``single`` ones are flat."""
    _refuse_shuffled(columns)
    plain = {name: _plain(name, column) for name, column in columns.items()}
    nested = [name for name, column in plain.items() if _is_nested(column)]
    if not nested or set(nested) & set(single):
        return None
    found = {}
    for name in nested:
        column = plain[name]
        try:
            if hasattr(column, "layout"):
                column = column.to_numpy()
            if np.ma.is_masked(column):
                column = np.ma.filled(column.astype(np.float64), np.nan)
            array = np.asarray(column)
            found[name] = _native(
                np.array(array.tolist()) if array.dtype == object else array
            )
        except ValueError:  # lists of unequal lengths
            return None
        if found[name].dtype == object:
            return None
    firsts = {
        name: np.zeros(len(column), bool) if name in found else column
        for name, column in plain.items()
    }
    return dict(zip(firsts, flatten(firsts), strict=True)) | found


def _is_nested(column: Any) -> bool:
    if hasattr(column, "layout") or (
        isinstance(column, np.ndarray) and column.dtype != object
    ):
        return bool(column.ndim > 1)
    return (
        len(column) > 0
        and hasattr(column[0], "__len__")
        and not isinstance(column[0], str | bytes)
    )


def _refuse_shuffled(columns: Mapping[str, Any]) -> None:
    """pandas would match such rows by their index, and arrays go by position."""
    indexed = [(n, c.index) for n, c in columns.items() if hasattr(c, "iloc")]
    for name, index in indexed[1:]:
        first, known = indexed[0]
        if (
            not index.equals(known)
            and len(index) == len(known)
            and index.isin(known).all()
        ):
            raise ValueError(
                f"Columns {first!r} and {name!r} have their rows in different orders. Put them "
                "into one DataFrame, which aligns them, or pass to_numpy()."
            )


def _plain(name: str, column: Any) -> Any:
    """An awkward or NumPy array, or a list."""
    refuse_lazy(column, f"the column {name!r}")
    if hasattr(column, "num_baskets"):  # a branch of uproot's
        column = column.array()
    if not hasattr(column, "layout") and hasattr(column, "__array__"):
        column = np.asanyarray(column)
    scalar = (
        isinstance(column, str | bytes | Mapping) or getattr(column, "ndim", 1) == 0
    )
    if scalar or not hasattr(column, "__len__") or getattr(column, "fields", None):
        raise TypeError(
            f"Column {name!r} must be an array with one entry for each event, not this "
            f"{type(column).__name__}."
        )
    return column


def _flat(name: str, column: Any) -> NDArray[Any] | None:
    """The column as a one-dimensional array, if it is one."""
    if hasattr(column, "layout"):
        if column.ndim > 1:
            return None
        column = column.to_numpy()
    if np.ma.is_masked(column):
        column = np.ma.filled(column.astype(object), None)
    try:
        array = np.asarray(column)
    except ValueError:  # lists of unequal lengths
        return None
    if array.ndim > 1:
        return None
    return _of_objects(name, array) if array.dtype == object else _native(array)


def _is_missing(value: Any) -> bool:
    return (
        value is None
        or type(value).__name__ == "NAType"
        or (type(value) is float and value != value)
    )


def _of_objects(name: str, array: NDArray[Any]) -> NDArray[Any] | None:
    present = [value for value in array.tolist() if not _is_missing(value)]
    if any(np.ndim(value) for value in present[:1]):
        return None
    missing = len(present) < len(array)
    if present and all(isinstance(value, str | bytes) for value in present):
        if missing:
            raise ValueError(
                f"Column {name!r} holds text and missing values. Fill or cut those."
            )
        return np.array([v.decode() if isinstance(v, bytes) else v for v in present])
    try:
        if any(isinstance(value, str | bytes) for value in present):
            raise TypeError
        if not missing and (exact := np.array(present)).dtype.kind in "buif":
            return exact
        return np.array(
            [np.nan if _is_missing(v) else float(v) for v in array.tolist()]
        )
    except (TypeError, ValueError):
        kinds = sorted({type(value).__name__ for value in present})
        raise TypeError(
            f"Column {name!r} holds {' and '.join(kinds)}. It must hold numbers, text or lists alone."
        ) from None


def _native(array: NDArray[Any]) -> NDArray[Any]:
    return (
        array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))
    )


def _nested(column: Any) -> Any:
    """A missing list is empty, and a missing number is NaN."""
    import awkward as ak

    if isinstance(column, np.ndarray) and column.dtype != object:
        array = ak.Array(_native(column))
    elif not hasattr(array := column, "layout"):
        array = ak.from_iter(None if _is_missing(each) else each for each in column)
    array = ak.from_regular(array, axis=None)
    for axis in range(array.ndim - 1):
        array = (
            ak.drop_none(array, axis=axis) if axis else ak.fill_none(array, [], axis=0)
        )
    missing = ak.any(ak.is_none(array, axis=-1))
    return ak.fill_none(array, np.nan) if missing else ak.drop_none(array, axis=-1)


def widened(column: NDArray[Any]) -> NDArray[Any]:
    """Numbers in 64 bits. Whole ones stay whole, and get a sign if there is room for it."""
    if column.dtype.kind == "u" and column.max(initial=0) > np.iinfo(np.int64).max:
        return column
    wide = {"f": np.float64, "i": np.int64, "u": np.int64}.get(column.dtype.kind)
    return column if wide is None else column.astype(wide, copy=False)


def has_nan(columns: Sequence[NDArray[Any]]) -> Bools:
    """The entries where any column is NaN."""
    found = np.zeros(len(columns[0]), bool)
    for column in columns:
        if column.dtype.kind == "f":
            found |= np.isnan(column)
    return found
