"""Inputs of a program that Python computes from the parameters, before the event loop."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from finitemc._trace.graph.derivatives import differentiate
from finitemc._trace.graph.program import Program, interpret, parameters_of
from finitemc._trace.recording.core import Slot, substitute
from finitemc._trace.user.differences import bounds_in_force, with_derivatives
from finitemc._typing import Floats
from finitemc.description.parameters import Parameter


class PythonFunction(Protocol):
    """A function that stays in Python, as `external` returns one."""

    def result(self, arguments: Any, named: Any) -> Floats:
        """Return the result for these positional and named arguments."""

    def gives(self, result: Floats, arguments: Any, named: Any) -> bool:
        """True if a fresh call with these arguments gives this result."""


class Precomputed:
    """A block of a program's inputs that holds the result of an external function.

    The block begins at the input ``start``. Each number of the result is followed by its
    derivatives by the parameters ``indices``.

    ``program`` computes what fills the slots in ``arguments``. Without an ``external`` function,
    ``arguments`` is a single slot, which is itself the result.
    """

    start: int

    def __init__(
        self,
        external: PythonFunction | None,
        arguments: Any,
        program: Program,
        arrays: list[Floats],
        parameters: Mapping[str, Parameter],
        earlier: Sequence["Precomputed"],
    ) -> None:
        self.external = external
        self._template = arguments
        self._program = program
        self._arrays = arrays
        self._parameter_count = len(parameters)
        self.indices = sorted(
            parameters_of(program, program.results, arrays, len(parameters))
        )
        items = list(parameters.items())
        self._parameters = dict(items[i] for i in self.indices)
        is_nested = any(node.operation == "precomputed" for node in program.nodes)
        self._earlier = list(earlier) if is_nested else []
        #: The last parameter values as bytes, the bounds at the time, and the rows found.
        self._last: tuple[Any, Any, Floats] = None, None, np.empty(0)

    def append_to(self, inputs: list[float]) -> tuple[int, ...]:
        """Append the block to a recorder's inputs, and return the shape of the result."""
        self._first_arguments = self._filled_template(np.array(inputs))
        self._first_result = self._call(self._first_arguments)
        self.start = len(inputs)
        block = np.zeros((self._first_result.size, 1 + len(self.indices)))
        block[:, 0] = self._first_result.ravel()
        inputs += block.ravel().tolist()
        return self._first_result.shape

    def _filled_template(self, inputs: Floats) -> Any:
        results = interpret(self._program, self._arrays, inputs)

        def value_of(slot: Slot) -> Any:
            spread = np.broadcast_to(results[slot.result], slot.shape)
            return np.array(spread, slot.dtype)[()]

        return substitute(self._template, value_of)

    def _call(self, arguments: Any) -> Floats:
        if self.external is None:
            return np.asarray(arguments)
        return self.external.result(*arguments)

    def _result(self, inputs: Floats, values: Floats) -> Floats:
        """Compute the flat result, with the block's parameters set to ``values``."""
        inputs = inputs.copy()
        inputs[self.indices] = values
        for each in self._earlier:
            each.fill(inputs, False)
        result = self._call(self._filled_template(inputs))
        if result.shape != self._first_result.shape:
            raise TypeError(
                f"{self.external!r} returned the shape {self._first_result.shape} at first, and now "
                f"{result.shape}. It must always return the same."
            )
        return result.ravel()

    def _rows(self, inputs: Floats, derivatives: bool) -> Floats:
        values = inputs[self.indices]
        if not derivatives:
            return self._result(inputs, values)[np.newaxis]
        if self.external is not None:
            return with_derivatives(
                lambda x: self._result(inputs, x), values, self._parameters
            )
        exact = differentiate(self._program, self._parameter_count)
        targets = [0, *(1 + self.indices.index(i) for i in exact.direct)]
        rows = np.zeros((1 + len(values), 1))
        rows[targets, 0] = interpret(exact.program, self._arrays, inputs)
        return rows

    def fill(self, inputs: Floats, derivatives: bool) -> None:
        """Write the block into ``inputs``, where the earlier blocks must be up to date."""
        key = inputs[self.indices].tobytes()
        bounds = bounds_in_force()
        last_key, last_bounds, rows = self._last
        has_derivatives = len(rows) > 1 and bounds is last_bounds
        if key != last_key or (derivatives and not has_derivatives):
            rows = self._rows(inputs, derivatives)
            self._last = key, bounds, rows
        width = 1 + len(self.indices)
        stop = self.start + width * rows.shape[1]
        block = inputs[self.start : stop].reshape(-1, width)
        block[:, : len(rows)] = rows.T

    def has_drifted(self) -> bool:
        """True if the external function no longer gives the result of its first call."""
        if self.external is None:
            return False
        return not self.external.gives(self._first_result, *self._first_arguments)
