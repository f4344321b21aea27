"""Functions with one result. One kernel interprets them all, so none waits for the compiler."""

import functools
from typing import Any

import numpy as np

from finitemc._jit import calls
from finitemc._jit.compilation import address
from finitemc._jit.records import Records
from finitemc._trace.graph.derivatives import differentiate
from finitemc._trace.graph.operations import FETCHES, OPERATIONS
from finitemc._trace.graph.program import Program
from finitemc._trace.recording.trace import Trace
from finitemc._trace.running.codegen import IMPORTS, module_of
from finitemc._trace.running.tape import Tape
from finitemc._typing import Floats

_OPERANDS = [f"v[step[{i}]]" for i in (1, 2, 3)]
#: An operation's number on a tape is its position here.
_CODES = {
    "input": "inputs[int(tape.data[n])]",
    "literal": "tape.data[n]",
    **dict.fromkeys(FETCHES, "inputs[int(v[step[1]] + tape.data[n])]"),
    **{
        name: (each.scalar_code or each.code).format(*_OPERANDS)
        for name, each in OPERATIONS.items()
    },
}
_NUMBERS = {name: number for number, name in enumerate(_CODES)}
_INTERPRETER = """
from finitemc._jit.calls import DONE, UNDEFINED, Call
from finitemc._trace.running.tape import as_tape

def interpret(call: Call) -> None:
    tape = as_tape(call.context)[call.derivatives]
    count = tape.parameters
    v = np.empty(tape.length)
    inputs = np.empty(count + tape.constant_count)
    for i in range(len(inputs)):
        inputs[i] = call.values[i] if i < count else tape.constants[i - count]
    for n in range(tape.length):
        step = tape.steps + 4 * n
        {cases}
    value = v[tape.results[0]]
    finite = True
    for row in range(1 + call.derivatives * count):
        found = v[tape.results[row]] if tape.results[row] >= 0 else 0.0
        call.out[row * (1 + tape.squares)] = found
        finite = finite and abs(found) < math.inf
        if tape.squares:
            call.out[2 * row + 1] = value * found * (2 if row else 1)
    call.outcome = DONE if finite else UNDEFINED
"""


@functools.cache
def _interpreter() -> int:
    """Compile the interpreter, with one branch for each operation, and return its address."""
    cases = []
    for number, code in enumerate(_CODES.values()):
        keyword = "elif" if number else "if"
        cases.append(f"{keyword} step[0] == {number}: v[n] = {code}")
    text = _INTERPRETER.format(cases="\n        ".join(cases))
    return address(module_of(IMPORTS + text).interpret, fastmath=False)


class ScalarEvaluator:
    """This runs the trace of a function that returns one number."""

    def __init__(self, trace: Trace) -> None:
        self._trace = trace
        derived = differentiate(trace.program, trace.parameters)
        results = np.full(1 + trace.parameters, -1)
        results[[0, *(1 + i for i in derived.direct)]] = derived.program.results
        self._plain_tape = _tape(trace.program, trace.program.results)
        self._derived_tape = _tape(derived.program, results)

    def _records(self, constants: Floats, squares: bool) -> Records:
        shared = {
            "parameters": self._trace.parameters,
            "constants": constants,
            "constant_count": len(constants),
            "squares": squares,
        }
        return Records(Tape, self._plain_tape | shared, self._derived_tape | shared)

    def weights(self, values: Floats, derivatives: bool) -> Floats:
        """Return a column with the result, and on request its derivatives."""
        inputs = self._trace.inputs(values, derivatives)
        records = self._records(inputs[len(values) :], False)
        out = np.empty((1 + len(values) if derivatives else 1, 1))
        calls.answer(_interpreter(), records.address, inputs, out)
        return out

    def compiled(self, squares: bool) -> tuple[int, Records] | None:
        """Return a routine and its context for other kernels, or ``None`` if Python is needed."""
        if self._trace.precomputed:
            return None
        return _interpreter(), self._records(self._trace.constants, squares)


def _tape(program: Program, results: Any) -> dict[str, Any]:
    """Return the fields of a ``Tape`` that depend on the program."""
    # An operation that reads a precomputed input may list more operands, but needs only the first.
    steps = [
        (_NUMBERS[node.operation], *node.operands, 0, 0, 0)[:4]
        for node in program.nodes
    ]
    return {
        "length": len(steps),
        "steps": np.array(steps, np.int64),
        "data": np.array([node.datum for node in program.nodes], np.float64),
        "results": np.array(results, np.int64),
    }
