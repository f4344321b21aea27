"""Weights of chosen events in a chosen order: compiled, or through NumPy."""

import functools
import math
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from finitemc._typing import Floats, Ints
from finitemc.kernels import calls, event_bends, events, threads
from finitemc.kernels.events import CHUNK
from finitemc.kernels.jit import address
from finitemc.kernels.structs import Records
from finitemc.model.arguments import PlainWeight
from finitemc.model.compiler.codegen import routine
from finitemc.model.compiler.curvature import products
from finitemc.model.compiler.derivatives import differentiate
from finitemc.model.compiler.graph import interpret, tested_inputs
from finitemc.model.compiler.tracing import Trace
from finitemc.model.differences import with_derivatives

# Each piece costs a turn at the GIL, so n pieces take n² times this many events.
_EVENTS_PER_PIECE = 20_000
_MOST_PIECES = 32
_MANY_PARAMETERS = 6
# Beyond so many rows, compiling them would take minutes.
_MOST_ROWS = 1000


class Weigher(Protocol):
    """Results have one row for the value, and with ``derivatives`` one per parameter."""

    exact_derivatives: bool
    knows_bends: bool

    def weights(self, values: Floats, derivatives: bool) -> Floats:
        """Shape (rows, events)."""

    def sums(
        self, values: Floats, derivatives: bool, multiplicity: Floats | None
    ) -> Floats | None:
        """Shape (rows, 2, bins), or ``None`` to have the ``weights`` checked and summed."""

    def second_derivatives(
        self, values: Floats, slopes: Floats, multiplicity: Floats | None
    ) -> Floats:
        """As for a ``Source``."""
        raise ValueError("It has no formula for second derivatives.")

    def may_jump(self) -> list[bool]:
        """For each parameter, whether a weight might be discontinuous in it."""

    def compiled(
        self, multiplicity: Floats | None, shared: bool
    ) -> tuple[int, Records] | None:
        """As for a ``Source``. Unless it is ``shared``, each variant has a row of its own."""


class NumpyWeigher(Weigher):
    """Calls the function on all events, since it may look at whole columns."""

    exact_derivatives = knows_bends = False

    def __init__(self, plain: PlainWeight, order: NDArray[np.integer]) -> None:
        self._plain, self._order = plain, order
        self._parameters = plain.function.parameters

    def _weights(self, values: Floats) -> Floats:
        return self._plain(values).take(self._order)

    def weights(self, values: Floats, derivatives: bool) -> Floats:
        if not derivatives:
            return self._weights(values)[np.newaxis]
        return with_derivatives(self._weights, values, self._parameters)

    def sums(
        self, values: Floats, derivatives: bool, multiplicity: Floats | None
    ) -> None:
        return None

    def may_jump(self) -> list[bool]:
        return [True] * len(self._parameters)

    def compiled(self, multiplicity: Floats | None, shared: bool) -> None:
        return None


class _Piece(NamedTuple):
    chunks: slice
    events: slice
    bins: slice
    offsets: Ints


