"""Weights of chosen events in a chosen order: compiled, or through NumPy."""

import functools
import math
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from finitemc._typing import Floats, Ints
from finitemc.kernels import events, threads
from finitemc.kernels.events import CHUNK
from finitemc.model.compiler.codegen import routine
from finitemc.model.compiler.derivatives import differentiate
from finitemc.model.compiler.graph import interpret
from finitemc.model.compiler.tracing import Trace
from finitemc.model.differences import with_derivatives
from finitemc.model.user_function import UserFunction

# Each piece costs a turn at the GIL, so n pieces take n² times this many events.
_EVENTS_PER_PIECE = 20_000
_MOST_PIECES = 32
_ONCE_EACH = np.empty(0)


class Weigher(Protocol):
    """Both methods give one row for the value, and with ``derivatives`` one per parameter."""

    def weights(self, values: Floats, derivatives: bool) -> Floats:
        """Shape (rows, events)."""

    def sums(
        self, values: Floats, derivatives: bool, multiplicity: Floats | None
    ) -> Floats | None:
        """Shape (rows, 2, bins), or ``None`` to have the ``weights`` checked and summed."""


class NumpyWeigher:
    """Calls the function on all events, since it may look at whole columns."""

    def __init__(
        self, function: UserFunction, columns: Sequence[Any], size: int, order: Any
    ) -> None:
        self._function, self._columns, self._size, self._order = (
            function,
            columns,
            size,
            order,
        )

    def _weights(self, values: Floats) -> Floats:
        with np.errstate(all="ignore"):
            result = np.asarray(self._function(values, *self._columns))
        if result.dtype.kind not in "buif" or result.shape not in (
            (),
            (1,),
            (self._size,),
        ):
            raise ValueError(
                f"The weight function returned {result.dtype} of shape {result.shape}. It "
                f"must return one real weight for each of the {self._size} events."
            )
        return np.asarray(np.broadcast_to(result, self._size)[self._order], np.float64)

    def weights(self, values: Floats, derivatives: bool) -> Floats:
        if not derivatives:
            return self._weights(values)[np.newaxis]
        return with_derivatives(
            self._weights, values, list(self._function.parameters.values())
        )

    def sums(
        self, values: Floats, derivatives: bool, multiplicity: Floats | None
    ) -> None:
        return None


class CompiledWeigher:
    """Runs a traced function over its own copy of the columns, with ``kernels.events``."""

    def __init__(
        self, trace: Trace, order: NDArray[np.integer] | slice, offsets: Ints
    ) -> None:
        self._program, self._constants = trace.program, trace.constants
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
                (slice(first, stop), slice(start, end), slice(low, high), own)
            )

    @functools.cached_property
    def _routines(self) -> dict[int, int]:
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return {
            key: value for key, value in self.__dict__.items() if key != "_routines"
        }

    def _prepare(self, values: Floats, derivatives: bool) -> tuple[int, int, Floats]:
        """The number of rows, the routine's address, and its inputs."""
        rows = 1 + derivatives * len(values)
        if rows not in self._routines:
            self._routines[rows] = routine(differentiate(self._program, rows - 1))
        return rows, self._routines[rows], np.concatenate((values, self._constants))

    def weights(self, values: Floats, derivatives: bool) -> Floats:
        rows, address, inputs = self._prepare(values, derivatives)
        out = np.empty((rows, self._size))
        events.weights(address, self._table, inputs, out)
        doubtful = np.flatnonzero(~np.isfinite(out[0]))
        if len(doubtful):
            columns = self._table[doubtful // CHUNK, :, doubtful % CHUNK].T
            results = interpret(differentiate(self._program, rows - 1), columns, inputs)
            for row, result in zip(out, results, strict=True):
                row[doubtful] = result
        return out

    def sums(
        self, values: Floats, derivatives: bool, multiplicity: Floats | None
    ) -> Floats | None:
        rows, address, inputs = self._prepare(values, derivatives)

        def add_up(piece: tuple[slice, slice, slice, Ints]) -> Floats | None:
            chunks, span, _, offsets = piece
            times = _ONCE_EACH if multiplicity is None else multiplicity[span]
            out = np.zeros((rows, 2, len(offsets) - 1))
            finite = events.bin_sums(
                address, self._table[chunks], inputs, offsets, times, out
            )
            return out if finite else None

        if len(self._pieces) == 1:
            return add_up(self._pieces[0])
        total = np.zeros((rows, 2, self._bins))
        for piece, part in zip(
            self._pieces, threads.each(add_up, self._pieces), strict=True
        ):
            if part is None:
                return None
            total[..., piece[2]] += part
        return total
