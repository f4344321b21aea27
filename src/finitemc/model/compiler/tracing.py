"""Recording what a weight function does with its parameters.

The function gets its real columns, and a stand-in for each parameter. Whatever depends on
columns alone is thereby computed once, by NumPy itself, and enters the graph as a column.
Numbers enter as inputs, so that neither they nor the events are part of the code.
"""

import functools
import math
import traceback
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import numpy as np

from finitemc._typing import Floats
from finitemc.model.captured import is_library
from finitemc.model.compiler.graph import Graph, Node, Program
from finitemc.model.compiler.symbols import Symbol, UntraceableError, is_symbol
from finitemc.model.user_function import UserFunction

_MOST_NODES = 2000
_LARGEST_UNROLLED_POWER = 16
# No stand-in can answer these as the real value would.
_INSPECTIONS = {"type", "id", "vars", "dir"}


class Trace(NamedTuple):
    """A program, whose inputs are so many ``parameters`` followed by ``constants``."""

    program: Program
    columns: list[Floats]
    constants: Floats
    parameters: int


class Recorder:
    """The graph of one call. Operands are symbols, numbers or columns."""

    def __init__(self, parameters: int, events: int, arguments: Sequence[Any]) -> None:
        self.graph, self.events = Graph(), events
        self.inputs = [math.nan] * parameters
        self.columns: list[Floats] = []
        self.refusal: UntraceableError | None = None
        self._given = set(map(id, arguments))

    def refuse(self, reason: str) -> NoReturn:
        """End the trace, naming the user's line."""
        if self.refusal is None:
            stack = [f for f in traceback.extract_stack() if not is_library(f.filename)]
            where = "".join(
                f" ({Path(f.filename).name}, line {f.lineno})" for f in stack[-1:]
            )
            self.refusal = UntraceableError(reason + where)
        raise self.refusal

    def is_unshared(self, array: Any, holders: int) -> bool:
        """Whether the name in ``name *= a`` is the only way to an array's memory."""
        alone = _holders_of_an_unshared_array()[id(array) in self._given]
        return type(array) is np.ndarray and array.flags.owndata and holders <= alone

    def apply(self, operation: str, *operands: Any) -> int:
        """The node of an operation."""
        if len(self.graph.nodes) > _MOST_NODES:
            self.refuse(f"it has more than {_MOST_NODES} operations")
        return self.graph.add(operation, *map(self.place, operands))

    def check(self, operand: Any) -> None:
        """Refuse what is neither a real number nor a column."""
        array = np.asarray(operand)
        if isinstance(operand, np.ma.MaskedArray):
            self.refuse("a parameter meets a masked array")
        if array.dtype.kind not in "buif" or array.shape not in (
            (),
            (1,),
            (self.events,),
        ):
            self.refuse(
                f"a parameter meets an array of {array.dtype} with the shape {array.shape}"
            )

    def place(self, operand: Any) -> int:
        """The node of an operand."""
        if is_symbol(operand):
            if operand.recorder is not self:
                self.refuse("it keeps a parameter from one call to the next")
            return int(operand.place)
        self.check(operand)
        array = np.asarray(operand, np.float64)
        if array.shape != (self.events,):
            self.inputs.append(array.item())
            return self.graph.add("input", datum=len(self.inputs) - 1)
        bits = array.view(np.int64)
        for place, known in enumerate(each.view(np.int64) for each in self.columns):
            if np.array_equal(known[:8], bits[:8]) and np.array_equal(known, bits):
                return self.graph.add("column", datum=place)
        self.columns.append(array.copy())  # its owner may yet overwrite it
        return self.graph.add("column", datum=len(self.columns) - 1)

    def power(self, base: Any, exponent: Any) -> int:
        """The node of a power, in its quickest form."""
        add = self.graph.add
        if not is_symbol(base) and not np.signbit(base).any():
            return add("exp", self.apply("times", exponent, np.log(base)))
        if is_symbol(exponent) or np.ndim(exponent):
            return self.apply("power", base, exponent)
        if exponent == 0.5:
            return self.apply("sqrt", base)
        if exponent % 1 or not 0 < abs(exponent) <= _LARGEST_UNROLLED_POWER:
            return self.apply("power", base, exponent)
        result = factor = (
            self.place(base) if exponent > 0 else self.apply("divide", 1.0, base)
        )
        for digit in f"{int(abs(exponent)):b}"[1:]:
            result = add("multiply", result, result)
            result = add("multiply", result, factor) if digit == "1" else result
        return result

    def interp(
        self, x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None
    ) -> int:
        """The node of ``numpy.interp``."""
        xs, ys = np.asarray(xp, np.float64), np.asarray(fp, np.float64)
        if xs.ndim != 1 or xs.shape != ys.shape or not np.all(np.diff(xs) >= 0):
            self.refuse("the table of np.interp does not rise")
        ends = [
            float(ys[0] if left is None else left),
            float(ys[-1] if right is None else right),
        ]
        result = self.apply("interp", x, len(self.inputs) + 1)
        self.inputs += [len(xs), *ends, *xs, *ys]
        return result

    def call(self, function: UserFunction, columns: Sequence[Any]) -> Any:
        """The function's result for stand-ins."""
        places = (
            self.graph.add("input", datum=i) for i in range(len(function.parameters))
        )
        symbols = [Symbol(self, place, np.float64(1)) for place in places]
        with np.errstate(all="ignore"):
            return function(symbols, *columns)


@functools.cache
def _holders_of_an_unshared_array() -> list[int]:
    """How many references this Python counts: for a new array, and for an argument."""
    found: list[int] = []

    class Counter(Recorder):
        def is_unshared(self, array: Any, holders: int) -> bool:
            found.append(holders)
            return True

    def probe(column: Any, *, a: Any) -> None:
        new = np.ones(2)
        new *= a
        column *= a

    function, columns = UserFunction(probe, "", None), [np.ones(2)]
    function.remember(None)
    Counter(1, 2, columns).call(function, columns)
    return found


def trace(function: UserFunction, columns: Sequence[Any], events: int) -> Trace:
    """Record the function, or say why not with an ``UntraceableError``."""
    count = len(function.parameters)
    recorder = Recorder(count, events, columns)
    if count and (names := function.names & _INSPECTIONS):
        raise UntraceableError(
            f"it uses {min(names)}(), which can tell a parameter from its stand-in"
        )
    try:
        result = recorder.place(recorder.call(function, columns))
    except Exception as error:  # any code may run in there, and fail in any way
        raise recorder.refusal or UntraceableError(str(error)) from None
    if recorder.refusal:
        raise recorder.refusal
    nodes, results = recorder.graph.program([result])
    used = [int(node.datum) for node in nodes if node.operation == "column"]
    nodes = tuple(
        Node("column", (), used.index(int(node.datum)))
        if node.operation == "column"
        else node
        for node in nodes
    )
    constants = np.array(recorder.inputs[count:], np.float64)
    return Trace(
        Program(nodes, results), [recorder.columns[i] for i in used], constants, count
    )