class CompiledWeigher(Weigher):
    """Runs a traced function over its own copy of the columns, with ``kernels.events``."""

    exact_derivatives = True

    def __init__(
        self, trace: Trace, order: NDArray[np.integer] | slice, offsets: Ints
    ) -> None:
        self._program, self._constants = trace.program, trace.constants
        self._parameters = trace.parameters
        self._size, self._bins = int(offsets[-1]), len(offsets) - 1
        chunks = -(-self._size // CHUNK)
        self._table = np.empty((chunks, len(trace.columns), CHUNK))
        for place, column in enumerate(trace.columns):
            padded = np.ones(chunks * CHUNK)
            padded[: self._size] = column[order]
            self._table[:, place] = padded.reshape(chunks, CHUNK)
        # The pieces depend on the events alone, so no sum depends on the threads.
        count = threads.pieces(math.sqrt(self._size / _EVENTS_PER_PIECE), _MOST_PIECES)
        self._pieces = []
        for piece in range(count):
            first, stop = chunks * piece // count, chunks * (piece + 1) // count
            start, end = first * CHUNK, min(stop * CHUNK, self._size)
            low = int(np.searchsorted(offsets, start, "right")) - 1 if piece else 0
            high = int(np.searchsorted(offsets, end)) if stop < chunks else self._bins
            own = offsets[low : high + 1].clip(start, end) - start
            self._pieces.append(
                _Piece(slice(first, stop), slice(start, end), slice(low, high), own)
            )

        # For fewer parameters or events, differences are quicker than one more compilation.
        self.knows_bends = count > 1 and self._parameters >= _MANY_PARAMETERS

    def column(self, place: int) -> Floats:
        """One of the trace's columns, for its events in their order."""
        return self._table[:, place].ravel()[: self._size]

    @functools.cached_property
    def _addresses(self) -> dict[Any, Any]:
        """What holds in this process only: routines, and records without multiplicities."""
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return {
            key: value for key, value in self.__dict__.items() if key != "_addresses"
        }

    def _describe(self, piece: _Piece, derivatives: bool, **fields: Any) -> Records:
        if derivatives not in self._addresses:
            self._addresses[derivatives] = {
                "routine": routine(differentiate(self._program, 0)),
                "derivative_routine": derivatives
                and routine(differentiate(self._program, self._parameters)),
                "columns": self._table.shape[1],
                "parameters": self._parameters,
                "constants": self._constants,
                "constant_count": len(self._constants),
            }
        own = {"table": self._table[piece.chunks], "offsets": piece.offsets}
        fields |= own | {"bins": len(piece.offsets) - 1}
        return Records(events.Events, self._addresses[derivatives] | fields)

    def weights(self, values: Floats, derivatives: bool) -> Floats:
        rows = 1 + derivatives * len(values)
        out = np.empty((rows, self._size))
        whole = self._describe(
            self._pieces[0]._replace(chunks=slice(None)), derivatives
        )
        events.weights(whole.address, np.array(values), out)
        doubtful = np.flatnonzero(~np.isfinite(out[0]))
        if len(doubtful):
            columns = self._table[doubtful // CHUNK, :, doubtful % CHUNK].T
            inputs = np.concatenate((values, self._constants))
            results = interpret(differentiate(self._program, rows - 1), columns, inputs)
            for row, result in zip(out, results, strict=True):
                row[doubtful] = result
        return out

    def sums(
        self, values: Floats, derivatives: bool, multiplicity: Floats | None
    ) -> Floats | None:
        rows, values = 1 + derivatives * len(values), np.array(values)
        if multiplicity is not None:
            records = [
                self._describe(
                    each, derivatives, multiplicity=multiplicity[each.events]
                )
                for each in self._pieces
            ]
        elif not (records := self._addresses.get((derivatives, None), [])):
            records = [self._describe(each, derivatives) for each in self._pieces]
            self._addresses[derivatives, None] = records

        def add_up(index: int) -> Floats | None:
            out = np.empty((rows, 2, len(self._pieces[index].offsets) - 1))
            finite = calls.answer(_bin_sums(), records[index].address, values, out)
            return out if finite else None

        if len(records) == 1:
            return add_up(0)
        total = np.zeros((rows, 2, self._bins))
        parts = threads.each(add_up, range(len(records)))
        for piece, part in zip(self._pieces, parts, strict=True):
            if part is None:
                return None
            total[..., piece.bins] += part
        return total

    def second_derivatives(
        self, values: Floats, slopes: Floats, multiplicity: Floats | None
    ) -> Floats:
        program, pairs = products(self._program, self._parameters)
        if len(program.results) > _MOST_ROWS:
            raise ValueError("The second derivatives are too long to compile.")
        values, compiled = np.array(values), routine(program)

        def add_up(piece: _Piece) -> Floats:
            times = 0 if multiplicity is None else multiplicity[piece.events]
            record = self._describe(
                piece, False, multiplicity=times, derivative_routine=compiled
            )
            own, out = (
                slopes.reshape(2, -1)[:, piece.bins].copy(),
                np.zeros((len(values),) * 2),
            )
            event_bends.add_bends(
                record.address, values, own, len(program.results), pairs, out
            )
            return out

        half: Floats = np.sum(threads.each(add_up, self._pieces), axis=0)
        if not np.isfinite(half).all():
            raise ValueError("The second derivatives are not finite.")
        return half + half.T

    def may_jump(self) -> list[bool]:
        tested = tested_inputs(self._program)
        return [place in tested for place in range(self._parameters)]

    def compiled(
        self, multiplicity: Floats | None, shared: bool
    ) -> tuple[int, Records] | None:
        if len(self._pieces) > 1:  # threads gain more than Python loses
            return None
        return _bin_sums(), self._describe(
            self._pieces[0],
            True,
            multiplicity=0
            if multiplicity is None
            else np.ascontiguousarray(multiplicity),
            multiplicity_stride=0 if shared else self._size,
        )


@functools.cache
def _bin_sums() -> int:
    return address(events.bin_sums)
