"""Evaluators, which compute the weights of events in a given order, compiled or through NumPy."""

import functools
import math
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from finitemc._jit import calls, threads
from finitemc._jit.compilation import address
from finitemc._jit.records import Records
from finitemc._math.vectors import aligned_zeros
from finitemc._trace.graph.derivatives import differentiate
from finitemc._trace.graph.hessian import hessian_products
from finitemc._trace.graph.program import Program
from finitemc._trace.recording.trace import Trace
from finitemc._trace.running import event_kernel, hessian_kernel
from finitemc._trace.running.codegen import local_rows, routine
from finitemc._trace.running.curve_table import CurveTable
from finitemc._trace.running.event_kernel import CHUNK
from finitemc._trace.user.arguments import PlainWeight
from finitemc._trace.user.differences import with_derivatives
from finitemc._typing import Floats, Ints

# Threads work on pieces of the events. Each piece costs a turn at the GIL, so it takes n² times
# this many events to make n pieces worth while.
_EVENTS_PER_PIECE = 20_000
_MOST_PIECES = 32
# With fewer events, Python and waking a thread cost more than threads gain.
_LEAST_THREADED_EVENTS = 200_000
# With fewer events or parameters, finite differences are quicker than compiling the Hessian.
_LEAST_HESSIAN_EVENTS = 80_000
_LEAST_HESSIAN_PARAMETERS = 6
# Compiling a Hessian with more rows would take minutes.
_MOST_HESSIAN_ROWS = 1000


class WeightEvaluator(Protocol):
    """An evaluator's results have a row for the value, and with ``derivatives`` one per parameter."""

    exact_derivatives: bool
    has_hessian: bool
    #: This says how often each event counts before any resampling; ``None`` means once.
    counts: Floats | None

    def weights(self, values: Floats, derivatives: bool) -> Floats:
        """Return each event's weight, in the shape (rows, events)."""

    def sums(
        self, values: Floats, derivatives: bool, multiplicity: Floats | None
    ) -> Floats | None:
        """Return sumw and sumw2, in the shape (rows, 2, bins).

        ``None`` tells the caller to check and sum the ``weights`` itself.
        """
        return None

    def second_derivatives(
        self, values: Floats, adjoints: Floats, multiplicity: Floats | None
    ) -> Floats:
        """Return the Hessian of the sum over bins of ``adjoints`` times (sumw, sumw2)."""
        raise ValueError("It has no formula for second derivatives.")

    def compiled(self, multiplicity: Floats | None) -> tuple[int, Records] | None:
        """Return a routine and its context for other kernels, or ``None`` if Python is needed.

        For a batch of toys, ``multiplicity`` has a row for each.
        """
        return None


class NumpyEvaluator(WeightEvaluator):
    """This calls the plain function, always on all events, since it may look at entire columns."""

    exact_derivatives = has_hessian = False

    def __init__(
        self, plain: PlainWeight, order: NDArray[np.integer], counts: Floats | None
    ) -> None:
        self._plain = plain
        self._order = order
        self.counts = counts
        self._parameters = plain.function.parameters

    def _weights(self, values: Floats) -> Floats:
        weights = self._plain(values).take(self._order)
        return weights if self.counts is None else weights / self.counts

    def weights(self, values: Floats, derivatives: bool) -> Floats:
        if not derivatives:
            return self._weights(values)[np.newaxis]
        return with_derivatives(self._weights, values, self._parameters)


class _Piece(NamedTuple):
    """A piece is the consecutive chunks that one thread sums."""

    chunks: slice
    events: slice
    bins: slice
    #: These are the bins' offsets, counted from the piece's first event.
    offsets: Ints


