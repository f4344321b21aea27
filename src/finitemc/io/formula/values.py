"""The values of an expression: flat arrays, with the lengths of any lists beside them.

Whole numbers are exact, so no result depends on the other entries of a chunk. They are held
as doubles while those are exact, which leaves room for NaN, and else as Python's integers.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from finitemc._messages import warn
from finitemc._typing import Floats, Ints

Kind = Literal["truth", "whole", "real", "text"]

EXACT = 2.0**53
_KINDS: dict[str, Kind] = {"b": "truth", "i": "whole", "u": "whole", "f": "real"}
_LARGEST = 2**256


class Value(NamedTuple):
    """One number, one for each event, or lists of them."""

    data: NDArray[Any]
    kind: Kind
    #: For each level of lists, the outermost first, the length of each.
    counts: tuple[Ints, ...] = ()
    #: Where it needs an object that the event lacks.
    absent: Any = False

    @property
    def real(self) -> Floats:
        """The data as doubles."""
        if self.kind == "text":
            raise TypeError("text can only be compared with text")
        return self.data.astype(np.float64, copy=False)

    @property
    def truth(self) -> Any:
        """Where it is neither zero nor NaN."""
        return self.data if self.data.dtype == bool else np.abs(self.real) > 0


def is_jagged(array: Any) -> bool:
    """Whether an array holds a list per event. Flat columns are NumPy arrays."""
    return hasattr(array, "layout")


def simplified(array: Any) -> Any:
    """A NumPy array if there is one value per event, and else lists without gaps."""
    import awkward as ak

    if not is_jagged(array):
        if np.ndim(array) < 2:
            return array
        array = ak.Array(array)
    if array.ndim > 1:
        return ak.from_regular(array, axis=None)
    flat = ak.to_numpy(array)
    return (
        flat.astype(np.float64).filled(np.nan)
        if np.ma.is_masked(flat)
        else np.asarray(flat)
    )


def unnested(array: Any) -> tuple[NDArray[Any], tuple[Ints, ...]]:
    """An array's numbers, and its ``counts``. A missing list is empty."""
    if not is_jagged(array):
        return np.asarray(array), ()
    import awkward as ak

    counts = []
    while array.ndim > 1:
        counts.append(np.ma.filled(ak.to_numpy(ak.num(array, axis=1)), 0))
        array = ak.flatten(array, axis=1)
    return simplified(array), tuple(counts)


def nested(data: NDArray[Any], counts: Sequence[Ints]) -> Any:
    """The opposite."""
    if not counts:
        return data
    import awkward as ak

    layout = ak.to_layout(data)
    for lengths in reversed(counts):
        offsets = ak.index.Index64(np.concatenate([[0], np.cumsum(lengths)]))
        layout = ak.contents.ListOffsetArray(offsets, layout)
    return ak.Array(layout)


def value_of(array: Any) -> Value:
    """A column or a constant."""
    data, counts = unnested(array)
    if data.dtype.kind in "USO":
        return Value(data.astype(str), "text", counts)
    if (kind := _KINDS.get(data.dtype.kind)) is None:
        raise TypeError(f"it has a column of {data.dtype}")
    if kind == "truth":
        return Value(data, kind, counts)
    real = data.astype(np.float64, copy=False)
    large = kind == "whole" and data.itemsize > 4 and (np.abs(real) >= EXACT).any()
    return Value(data.astype(object) if large else real, kind, counts)


def array_of(value: Value) -> Any:
    """The opposite. Whole numbers come as int64, or else uint64, if all of them fit."""
    data = value.data
    if value.kind in ("truth", "whole") and data.dtype != bool:
        if np.isnan(real := value.real).any():
            if data.dtype == object and ((real != data) & (real == real)).any():
                warn(
                    "Whole numbers beyond 2⁵³ lose their last digits, since others are missing "
                    "and NaN is a float. Give those a value, as in Alt$(id[0], 0)."
                )
            data = real
        elif value.kind == "truth":
            data = real != 0
        else:
            low, high = np.min(data, initial=0), np.max(data, initial=0)
            signed, unsigned = (
                low >= -(2**63) and high < 2**63,
                low >= 0 and high < 2**64,
            )
            data = data.astype(np.int64 if signed else np.uint64 if unsigned else float)
    return nested(data, value.counts)


def aligned(values: Sequence[Value]) -> list[Value]:
    """The values with one structure: that of an event is repeated for its objects."""
    deepest = max((each.counts for each in values), key=len, default=())
    result = []
    for data, kind, counts, absent in values:
        if not all(map(np.array_equal, counts, deepest)):
            raise ValueError(
                "it joins lists of different lengths, such as jets and muons"
            )
        for lengths in deepest[len(counts) :] if data.ndim else ():
            data = data.repeat(lengths)
            absent = absent.repeat(lengths) if np.ndim(absent) else absent
        result.append(Value(data, kind, deepest, absent))
    return result


def derived(data: Any, kind: Kind, operands: Sequence[Value]) -> Value:
    """A result that has the structure of its aligned operands."""
    absent: Any = functools.reduce(
        np.logical_or, [each.absent for each in operands], False
    )
    data = np.asarray(data, object if type(data) is int else None)
    absent = np.broadcast_to(absent, data.shape) if np.any(absent) else False
    return Value(data, kind, operands[0].counts if operands else (), absent)


def integers(value: Value) -> NDArray[Any]:
    """Whole numbers as Python's, with 0 for NaN."""
    known = ~np.isnan(value.real)
    if value.data.dtype == object:
        return np.where(known, value.data, 0)
    return np.where(known, value.real, 0).astype(np.int64).astype(object)


def unrounded(value: Value) -> NDArray[Any]:
    """The same with NaN."""
    return np.where(np.isnan(value.real), math.nan, integers(value))


def exactly(
    compute: Callable[..., Any], operands: Sequence[Value], on_doubles: bool = True
) -> NDArray[Any]:
    """``compute`` of whole numbers, which is NaN where one of them is."""
    if on_doubles and all(each.data.dtype != object for each in operands):
        result = np.asarray(
            compute(*(each.real for each in operands)) + 0.0
        )  # never −0
        if not (np.abs(result) >= EXACT).any():
            return result
    void = functools.reduce(np.logical_or, [np.isnan(each.real) for each in operands])
    arrays = [np.atleast_1d(np.where(void, 1, integers(each))) for each in operands]
    return compact(np.where(void, math.nan, compute(*arrays).reshape(np.shape(void))))


def compact(numbers: NDArray[Any]) -> NDArray[Any]:
    """Python's integers as doubles, if that is exact."""
    real = numbers.astype(np.float64)
    if (np.abs(real) > _LARGEST).any():
        raise ValueError("its whole numbers pass 2²⁵⁶; multiply one by 1.0 first")
    return numbers if (np.abs(real) >= EXACT).any() else real
