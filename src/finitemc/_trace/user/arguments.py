"""A weight function with its columns, in the types that it is to get."""

import contextlib
import copy
import math
from collections.abc import Sequence
from contextvars import ContextVar
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from finitemc._messages import listing, warn
from finitemc._trace.tolerances import SAME_RESULT
from finitemc._trace.user.user_function import UserFunction
from finitemc._typing import Floats
from finitemc.description.parameters import nearby

_CAN_OVERFLOW = np.add, np.subtract, np.multiply, np.power, np.square
# A function fails with one of these errors when it gets columns of the wrong type.
_TYPE_ERRORS = TypeError, ValueError, IndexError, OverflowError
# An integer that has wrapped around is off by 2⁶⁴, far more than this; rounding is far less.
_WRAPPED_AROUND = 2.0**62
# NumPy takes roots and logarithms of 8-bit numbers with three digits, so smaller relative
# differences between integer types mean nothing.
_NARROW_TYPE_TOLERANCE = 1e-2
# A weight below this fraction of the typical one is compared as if it had that size.
_SMALL_WEIGHT = 1e-2

#: True while a model runs a user's function. External functions may then reuse their results.
called_by_model = ContextVar("called_by_model", default=False)


class PlainWeight:
    """This runs a user's function with NumPy, on columns that it cannot change.

    The columns are read-only views, or copies if the function turns out to write to them.
    """

    def __init__(
        self,
        function: UserFunction,
        columns: Sequence[NDArray[Any]],
        shape: tuple[int, ...],
    ) -> None:
        self.function = function
        self.shape = shape
        self._columns = list(columns)
        self._writes = False

    def with_columns(
        self, columns: Sequence[NDArray[Any]], size: int | None = None
    ) -> Self:
        """Return the same function with other columns, which may have another ``size``."""
        other = copy.copy(self)
        other._columns = list(columns)
        if size is not None:
            other.shape = (size,)
        return other

    def arguments(self, copies: bool = False) -> list[NDArray[Any]]:
        """Return the columns for one call."""
        if copies or self._writes:
            return [each.copy() for each in self._columns]
        views = [each.view() for each in self._columns]
        for view in views:
            view.flags.writeable = False
        return views

    def result(self, values: Floats) -> Any:
        """Call the function, and return its result unchecked."""
        was_called = called_by_model.get()
        writes = self._writes  # another thread may find that out meanwhile
        try:
            called_by_model.set(True)
            with np.errstate(all="ignore"):
                return self.function(values, *self.arguments())
        except ValueError as error:
            if writes or "read-only" not in str(error):
                raise
            self._writes = True
            return self.result(values)
        finally:
            called_by_model.set(was_called)

    def __call__(self, values: Floats) -> Floats:
        """Call the function, and return its checked result as a flat array."""
        found = self.result(values)
        result = np.asarray(found)
        has_shape = result.size == 1 or result.shape == self.shape
        if result.dtype.kind not in "buif" or not has_shape:
            if self.function.takes_events:
                wanted = f"one real weight for each of the {self.shape[0]} events"
            else:
                wanted = f"real numbers of the shape {self.shape}"
            raise ValueError(
                f"{self.function.role} returned {result.dtype} of shape {result.shape}. It must return {wanted}."
            )
        if np.ma.is_masked(found):
            result = np.where(found.mask, np.nan, result)
        flat = np.broadcast_to(result.ravel(), math.prod(self.shape))
        # This is a copy, since the function may fill the same buffer in its next call.
        return np.array(flat, np.float64)


def with_safe_types(plain: PlainWeight, stored: Sequence[NDArray[Any]]) -> PlainWeight:
    """Turn integer columns into floats if the function fails or overflows on integers.

    ``plain`` has the columns widened to 64 bits, and ``stored`` has them as the user gave them.
    """
    wide = plain.arguments()
    integers = [i for i, column in enumerate(wide) if column.dtype.kind in "iu"]
    if not integers:
        return plain
    floats = list(wide)
    narrow = list(wide)
    for i in integers:
        floats[i] = wide[i].astype(np.float64)
        narrow[i] = stored[i]
    on_floats = plain.with_columns(floats)
    found = _results(plain)
    if found is None:
        return plain if _results(on_floats) is None else on_floats
    names = listing(repr(plain.function.inputs[i]) for i in integers)
    if _differs(found, on_floats, SAME_RESULT) and _overflows(plain):
        warn(
            f"In the weight {plain.function.name!r}, arithmetic on {names} overflows 64 bits, so "
            "it gets floats. To choose yourself, write .astype(float), or .astype(np.uint64) "
            "if a hash is meant to wrap around."
        )
        return on_floats
    was_widened = any(narrow[i].dtype != wide[i].dtype for i in integers)
    on_stored = plain.with_columns(narrow)
    if was_widened and _differs(found, on_stored, _NARROW_TYPE_TOLERANCE):
        warn(
            f"The weight {plain.function.name!r} gets {names} as int64. In the stored types, it "
            "would wrap around and give other weights. To choose yourself, use .astype."
        )
    return plain


def _results(plain: PlainWeight) -> Floats | None:
    """Return the weights at two points, since a start value of zero can hide a column.

    The result is ``None`` if the function fails on the types of its columns.
    """
    function = plain.function
    with contextlib.suppress(*_TYPE_ERRORS):
        return np.array([plain(function.start), plain(nearby(function.parameters))])
    return None


def _differs(expected: Floats, other: PlainWeight, tolerance: float) -> bool:
    """True if ``other`` runs, and its results differ by more than a relative tolerance."""
    found = _results(other)
    if found is None:
        return False
    typical = np.abs(expected[np.isfinite(expected)]).sum() / max(expected.size, 1)
    floor = _SMALL_WEIGHT * tolerance * typical
    return not np.allclose(expected, found, rtol=tolerance, atol=floor, equal_nan=True)


def _overflows(plain: PlainWeight) -> bool:
    """True if integer arithmetic in the function wraps around, as seen by repeating it in floats."""
    found = []

    class Watched(np.ndarray[Any, Any]):
        def __array_ufunc__(
            self, ufunc: Any, method: Any, *operands: Any, **options: Any
        ) -> Any:
            bare = [np.array(x) if isinstance(x, Watched) else x for x in operands]
            if "out" in options:
                options["out"] = tuple(map(np.asarray, options["out"]))
            if "where" in options:
                options["where"] = np.asarray(options["where"])
            result = getattr(ufunc, method)(*bare, **options)
            if ufunc in _CAN_OVERFLOW and result.dtype.kind in "iu":
                real = getattr(ufunc, method)(*(np.asarray(x, float) for x in bare))
                found.append(np.any(np.abs(real - result) > _WRAPPED_AROUND))
            return result.view(Watched) if isinstance(result, np.ndarray) else result

    watched = [each.view(Watched) for each in plain.arguments(copies=True)]
    _results(plain.with_columns(watched))
    return any(found)