class CompiledEvaluator(WeightEvaluator):
    """This runs a traced function over its own copy of the columns, with ``event_kernel.py``."""

    #: If there is one, this evaluator gives the same sums from fewer, presummed events.
    shortcut: "CompiledEvaluator | None" = None

    def __init__(
        self,
        trace: Trace,
        order: NDArray[np.integer],
        offsets: Ints,
        counts: Floats | None = None,
        cancellation: float = 0.0,
    ) -> None:
        self.counts = counts
        self.exact_derivatives = trace.is_exact
        self._size = len(order)
        self._bins = len(offsets) - 1
        self._cancellation = cancellation
        self._trace = trace._replace(columns=[], curves=(), size=self._size)
        self._table = _chunked(trace.columns, order)
        self._curves = CurveTable(trace, order) if trace.curves else None
        load = self._size + sum(len(each.rows) for each in trace.curves)
        self._pieces = _pieces(offsets, load)

    @property
    def has_hessian(self) -> bool:  # type: ignore[override]
        trace = self._trace
        if self._size < _LEAST_HESSIAN_EVENTS:
            return False
        if trace.parameters < _LEAST_HESSIAN_PARAMETERS:
            return False
        if (
            self.shortcut or self._cancellation
        ):  # presummed events are cheap to difference
            return False
        return not (local_rows(trace.program) or trace.precomputed)

    def trace(self, chosen: Any = slice(None)) -> Trace:
        """Rebuild the trace for the evaluator's events in their order, or for some of them."""
        events = np.arange(self._size)[chosen]
        chunk, lane = np.divmod(events, CHUNK)
        columns = [self._table[chunk, c, lane] for c in range(self._table.shape[1])]
        curves = self._curves.curves if self._curves else ()
        if len(events) != self._size:
            curves = tuple(each.take(events) for each in curves)
        return self._trace._replace(columns=columns, curves=curves, size=len(events))

    @functools.cached_property
    def _addresses(self) -> dict[tuple[str, bool], Any]:
        """This caches whatever holds addresses, which are valid in this process only."""
        return {}

    def __getstate__(self) -> dict[str, Any]:
        state = self.__dict__.copy()
        state.pop("_addresses", None)
        return state

    def _shared_fields(self, derivatives: bool) -> dict[str, Any]:
        """Return the fields of ``CompiledEvents`` that are equal for all pieces."""
        fields: dict[str, Any] | None = self._addresses.get(("fields", derivatives))
        if fields is not None:
            return fields
        trace = self._trace
        routines = [_routine(trace.program)]
        if derivatives:
            routines.append(_routine(*differentiate(trace.program, trace.parameters)))
        fields = {
            "routines": Records(event_kernel.Routine, *routines),
            "columns": self._table.shape[1],
            "parameters": trace.parameters,
            "constants": trace.constants,
            "constant_count": 0 if trace.precomputed else len(trace.constants),
            "cancellation": self._cancellation,
        }
        if self._curves:
            fields |= self._curves.fields()
        self._addresses["fields", derivatives] = fields
        return fields

    def _record(
        self,
        piece: _Piece,
        derivatives: bool,
        multiplicity: Floats | None,
        **overrides: Any,
    ) -> Records:
        """Describe one piece as ``CompiledEvents``."""
        fields = self._shared_fields(derivatives) | {
            "table": self._table[piece.chunks],
            "first_chunk": piece.chunks.start,
            "offsets": piece.offsets,
            "bins": len(piece.offsets) - 1,
        }
        if multiplicity is not None:
            fields["multiplicity"] = np.ascontiguousarray(
                multiplicity[..., piece.events]
            )
            fields["multiplicity_stride"] = self._size if multiplicity.ndim > 1 else 0
        return Records(event_kernel.CompiledEvents, fields | overrides)

    def _records(self, derivatives: bool, multiplicity: Floats | None) -> list[Records]:
        """Describe all pieces. The records are kept unless the events are resampled."""
        key = "records", derivatives
        is_resampled = multiplicity is not self.counts
        records = None if is_resampled else self._addresses.get(key)
        if records is None:
            records = [self._record(p, derivatives, multiplicity) for p in self._pieces]
            if not is_resampled:
                self._addresses[key] = records
        return records

    def _kernel_inputs(self, values: Floats, derivatives: bool) -> Floats:
        """The kernel appends the constants itself, unless Python must compute some of them."""
        if self._trace.precomputed:
            return self._trace.inputs(values, derivatives)
        return np.array(values)

    def weights(self, values: Floats, derivatives: bool) -> Floats:
        out = np.zeros((1 + len(values) if derivatives else 1, self._size))
        one_bin = np.array([0, self._size])
        everything = _Piece(slice(0, None), slice(None), slice(None), one_bin)
        record = self._record(everything, derivatives, None)
        inputs = self._kernel_inputs(values, derivatives)
        event_kernel.weights(record.address, inputs, out)
        # The kernel gives NaN for an angle that is too large, so NumPy has the last word.
        doubtful = np.flatnonzero(~np.isfinite(out[0]))
        if len(doubtful):
            inputs = self._trace.inputs(values, derivatives)
            out[:, doubtful] = self.trace(doubtful).interpreted(inputs, derivatives)
        return out

    def sums(
        self, values: Floats, derivatives: bool, multiplicity: Floats | None
    ) -> Floats | None:
        if self.shortcut and multiplicity is self.counts:
            found = self.shortcut.sums(values, derivatives, self.shortcut.counts)
            if found is not None:
                return found
        records = self._records(derivatives, multiplicity)
        inputs = self._kernel_inputs(values, derivatives)
        rows = 1 + len(values) if derivatives else 1

        def add_up(index: int) -> Floats | None:
            out = np.empty((rows, 2, len(self._pieces[index].offsets) - 1))
            is_defined = calls.answer(_bin_sums(), records[index].address, inputs, out)
            return out if is_defined else None

        if len(records) == 1:
            return add_up(0)
        parts = threads.each(add_up, range(len(records)))
        total = np.zeros((rows, 2, self._bins))
        for piece, part in zip(self._pieces, parts, strict=True):
            if part is None:
                return None
            total[..., piece.bins] += part
        return total

    def second_derivatives(
        self, values: Floats, adjoints: Floats, multiplicity: Floats | None
    ) -> Floats:
        program, pairs = hessian_products(self._trace.program, len(values))
        if len(program.results) > _MOST_HESSIAN_ROWS:
            raise ValueError("The second derivatives are too long to compile.")
        values = np.array(values)
        routines = Records(event_kernel.Routine, _routine(program))

        def add_up(piece: _Piece) -> Floats:
            record = self._record(piece, False, multiplicity, routines=routines)
            own = adjoints.reshape(2, -1)[:, piece.bins].copy()
            out = np.zeros((len(values), len(values)))
            hessian_kernel.add_half_hessian(record.address, values, own, pairs, out)
            return out

        half: Floats = np.sum(threads.each(add_up, self._pieces), axis=0)
        if not np.isfinite(half).all():
            raise ValueError("The second derivatives are not finite.")
        return half + half.T

    def compiled(self, multiplicity: Floats | None) -> tuple[int, Records] | None:
        if self.shortcut and multiplicity is self.counts:
            return self.shortcut.compiled(self.shortcut.counts)
        # Threads and the exact Hessian gain more than the detour through Python loses.
        if self._trace.precomputed or len(self._pieces) > 1 or self.has_hessian:
            return None
        return _bin_sums(), self._record(self._pieces[0], True, multiplicity)


