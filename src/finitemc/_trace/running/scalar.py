"""Functions with one result. One kernel interprets them all, so none waits for the compiler."""

import functools
from typing import Any

import numpy as np

from finitemc._jit import calls
from finitemc._jit.compilation import address
from finitemc._jit.records import Integers, Reals, Records, Struct, cast_to
from finitemc._trace.graph.derivatives import differentiate
from finitemc._trace.graph.program import FETCHES, OPERATIONS, Program
from finitemc._trace.recording.trace import Trace
from finitemc._trace.running.codegen import IMPORTS, module_of
from finitemc._typing import Floats


class Tape(Struct):
    """A program. With derivatives, a second one follows."""

    length: int
    #: For each node, the number of its operation and three operands; and its datum.
    steps: Integers
    data: Reals
    #: The node of each row, or −1 for a zero.
    results: Integers
    parameters: int
    constants: Reals
    constant_count: int
    #: Whether each row also has the result's square, or its derivative.
    squares: int


as_tape = cast_to(Tape)

_OPERANDS = [f"v[step[{i}]]" for i in (1, 2, 3)]
_CODES = {
    "input": "inputs[int(tape.data[n])]",
    "literal": "tape.data[n]",
    **dict.fromkeys(FETCHES, "inputs[int(v[step[1]] + tape.data[n])]"),
    **{
        name: (each.scalar_code or each.code).format(*_OPERANDS)
        for name, each in OPERATIONS.items()
    },
}
_INTERPRETER = """
from finitemc._jit.calls import DONE, UNDEFINED, Call
from finitemc._trace.running.scalar import as_tape

# {fields}
def interpret(call: Call) -> None:
    tape = as_tape(call.context)[call.derivatives]
    count = tape.parameters
    v, inputs = np.empty(tape.length), np.empty(count + tape.constant_count)
    for i in range(len(inputs)):
        inputs[i] = call.values[i] if i < count else tape.constants[i - count]
    for n in range(tape.length):
        step = tape.steps + 4 * n
        {cases}
    value, finite = v[tape.results[0]], True
    for row in range(1 + call.derivatives * count):
        found = v[tape.results[row]] if tape.results[row] >= 0 else 0.0
        call.out[row * (1 + tape.squares)], finite = found, finite and abs(found) < math.inf
        if tape.squares:
            call.out[2 * row + 1] = value * found * (2 if row else 1)
    call.outcome = DONE if finite else UNDEFINED
"""


@functools.cache
def _interpreter() -> int:
    cases = (
        f"{'el' * (i > 0)}if step[0] == {i}: v[n] = {code}"
        for i, code in enumerate(_CODES.values())
    )
    text = _INTERPRETER.format(cases="\n        ".join(cases), fields=Tape.dtype.names)
    return address(module_of(IMPORTS + text).interpret, fastmath=False)


class Scalar:
    """The trace of one number."""

    def __init__(self, trace: Trace) -> None:
        self._trace, count = trace, trace.parameters
        found, results = differentiate(trace.program, count), np.full(1 + count, -1)
        results[[0, *(1 + i for i in found.direct)]] = found.program.results
        self._tapes = [
            _tape(trace.program, trace.program.results),
            _tape(found.program, results),
        ]

    def _records(self, constants: Floats, squares: bool) -> Records:
        shared = {
            "constants": constants,
            "constant_count": len(constants),
            "squares": squares,
        }
        return Records(
            Tape,
            *(
                each | shared | {"parameters": self._trace.parameters}
                for each in self._tapes
            ),
        )

    def weights(self, values: Floats, derivatives: bool) -> Floats:
        """The result and on request its derivatives, in a column."""
        inputs, out = (
            self._trace.inputs(values, derivatives),
            np.empty((1 + derivatives * len(values), 1)),
        )
        records = self._records(inputs[len(values) :], False)
        calls.answer(_interpreter(), records.address, inputs, out)
        return out

    def compiled(self, squares: bool) -> tuple[int, Records] | None:
        """As for a ``Source``."""
        if self._trace.outsides:
            return None
        return _interpreter(), self._records(self._trace.constants, squares)


def _tape(program: Program, results: Any) -> dict[str, Any]:
    numbers = {name: number for number, name in enumerate(_CODES)}
    steps = [
        (numbers[node.operation], *node.operands, 0, 0, 0)[:4] for node in program.nodes
    ]
    return {
        "length": len(steps),
        "steps": np.array(steps, np.int64),
        "data": np.array([node.datum for node in program.nodes], np.float64),
        "results": np.array(results, np.int64),
    }
