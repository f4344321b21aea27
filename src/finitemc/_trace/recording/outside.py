"""Inputs of a program that Python computes from the parameters, before the events are visited."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from finitemc._trace.graph.derivatives import differentiate
from finitemc._trace.graph.program import Program, interpret, parameters_behind
from finitemc._trace.recording.tracers import is_symbol
from finitemc._trace.user.differences import limits_in_force, with_derivatives
from finitemc._typing import Floats
from finitemc.description.parameters import Parameter


class Slot(NamedTuple):
    """Where an argument is one of a program's results."""

    result: int
    shape: tuple[int, ...]
    dtype: Any


def with_slots(arguments: Any, slot: Callable[[Any], Any]) -> Any:
    """Nested arguments, with ``slot`` of each stand-in or slot, and copies of arrays."""
    if is_symbol(arguments) or type(arguments) is Slot:
        return slot(arguments)
    if type(arguments) is dict:
        return {key: with_slots(each, slot) for key, each in arguments.items()}
    if type(arguments) in (list, tuple):
        return type(arguments)(with_slots(each, slot) for each in arguments)
    return arguments.copy() if isinstance(arguments, np.ndarray) else arguments


class Outside:
    """From ``at`` on, each of its numbers is followed by its derivatives by ``places``.

    ``external`` gets the arguments. Without one, the only argument is the result.
    """

    at: int

    def __init__(
        self,
        external: Any,
        arguments: Any,
        program: Program,
        arrays: list[Floats],
        parameters: Mapping[str, Parameter],
        earlier: Sequence["Outside"],
    ) -> None:
        self.external, self._template = external, arguments
        self._program, self._arrays, self._count = program, arrays, len(parameters)
        self.places = sorted(
            parameters_behind(program, program.results, arrays, self._count)
        )
        items = list(parameters.items())
        self._parameters = dict(items[i] for i in self.places)
        nested = any(node.operation == "outside" for node in program.nodes)
        self._earlier = list(earlier) * nested
        self._last: tuple[Any, Any, Floats] = None, None, np.empty(0)

    def begin(self, inputs: list[float]) -> tuple[int, ...]:
        """Append its part to a recorder's inputs, and return its result's shape."""
        arguments = self._evaluated(np.array(inputs))
        self._first = arguments, self._call(arguments)
        self.at, result = len(inputs), self._first[1]
        inputs += (
            np.pad(result.reshape(-1, 1), ((0, 0), (0, len(self.places))))
            .ravel()
            .tolist()
        )
        return result.shape

    def _evaluated(self, inputs: Floats) -> Any:
        results = interpret(self._program, self._arrays, inputs)
        return with_slots(
            self._template,
            lambda slot: np.array(
                np.broadcast_to(results[slot.result], slot.shape), slot.dtype
            )[()],
        )

    def _call(self, arguments: Any) -> Floats:
        return np.asarray(
            arguments if self.external is None else self.external.result(*arguments)
        )

    def _at(self, inputs: Floats, own: Floats) -> Floats:
        inputs = inputs.copy()
        inputs[self.places] = own
        for each in self._earlier:
            each.fill(inputs, False)
        result = self._call(self._evaluated(inputs))
        if result.shape != self._first[1].shape:
            raise TypeError(
                f"{self.external!r} returned the shape {self._first[1].shape} at first, and now "
                f"{result.shape}. It must always return the same."
            )
        return result.ravel()

    def _rows(self, inputs: Floats, derivatives: bool) -> Floats:
        own = inputs[self.places]
        if not derivatives:
            return self._at(inputs, own)[np.newaxis]
        if self.external is not None:
            return with_derivatives(
                lambda x: self._at(inputs, x), own, self._parameters
            )
        found, rows = (
            differentiate(self._program, self._count),
            np.zeros((1 + len(own), 1)),
        )
        results = interpret(found.program, self._arrays, inputs)
        rows[[0, *(1 + self.places.index(i) for i in found.direct)], 0] = results
        return rows

    def fill(self, inputs: Floats, derivatives: bool) -> None:
        """Write its part, after the earlier ones have written theirs."""
        key, limits = inputs[self.places].tobytes(), limits_in_force()
        last_key, last_limits, rows = self._last
        if key != last_key or (
            derivatives and (len(rows) == 1 or limits is not last_limits)
        ):
            rows = self._rows(inputs, derivatives)
            self._last = key, limits, rows
        width = 1 + len(self.places)
        inputs[self.at :][: width * rows.shape[1]].reshape(-1, width)[
            :, : len(rows)
        ] = rows.T

    def has_drifted(self) -> bool:
        """Whether the external function's first result has changed."""
        arguments, result = self._first
        return self.external is not None and not self.external.gives(result, *arguments)
