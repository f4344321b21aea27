"""A weight function with its columns, in the types that it is to get."""

import contextlib
import copy
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from finitemc._messages import listing, warn
from finitemc._trace.recording.external import remembering
from finitemc._trace.user.user_function import UserFunction
from finitemc._typing import Floats
from finitemc.description.parameters import nearby

_CAN_OVERFLOW = np.add, np.subtract, np.multiply, np.power, np.square
_OF_WRONG_TYPE = TypeError, ValueError, IndexError, OverflowError


class PlainWeight:
    """The function, as NumPy runs it. It gets its columns read-only, or else copies."""

    def __init__(
        self,
        function: UserFunction,
        columns: Sequence[NDArray[Any]],
        shape: tuple[int, ...],
    ) -> None:
        self.function, self.shape = function, shape
        self._columns, self._writes = list(columns), False

    def with_columns(
        self, columns: Sequence[NDArray[Any]], size: int | None = None
    ) -> Self:
        """The same on other columns."""
        other = copy.copy(self)
        other._columns, other.shape = (
            list(columns),
            self.shape if size is None else (size,),
        )
        return other

    def arguments(self, copies: bool = False) -> list[NDArray[Any]]:
        """Arrays for one call."""
        if copies or self._writes:
            return [each.copy() for each in self._columns]
        views = [each.view() for each in self._columns]
        for view in views:
            view.flags.writeable = False
        return views

    def result(self, values: Floats) -> Any:
        """Whatever it returns."""
        try:
            with np.errstate(all="ignore"), remembering():
                return self.function(values, *self.arguments())
        except ValueError as error:
            if self._writes or "read-only" not in str(error):
                raise
            self._writes = True
            return self.result(values)

    def __call__(self, values: Floats) -> Floats:
        """Its result, flat."""
        result = np.asarray(found := self.result(values))
        if result.dtype.kind not in "buif" or (
            result.size != 1 and result.shape != self.shape
        ):
            wanted = (
                f"one real weight for each of the {self.shape[0]} events"
                if self.function.takes_events
                else f"real numbers of the shape {self.shape}"
            )
            raise ValueError(
                f"{self.function.role} returned {result.dtype} of shape {result.shape}. It must return {wanted}."
            )
        if np.ma.is_masked(found):
            result = np.where(found.mask, np.nan, result)
        # A copy, since the function may fill the same buffer in its next call.
        return np.array(
            np.broadcast_to(result.ravel(), math.prod(self.shape)), np.float64
        )


def typed(plain: PlainWeight, stored: Sequence[NDArray[Any]]) -> PlainWeight:
    """Given widened columns: whole numbers stay so, unless that fails or overflows."""
    wide = plain.arguments()
    whole = [each.dtype.kind in "iu" for each in wide]
    if not any(whole):
        return plain
    real = plain.with_columns(
        [c.astype(np.float64) if w else c for c, w in zip(wide, whole, strict=True)]
    )
    if (found := _results(plain)) is None:
        return plain if _results(real) is None else real
    names = listing(
        repr(n) for n, w in zip(plain.function.inputs, whole, strict=True) if w
    )
    if _differ(found, _results(real), 1e-9) and _overflows(plain):
        warn(
            f"In the weight {plain.function.name!r}, arithmetic on {names} overflows 64 bits, so "
            "it gets floats. To choose yourself, write .astype(float), or .astype(np.uint64) "
            "if a hash is meant to wrap around."
        )
        return real
    narrow = [s if w else c for s, c, w in zip(stored, wide, whole, strict=True)]
    changed = any(n.dtype != c.dtype for n, c in zip(narrow, wide, strict=True))
    # Of 8-bit numbers, NumPy takes roots and logarithms with three digits.
    if changed and _differ(found, _results(plain.with_columns(narrow)), 1e-2):
        warn(
            f"The weight {plain.function.name!r} gets {names} as int64. In the stored types, it "
            "would wrap around and give other weights. To choose yourself, use .astype."
        )
    return plain


def _results(plain: PlainWeight) -> Floats | None:
    """At two points, since a start value of zero can hide a column."""
    function = plain.function
    with contextlib.suppress(*_OF_WRONG_TYPE):
        return np.array([plain(function.start), plain(nearby(function.parameters))])
    return None


def _differ(first: Floats, second: Floats | None, tolerance: float) -> bool:
    if second is None:
        return False
    typical = np.abs(first[np.isfinite(first)]).sum() / max(first.size, 1)
    return not np.allclose(first, second, tolerance, 1e-2 * tolerance * typical, True)


def _overflows(plain: PlainWeight) -> bool:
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
                found.append(np.any(np.abs(real - result) > 2.0**62))
            return result.view(Watched) if isinstance(result, np.ndarray) else result

    _results(plain.with_columns([each.view(Watched) for each in plain.arguments(True)]))
    return any(found)
