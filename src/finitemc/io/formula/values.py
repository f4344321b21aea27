"""The values of an expression: flat arrays, with the lengths of any lists beside them.

Integers are exact, so no result depends on the other entries of a chunk. They are stored as
doubles while those are exact, which allows NaN among them, and else as Python's integers.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from finitemc._messages import warn
from finitemc._typing import Floats, Ints

Kind = Literal["truth", "integer", "real", "text"]

#: Doubles represent every integer below this.
EXACT = 2.0**53
_KINDS: dict[str, Kind] = {"b": "truth", "i": "integer", "u": "integer", "f": "real"}
#: Larger integers are refused, so that an expression cannot exhaust time or memory.
_LARGEST = 2**256


class Value(NamedTuple):
    """One number, one for each event, or lists of them."""

    data: NDArray[Any]
    kind: Kind
    #: For each level of lists, the outermost first, the length of each.
    counts: tuple[Ints, ...] = ()
    #: True where the value needs an object that the event lacks, as ``pt[3]`` may.
    absent: Any = False

    @property
    def real(self) -> Floats:
        """The data as doubles."""
        if self.kind == "text":
            raise TypeError("text can only be compared with text")
        return self.data.astype(np.float64, copy=False)

    @property
    def truth(self) -> Any:
        """True where the value is neither zero nor NaN."""
        return self.data if self.data.dtype == bool else np.abs(self.real) > 0


def is_jagged(array: Any) -> bool:
    """Return true if an array holds a list per event. Flat columns are NumPy arrays."""
    return hasattr(array, "layout")


def simplified(array: Any) -> Any:
    """Return a NumPy array for one value per event, and else awkward's variable-length lists."""
    import awkward as ak

    if not is_jagged(array):
        if np.ndim(array) < 2:
            return array
        array = ak.Array(array)
    if array.ndim > 1:
        return ak.from_regular(array, axis=None)
    flat = ak.to_numpy(array)
    if np.ma.is_masked(flat):
        return flat.astype(np.float64).filled(np.nan)
    return np.asarray(flat)


def unnested(array: Any) -> tuple[NDArray[Any], tuple[Ints, ...]]:
    """Split an array into flat data and ``counts``, as in `Value`. A missing list is empty."""
    if not is_jagged(array):
        return np.asarray(array), ()
    import awkward as ak

    counts = []
    while array.ndim > 1:
        counts.append(np.ma.filled(ak.to_numpy(ak.num(array, axis=1)), 0))
        array = ak.flatten(array, axis=1)
    return simplified(array), tuple(counts)


def nested(data: NDArray[Any], counts: Sequence[Ints]) -> Any:
    """Build an array from flat data and ``counts``, which undoes `unnested`."""
    if not counts:
        return data
    import awkward as ak

    layout = ak.to_layout(data)
    for lengths in reversed(counts):
        offsets = ak.index.Index64(np.concatenate([[0], np.cumsum(lengths)]))
        layout = ak.contents.ListOffsetArray(offsets, layout)
    return ak.Array(layout)


def value_of(array: Any) -> Value:
    """Convert a column or a constant to a `Value`."""
    data, counts = unnested(array)
    if data.dtype.kind in "USO":
        return Value(data.astype(str), "text", counts)
    kind = _KINDS.get(data.dtype.kind)
    if kind is None:
        raise TypeError(f"it has a column of {data.dtype}")
    if kind == "truth":
        return Value(data, kind, counts)
    real = data.astype(np.float64, copy=False)
    large = kind == "integer" and data.itemsize > 4 and (np.abs(real) >= EXACT).any()
    return Value(data.astype(object) if large else real, kind, counts)


def array_of(value: Value) -> Any:
    """Convert a `Value` to a NumPy or awkward array of its kind, or of floats if it has NaN."""
    data = value.data
    if value.kind in ("real", "text") or data.dtype == bool:
        return nested(data, value.counts)
    real = value.real
    missing = np.isnan(real)
    if missing.any():
        if data.dtype == object and ((real != data) & ~missing).any():
            warn(
                "Whole numbers beyond 2⁵³ lose their last digits, since others are missing "
                "and NaN is a float. Give those a value, as in Alt$(id[0], 0)."
            )
        data = real
    elif value.kind == "truth":
        data = real != 0
    else:
        data = data.astype(_type_that_holds(data))
    return nested(data, value.counts)


def _type_that_holds(numbers: NDArray[Any]) -> type:
    """Return the first of int64, uint64 and float whose range has all these integers."""
    low, high = np.min(numbers, initial=0), np.max(numbers, initial=0)
    if low >= -(2**63) and high < 2**63:
        return np.int64
    if low >= 0 and high < 2**64:
        return np.uint64
    return float


def aligned(values: Sequence[Value]) -> list[Value]:
    """Broadcast values to one structure, by repeating an event's value for its objects."""
    deepest = max((each.counts for each in values), key=len, default=())
    result = []
    for data, kind, counts, absent in values:
        if not all(map(np.array_equal, counts, deepest)):
            raise ValueError(
                "it joins lists of different lengths, such as jets and muons"
            )
        if data.ndim:  # NumPy broadcasts a constant by itself
            for lengths in deepest[len(counts) :]:
                data = data.repeat(lengths)
                absent = absent.repeat(lengths) if np.ndim(absent) else absent
        result.append(Value(data, kind, deepest, absent))
    return result


def derived(data: Any, kind: Kind, operands: Sequence[Value]) -> Value:
    """Wrap a result in the structure of its aligned operands. It is absent where any is."""
    absent: Any = functools.reduce(
        np.logical_or, [each.absent for each in operands], False
    )
    data = np.asarray(data, object if type(data) is int else None)
    absent = np.broadcast_to(absent, data.shape) if np.any(absent) else False
    return Value(data, kind, operands[0].counts if operands else (), absent)


def integers(value: Value) -> NDArray[Any]:
    """Return the data as Python's integers, with 0 for NaN."""
    known = ~np.isnan(value.real)
    if value.data.dtype == object:
        return np.where(known, value.data, 0)
    return np.where(known, value.real, 0).astype(np.int64).astype(object)


def unrounded(value: Value) -> NDArray[Any]:
    """Return the data as Python's integers, with NaN kept."""
    return np.where(np.isnan(value.real), math.nan, integers(value))


def exactly(
    compute: Callable[..., Any], operands: Sequence[Value], on_doubles: bool = True
) -> NDArray[Any]:
    """Apply ``compute`` to integers without rounding. The result is NaN where an operand is.

    With ``on_doubles``, doubles are tried first, since they are much faster.
    """
    if on_doubles and all(each.data.dtype != object for each in operands):
        reals = [each.real for each in operands]
        result = np.asarray(compute(*reals) + 0.0)  # adding zero turns −0 into 0
        if not (np.abs(result) >= EXACT).any():
            return result
    nans = [np.isnan(each.real) for each in operands]
    missing = functools.reduce(np.logical_or, nans)
    arrays = [np.atleast_1d(np.where(missing, 1, integers(each))) for each in operands]
    result = compute(*arrays).reshape(np.shape(missing))
    return compact(np.where(missing, math.nan, result))


def compact(numbers: NDArray[Any]) -> NDArray[Any]:
    """Convert Python's integers to doubles if that is exact, and else leave them."""
    real = numbers.astype(np.float64)
    if (np.abs(real) > _LARGEST).any():
        raise ValueError("its integers pass 2²⁵⁶; multiply one by 1.0 first")
    return numbers if (np.abs(real) >= EXACT).any() else real
