"""Weights of chosen events in a chosen order: compiled, or through NumPy."""

import functools
import math
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from finitemc._jit import calls, threads
from finitemc._jit.compilation import address
from finitemc._jit.records import Records
from finitemc._math.vectors import aligned_zeros
from finitemc._trace.graph.curvature import products
from finitemc._trace.graph.derivatives import differentiate
from finitemc._trace.graph.program import Program
from finitemc._trace.recording.trace import Trace
from finitemc._trace.running import event_kernel, hessian_kernel
from finitemc._trace.running.codegen import local_rows, routine
from finitemc._trace.running.curve_table import CurveTable
from finitemc._trace.running.event_kernel import CHUNK
from finitemc._trace.user.arguments import PlainWeight
from finitemc._trace.user.differences import with_derivatives
from finitemc._typing import Floats, Ints

# Each piece costs a turn at the GIL, so n pieces take n² times this many events.
_EVENTS_PER_PIECE = 20_000
_MOST_PIECES = 32
# For fewer events, Python and waking a thread cost more than that gains.
_LEAST_SHARED = 200_000
_MANY_EVENTS, _MANY_PARAMETERS = 80_000, 6
# Beyond so many rows, compiling them would take minutes.
_MOST_ROWS = 1000


class WeightEvaluator(Protocol):
    """Results have one row for the value, and with ``derivatives`` one per parameter."""

    exact_derivatives: bool
    has_hessian: bool
    #: How often each event counts before any resampling; ``None`` means once.
    counts: Floats | None

    def weights(self, values: Floats, derivatives: bool) -> Floats:
        """Shape (rows, events)."""

    def sums(
        self, values: Floats, derivatives: bool, multiplicity: Floats | None
    ) -> Floats | None:
        """Shape (rows, 2, bins), or ``None`` to have the ``weights`` checked and summed."""
        return None

    def second_derivatives(
        self, values: Floats, slopes: Floats, multiplicity: Floats | None
    ) -> Floats:
        """As for a ``Source``."""
        raise ValueError("It has no formula for second derivatives.")

    def compiled(self, multiplicity: Floats | None) -> tuple[int, Records] | None:
        """As for a ``Source``. Variants have a row of multiplicities each."""
        return None


class NumpyEvaluator(WeightEvaluator):
    """Calls the function on all events, since it may look at whole columns."""

    exact_derivatives = has_hessian = False

    def __init__(
        self, plain: PlainWeight, order: NDArray[np.integer], counts: Floats | None
    ) -> None:
        self._plain, self._order, self.counts = plain, order, counts
        self._parameters = plain.function.parameters

    def _weights(self, values: Floats) -> Floats:
        weights = self._plain(values).take(self._order)
        return weights if self.counts is None else weights / self.counts

    def weights(self, values: Floats, derivatives: bool) -> Floats:
        if not derivatives:
            return self._weights(values)[np.newaxis]
        return with_derivatives(self._weights, values, self._parameters)


class _Piece(NamedTuple):
    chunks: slice
    events: slice
    bins: slice
    offsets: Ints


