"""Columns of events as flat NumPy arrays."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from finitemc._typing import Bools


class _ColumnsByName(Mapping[str, Any]):
    """A table of any library as a mapping, which reads each column when it is asked for."""

    def __init__(self, table: Any, keys: Sequence[Any]) -> None:
        self._table = table
        self._originals = {str(key): key for key in keys}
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
    """Refuse a lazy object that has not been computed yet, since it may read as zeros."""
    kind = type(source)
    from_polars = kind.__name__ == "LazyFrame"
    # Dask's arrays and data frames compute themselves, but its histograms and records do not.
    from_dask = (
        hasattr(kind, "__dask_graph__")
        and (hasattr(source, "axes") or hasattr(source, "fields"))
        and not hasattr(source, "iloc")
    )
    if from_dask or from_polars:
        method = "collect" if from_polars else "compute"
        raise TypeError(
            f"Cannot take {subject}, a lazy {kind.__name__} that holds no numbers yet. "
            f"Call {method}() on it, and pass the result."
        )


def as_table(source: Any) -> Mapping[str, Any] | None:
    """Return the columns of a mapping or of any library's table, and else ``None``."""
    if isinstance(source, Mapping):
        return _ColumnsByName(source, list(source))
    for attribute in ("column_names", "columns", "colnames", "fields"):
        keys = getattr(source, attribute, None)
        if keys is not None and not callable(keys) and np.ndim(keys) == 1 and len(keys):
            # Arrow keeps the index of a DataFrame as a column.
            keys = [key for key in keys if not str(key).startswith("__index_level_")]
            return _ColumnsByName(source, keys)
    keys = getattr(getattr(source, "dtype", None), "names", None)
    return _ColumnsByName(source, keys) if keys else None


def table_of(events: Any) -> Mapping[str, Any]:
    """Return the columns of a user's events, or raise an error if they have none."""
    refuse_lazy(events, "the events")
    table = as_table(events)
    if table is None and hasattr(events, "keys") and not hasattr(events, "dtype"):
        table = _ColumnsByName(events, list(events.keys()))
    if not table:
        raise TypeError(
            "events must map names to columns, as a dict, an awkward record array or a "
            f"DataFrame does. This {type(events).__name__} has none."
        )
    return table


def flatten(columns: Mapping[str, Any]) -> list[NDArray[Any]]:
    """Return flat arrays with an entry per event, or per object if any column is jagged.

    Missing values become NaN.
    """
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
        ak.Array(_in_machine_order(flat)) if flat is not None else _nested(column)
        for flat, column in pairs
    ]
    try:
        together = ak.broadcast_arrays(*lists)
    except ValueError:
        raise ValueError(
            f"The jagged columns among {list(columns)} hold different numbers of objects. "
            "Use columns of one kind of object, or with one value per event."
        ) from None
    return [np.asarray(ak.to_numpy(ak.flatten(each, axis=None))) for each in together]


def rectangular(
    columns: Mapping[str, Any], single: Sequence[str]
) -> dict[str, NDArray[Any]] | None:
    """Return the columns as NumPy arrays, where some have several values per event.

    The result is ``None`` if all columns are flat, if one has lists of unequal lengths, or
    if one of those named in ``single`` is not flat.
    """
    _refuse_shuffled(columns)
    plain = {name: _plain(name, column) for name, column in columns.items()}
    nested = [name for name, column in plain.items() if _is_nested(column)]
    if not nested or set(nested) & set(single):
        return None
    found = {}
    for name in nested:
        array = _as_rectangle(plain[name])
        if array is None:
            return None
        found[name] = array
    # Placeholders for the nested columns let ``flatten`` compare all the lengths.
    flat = {
        name: np.zeros(len(column), bool) if name in found else column
        for name, column in plain.items()
    }
    return dict(zip(flat, flatten(flat), strict=True)) | found


def _as_rectangle(column: Any) -> NDArray[Any] | None:
    """Return a column of lists as one array, or ``None`` if they do not form one."""
    try:
        if hasattr(column, "layout"):
            column = column.to_numpy()
        if np.ma.is_masked(column):
            column = np.ma.filled(column.astype(np.float64), np.nan)
        array = np.asarray(column)
        if array.dtype == object:
            array = np.array(array.tolist())
    except ValueError:  # lists of unequal lengths
        return None
    return None if array.dtype == object else _in_machine_order(array)


def _is_nested(column: Any) -> bool:
    is_typed = isinstance(column, np.ndarray) and column.dtype != object
    if is_typed or hasattr(column, "layout"):
        return bool(column.ndim > 1)
    if not len(column):
        return False
    return hasattr(column[0], "__len__") and not isinstance(column[0], str | bytes)


def _refuse_shuffled(columns: Mapping[str, Any]) -> None:
    """Refuse pandas columns in different row orders, since rows are matched by position."""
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
    """Return any library's column as an awkward array, a NumPy array or a list."""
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
    """Return the column as a one-dimensional array, or ``None`` if it holds lists."""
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
    return (
        _of_objects(name, array) if array.dtype == object else _in_machine_order(array)
    )


def _is_missing(value: Any) -> bool:
    return (
        value is None
        or type(value).__name__ == "NAType"
        or (type(value) is float and value != value)
    )


def _of_objects(name: str, array: NDArray[Any]) -> NDArray[Any] | None:
    """Convert an array of Python objects to numbers or text. Lists give ``None``."""
    present = [value for value in array.tolist() if not _is_missing(value)]
    if present and np.ndim(present[0]):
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
        if not missing:
            exact = np.array(present)
            if exact.dtype.kind in "buif":
                return exact
        return np.array(
            [np.nan if _is_missing(v) else float(v) for v in array.tolist()]
        )
    except (TypeError, ValueError):
        kinds = sorted({type(value).__name__ for value in present})
        raise TypeError(
            f"Column {name!r} holds {' and '.join(kinds)}. It must hold numbers, text or lists alone."
        ) from None


def _in_machine_order(array: NDArray[Any]) -> NDArray[Any]:
    """Return the array in this machine's byte order. ROOT stores numbers big-endian."""
    if array.dtype.isnative:
        return array
    return array.astype(array.dtype.newbyteorder("="))


def _nested(column: Any) -> Any:
    """Return an awkward array in which a missing list is empty and a missing number NaN."""
    import awkward as ak

    if isinstance(column, np.ndarray) and column.dtype != object:
        array = ak.Array(_in_machine_order(column))
    elif hasattr(column, "layout"):
        array = column
    else:
        array = ak.from_iter(None if _is_missing(each) else each for each in column)
    array = ak.from_regular(array, axis=None)
    if array.ndim > 1:
        array = ak.fill_none(array, [], axis=0)
    for axis in range(1, array.ndim - 1):
        array = ak.drop_none(array, axis=axis)
    missing = ak.any(ak.is_none(array, axis=-1))
    return ak.fill_none(array, np.nan) if missing else ak.drop_none(array, axis=-1)


def widened(column: NDArray[Any]) -> NDArray[Any]:
    """Return numbers in 64 bits. Integers stay integers, and become signed if they fit."""
    if column.dtype.kind == "u" and column.max(initial=0) > np.iinfo(np.int64).max:
        return column
    wide = {"f": np.float64, "i": np.int64, "u": np.int64}.get(column.dtype.kind)
    return column if wide is None else column.astype(wide, copy=False)


def has_nan(columns: Sequence[NDArray[Any]]) -> Bools:
    """Return a mask of the entries where any column is NaN."""
    found = np.zeros(len(columns[0]), bool)
    for column in columns:
        if column.dtype.kind == "f":
            found |= np.isnan(column)
    return found
