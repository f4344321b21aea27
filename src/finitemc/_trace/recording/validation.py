"""Checks of a trace against the plain function, for whatever the stand-ins cannot notice."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from finitemc._trace.recording.tracers import UntraceableError
from finitemc._trace.recording.tracing import trace
from finitemc._trace.user.arguments import PlainWeight
from finitemc._typing import Floats, Ints
from finitemc.description.parameters import describe

_EVENTS = 1000
_POINTS = 24


def few_rows(columns: Sequence[NDArray[Any]], size: int) -> Ints:
    """Events from all over the sample, and those with a column's extremes."""
    rows = [np.arange(0, size, max(size // _EVENTS, 1))]
    for column in columns if size else ():
        if column.dtype.kind in "buif":
            width = column.size // size
            rows += (
                [np.array([column.argmin(), column.argmax()]) // width]
                if 0 < width < 100
                else []
            )
    return np.unique(np.concatenate(rows))


class ValidationSample:
    """A few events with their own trace, so that a check costs little."""

    def __init__(self, plain: PlainWeight) -> None:
        self._plain = plain
        self.trace = trace(plain.function, plain.arguments(), plain.shape)

    def check_far_and_wide(self) -> None:
        """Raise an ``UntraceableError`` if the trace is wrong anywhere."""
        for values in self._points():
            self.check(values)

    def check(self, values: Floats) -> None:
        """The same at one point."""
        check(
            self._plain,
            values,
            lambda: self.trace.interpreted(self.trace.inputs(values, False), False)[0],
        )

    def _points(self) -> Iterator[Floats]:
        """On both sides of the start, from a tenth of its size to a hundred times."""
        function, rng = self._plain.function, np.random.default_rng(0)
        low, high = np.reshape(
            [(p.low, p.high) for p in function.parameters.values()], (-1, 2)
        ).T
        start = function.start
        for i, *ends in self.trace.ranges:
            low[i], high[i] = np.clip(ends, low[i], high[i])
        for reach in np.geomspace(0.1, 100, _POINTS // 2) if len(start) else ():
            step = reach * np.where(start, start, 1) * rng.uniform(-1, 1, len(start))
            yield from (np.clip(start + side * step, low, high) for side in (1, -1))


def check(plain: PlainWeight, values: Floats, compiled: Callable[[], Floats]) -> None:
    """Raise an ``UntraceableError`` unless both give the same weights."""
    try:
        wrong = _mismatch(found := compiled(), expected := plain(values))
        for shift in (1e-13, -1e-13) if wrong.any() else ():
            # Where the last digits of the parameters matter, two right answers differ.
            with np.errstate(all="ignore"):
                noise = np.abs(plain(values * (1 + shift) + 1e-300 * shift) - expected)
                wrong &= np.abs(found - expected) > 10 * noise
        if not wrong.any():
            return
    except Exception as error:  # the kernel would carry on where the function stops
        raise UntraceableError(
            f"it fails at {describe(plain.function.parameters, values)}: {error}"
        ) from None
    raise UntraceableError(
        f"its compiled form gives other weights at {describe(plain.function.parameters, values)}"
    )


def _mismatch(found: Floats, expected: Floats) -> Any:
    finite = np.isfinite(expected)
    with np.errstate(all="ignore"):
        size = np.abs(expected)
        typical = size.sum(where=finite) / max(len(size), 1)
        close = np.abs(found - expected) <= 1e-9 * (size + typical) + 1e-300
    return np.where(finite, ~close, np.isfinite(found))