class CompiledEvaluator(WeightEvaluator):
    """Runs a traced function over its own copy of the columns, with ``_trace.running.event_kernel``."""

    #: The same sums from fewer events, if it has such.
    shortcut: "CompiledEvaluator | None" = None

    def __init__(
        self,
        trace: Trace,
        order: NDArray[np.integer],
        offsets: Ints,
        counts: Floats | None = None,
        cancellation: float = 0.0,
    ) -> None:
        self._size, self._bins, self.counts = len(order), len(offsets) - 1, counts
        self._trace, self._cancellation = (
            trace._replace(columns=[], curves=(), size=len(order)),
            cancellation,
        )
        self.exact_derivatives = trace.is_exact
        chunks = -(-self._size // CHUNK)
        # Spare lanes repeat the last event, so that their indices are valid.
        padded = np.pad(order, (0, chunks * CHUNK - self._size), "edge")
        self._table = aligned_zeros(chunks * len(trace.columns) * CHUNK).reshape(
            chunks, len(trace.columns), CHUNK
        )
        for place, column in enumerate(trace.columns):
            self._table[:, place] = column[padded].reshape(chunks, CHUNK)
        self._curves = CurveTable(trace, order) if trace.curves else None
        load = self._size + sum(len(each.rows) for each in trace.curves)
        self._pieces = _pieces(
            offsets,
            min(math.sqrt(load / _EVENTS_PER_PIECE), chunks) * (load >= _LEAST_SHARED),
        )
        # For fewer parameters or events, differences are quicker than one more compilation.
        self._is_worth_bends = (
            self._size >= _MANY_EVENTS and trace.parameters >= _MANY_PARAMETERS
        )

    @property
    def has_hessian(self) -> bool:  # type: ignore[override]
        plain = not (
            local_rows(self._trace.program)
            or self._trace.outsides
            or self.shortcut
            or self._cancellation
        )
        return self._is_worth_bends and plain

    def trace(self, chosen: Any = slice(None)) -> Trace:
        """The trace for its events in their order, or for some of them."""
        at = np.arange(self._size)[chosen]
        curves = self._curves.curves if self._curves else ()
        return self._trace._replace(
            columns=[
                self._table[at // CHUNK, c, at % CHUNK]
                for c in range(self._table.shape[1])
            ],
            curves=curves
            if len(at) == self._size
            else tuple(each.take(at) for each in curves),
            size=len(at),
        )

    @functools.cached_property
    def _addresses(self) -> dict[Any, Any]:
        """What holds in this process only: routines, and records without resampling."""
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return {
            key: value for key, value in self.__dict__.items() if key != "_addresses"
        }

    def _describe(
        self,
        piece: _Piece,
        derivatives: bool,
        multiplicity: Floats | None,
        **fields: Any,
    ) -> Records:
        trace = self._trace
        if derivatives not in self._addresses:
            routines = [_routine(trace.program)]
            if derivatives:
                routines.append(
                    _routine(*differentiate(trace.program, trace.parameters))
                )
            self._addresses[derivatives] = {
                "routines": Records(event_kernel.Routine, *routines),
                "columns": self._table.shape[1],
                "parameters": trace.parameters,
                "constants": trace.constants,
                "constant_count": 0 if trace.outsides else len(trace.constants),
                "cancellation": self._cancellation,
            } | (self._curves.fields() if self._curves else {})
        own = {
            "table": self._table[piece.chunks],
            "first_chunk": piece.chunks.start,
            "offsets": piece.offsets,
            "bins": len(piece.offsets) - 1,
        }
        if multiplicity is not None:
            own["multiplicity"] = np.ascontiguousarray(multiplicity[..., piece.events])
            own["multiplicity_stride"] = self._size * (multiplicity.ndim > 1)
        return Records(event_kernel.Events, self._addresses[derivatives] | own | fields)

    def _values(self, values: Floats, derivatives: bool) -> Floats:
        return (
            self._trace.inputs(values, derivatives)
            if self._trace.outsides
            else np.array(values)
        )

    def weights(self, values: Floats, derivatives: bool) -> Floats:
        out = np.zeros((1 + derivatives * len(values), self._size))
        everything = _Piece(
            slice(0, None), slice(None), slice(None), np.array([0, self._size])
        )
        record = self._describe(everything, derivatives, None)
        event_kernel.weights(record.address, self._values(values, derivatives), out)
        if len(doubtful := np.flatnonzero(~np.isfinite(out[0]))):
            inputs = self._trace.inputs(values, derivatives)
            out[:, doubtful] = self.trace(doubtful).interpreted(inputs, derivatives)
        return out

    def sums(
        self, values: Floats, derivatives: bool, multiplicity: Floats | None
    ) -> Floats | None:
        if multiplicity is not self.counts:
            records = [
                self._describe(each, derivatives, multiplicity) for each in self._pieces
            ]
        elif (
            self.shortcut
            and (found := self.shortcut.sums(values, derivatives, self.shortcut.counts))
            is not None
        ):
            return found
        elif not (records := self._addresses.get((derivatives, None), [])):
            records = [
                self._describe(each, derivatives, multiplicity) for each in self._pieces
            ]
            self._addresses[derivatives, None] = records
        rows, inputs = 1 + derivatives * len(values), self._values(values, derivatives)

        def add_up(index: int) -> Floats | None:
            out = np.empty((rows, 2, len(self._pieces[index].offsets) - 1))
            return (
                out
                if calls.answer(_bin_sums(), records[index].address, inputs, out)
                else None
            )

        if len(records) == 1:
            return add_up(0)
        total = np.zeros((rows, 2, self._bins))
        for piece, part in zip(
            self._pieces, threads.each(add_up, range(len(records))), strict=True
        ):
            if part is None:
                return None
            total[..., piece.bins] += part
        return total

    def second_derivatives(
        self, values: Floats, slopes: Floats, multiplicity: Floats | None
    ) -> Floats:
        program, pairs = products(self._trace.program, len(values))
        if len(program.results) > _MOST_ROWS:
            raise ValueError("The second derivatives are too long to compile.")
        values, routines = (
            np.array(values),
            Records(event_kernel.Routine, _routine(program)),
        )

        def add_up(piece: _Piece) -> Floats:
            record = self._describe(piece, False, multiplicity, routines=routines)
            own, out = (
                slopes.reshape(2, -1)[:, piece.bins].copy(),
                np.zeros((len(values),) * 2),
            )
            hessian_kernel.add_bends(record.address, values, own, pairs, out)
            return out

        half: Floats = np.sum(threads.each(add_up, self._pieces), axis=0)
        if not np.isfinite(half).all():
            raise ValueError("The second derivatives are not finite.")
        return half + half.T

    def compiled(self, multiplicity: Floats | None) -> tuple[int, Records] | None:
        if self.shortcut and multiplicity is self.counts:
            return self.shortcut.compiled(self.shortcut.counts)
        if (
            len(self._pieces) > 1 or self._trace.outsides or self.has_hessian
        ):  # threads gain more than Python loses
            return None
        return _bin_sums(), self._describe(self._pieces[0], True, multiplicity)


def _pieces(offsets: Ints, wanted: float) -> list[_Piece]:
    """They depend on the events alone, so no sum depends on the threads."""
    size, count, pieces = int(offsets[-1]), threads.pieces(wanted, _MOST_PIECES), []
    chunks = -(-size // CHUNK)
    for piece in range(count):
        first, stop = chunks * piece // count, chunks * (piece + 1) // count
        start, end = first * CHUNK, min(stop * CHUNK, size)
        low = int(np.searchsorted(offsets, start, "right")) - 1 if piece else 0
        high = int(np.searchsorted(offsets, end)) if stop < chunks else len(offsets) - 1
        own = offsets[low : high + 1].clip(start, end) - start
        pieces.append(
            _Piece(slice(first, stop), slice(start, end), slice(low, high), own)
        )
    return pieces


def _routine(
    program: Program, direct: tuple[int, ...] = (), lookups: tuple[int, ...] = ()
) -> dict[str, Any]:
    return {
        "address": routine(program),
        "rows": len(program.results),
        "local_rows": local_rows(program),
        "direct": len(direct),
        "lookups": len(lookups),
        "targets": np.array([-1, *direct, *lookups], np.int64),
    }


@functools.cache
def _bin_sums() -> int:
    return address(event_kernel.bin_sums)