def _chunked(columns: list[Floats], order: NDArray[np.integer]) -> Floats:
    """Copy the events ``order`` into a table of shape (chunks, columns, CHUNK)."""
    chunks = math.ceil(len(order) / CHUNK)
    # Spare lanes repeat the last event, so that the indices in their columns are valid.
    padded = np.pad(order, (0, chunks * CHUNK - len(order)), "edge")
    shape = chunks, len(columns), CHUNK
    table = aligned_zeros(math.prod(shape)).reshape(shape)
    for index, column in enumerate(columns):
        table[:, index] = column[padded].reshape(chunks, CHUNK)
    return table


def _pieces(offsets: Ints, load: int) -> list[_Piece]:
    """Split the events for threads, where ``load`` counts the events and their splines.

    The pieces depend on the events alone, so no sum depends on the number of threads.
    """
    size = int(offsets[-1])
    bins = len(offsets) - 1
    chunks = math.ceil(size / CHUNK)
    wanted = 0.0
    if load >= _LEAST_THREADED_EVENTS:
        wanted = min(math.sqrt(load / _EVENTS_PER_PIECE), chunks)
    count = threads.pieces(wanted, _MOST_PIECES)
    pieces = []
    for piece in range(count):
        first = chunks * piece // count
        stop = chunks * (piece + 1) // count
        start = first * CHUNK
        end = min(stop * CHUNK, size)
        low = int(np.searchsorted(offsets, start, "right")) - 1 if piece else 0
        high = int(np.searchsorted(offsets, end)) if stop < chunks else bins
        own = offsets[low : high + 1].clip(start, end) - start
        pieces.append(
            _Piece(slice(first, stop), slice(start, end), slice(low, high), own)
        )
    return pieces


def _routine(
    program: Program, direct: tuple[int, ...] = (), lookups: tuple[int, ...] = ()
) -> dict[str, Any]:
    """Compile a program, and return the fields of its ``Routine``."""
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
