"""Comparing a trace with the plain function, to catch whatever the tracers cannot notice."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from finitemc._trace.recording.core import UntraceableError
from finitemc._trace.recording.tracing import trace
from finitemc._trace.tolerances import SAME_RESULT
from finitemc._trace.user.arguments import PlainWeight
from finitemc._trace.user.attempts import attempt
from finitemc._typing import Floats, Ints
from finitemc.description.parameters import point_text

# About this many events are enough to show a wrong trace, and quick to check.
_VALIDATION_EVENTS = 1000
# A column with this many numbers for each event is not searched for extremes, to save time.
_WIDE_COLUMN = 100
# A trace is checked this far to both sides of the start, in units of the start values.
_REACHES = np.geomspace(0.1, 100, 12)
# A relative change of the parameters by this much shows how far rounding can move a weight.
_ROUNDING_SHIFT = 1e-13
# A weight is wrong only if it is off by this many times what that change does.
_ROUNDING_MARGIN = 10
# An absolute difference below this one comes from underflow.
_UNDERFLOW = 1e-300


def validation_rows(columns: Sequence[NDArray[Any]], size: int) -> Ints:
    """Pick events from all over the sample, and those that hold a column's extremes."""
    if not size:
        return np.arange(0)
    rows = [np.arange(0, size, max(size // _VALIDATION_EVENTS, 1))]
    for column in columns:
        width = column.size // size
        if column.dtype.kind in "buif" and 0 < width < _WIDE_COLUMN:
            rows.append(np.array([column.argmin(), column.argmax()]) // width)
    return np.unique(np.concatenate(rows))


class ValidationSample:
    """A few events have their own trace, so that checking it costs little."""

    def __init__(self, plain: PlainWeight) -> None:
        self._plain = plain
        self.trace = trace(plain.function, plain.arguments(), plain.shape)

    def check_far_and_wide(self) -> None:
        """Raise an ``UntraceableError`` if the trace is wrong at any of many scattered points."""
        for values in self._points():
            self.check(values)

    def check(self, values: Floats) -> None:
        """Raise an ``UntraceableError`` if the trace is wrong at these parameter values."""

        def traced_weights() -> Any:
            inputs = self.trace.inputs(values, False)
            return self.trace.interpreted(inputs, False)[0]

        compare(self._plain, values, traced_weights)

    def _points(self) -> Iterator[Floats]:
        function = self._plain.function
        start = function.start
        if not len(start):
            return
        bounds = [(each.low, each.high) for each in function.parameters.values()]
        low, high = np.transpose(bounds)
        for i, *ends in self.trace.ranges:
            low[i], high[i] = np.clip(ends, low[i], high[i])
        rng = np.random.default_rng(0)
        for reach in _REACHES:
            step = reach * np.where(start, start, 1) * rng.uniform(-1, 1, len(start))
            yield np.clip(start + step, low, high)
            yield np.clip(start - step, low, high)


def compare(plain: PlainWeight, values: Floats, traced: Callable[[], Floats]) -> None:
    """Raise an ``UntraceableError`` unless ``traced()`` gives the plain function's weights."""
    parameters = plain.function.parameters
    agrees = attempt(lambda: _agrees(plain, values, traced()))
    if isinstance(
        agrees, Exception
    ):  # the kernel would carry on where the function stops
        raise UntraceableError(
            f"it fails at {point_text(parameters, values)}: {agrees}"
        )
    if not agrees:
        raise UntraceableError(
            f"its compiled form gives other weights at {point_text(parameters, values)}"
        )


def _agrees(plain: PlainWeight, values: Floats, found: Floats) -> bool:
    expected = plain(values)
    wrong = _mismatch(found, expected)
    if not wrong.any():
        return True
    # Where the last digits of the parameters matter, two right answers differ.
    for shift in (_ROUNDING_SHIFT, -_ROUNDING_SHIFT):
        with np.errstate(all="ignore"):
            shifted = values * (1 + shift) + _UNDERFLOW * shift
            noise = np.abs(plain(shifted) - expected)
            wrong &= np.abs(found - expected) > _ROUNDING_MARGIN * noise
    return not wrong.any()


def _mismatch(found: Floats, expected: Floats) -> Any:
    """Mark the events whose weights differ, relative to their own size plus a typical one."""
    finite = np.isfinite(expected)
    with np.errstate(all="ignore"):
        size = np.abs(expected)
        typical = size.sum(where=finite) / max(len(size), 1)
        close = np.abs(found - expected) <= SAME_RESULT * (size + typical) + _UNDERFLOW
    return np.where(finite, ~close, np.isfinite(found))
