"""The graph of one call of a user's function.

Its leaves hold arrays of any shape, which broadcast as NumPy's would. Indexing a stand-in
indexes the leaves behind it. So ``np.exp(norms)[kind]`` becomes ``np.exp(norms[kind])``, and in
the end each leaf is one number, or has one for each event.
"""

import functools
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import numpy as np
from numpy.typing import NDArray

from finitemc._trace.graph.program import Graph
from finitemc._trace.recording.outside import Outside, Slot, with_slots
from finitemc._trace.recording.tracers import (
    ArraySymbol,
    Symbol,
    UntraceableError,
    is_symbol,
)
from finitemc._trace.user.captured import is_library
from finitemc._trace.user.user_function import UserFunction
from finitemc._typing import Floats

_MOST_NODES = 50_000
_LARGEST_UNROLLED_POWER = 16


class Spline(NamedTuple):
    """The arguments of `spline` that are no parameters."""

    knots: tuple[float, ...]
    values: Floats
    kind: str


def compact(array: NDArray[Any], axes: int) -> NDArray[Any]:
    """A view in which broadcasting no longer repeats the first axes."""
    return array[(*(slice(None if step else 1) for step in array.strides[:axes]), ...)]


def _kept(array: NDArray[Any]) -> Floats:
    """Its owner may yet overwrite an array that is not read-only."""
    return (
        np.array(array, np.float64)
        if array.flags.writeable
        else np.asarray(array, np.float64)
    )


class Recorder:
    """Operands are symbols, numbers or arrays. ``inputs`` start with the parameters."""

    def __init__(
        self, function: UserFunction, events: int, arguments: Sequence[Any]
    ) -> None:
        self.function, self.graph, self.events = function, Graph(), events
        self.inputs: list[float] = function.start.tolist()
        self.arrays: list[Floats] = []
        self.splines: list[Spline] = []
        self.outsides: list[Outside] = []
        self.refusal: UntraceableError | None = None
        self._given = set(map(id, arguments))
        self._alike: dict[Any, list[int]] = {}
        self._is_array: list[bool] = []

    def refuse(self, reason: str) -> NoReturn:
        """End the trace, naming the user's line."""
        if self.refusal is None:
            stack = [f for f in traceback.extract_stack() if not is_library(f.filename)]
            where = "".join(
                f" ({Path(f.filename).name}, line {f.lineno}{f': {f.line}' * bool(f.line)})"
                for f in stack[-1:]
            )
            self.refusal = UntraceableError(reason + where)
        raise self.refusal

    def is_unshared(self, array: Any, holders: int) -> bool:
        """Whether the name in ``name *= a`` is the only way to an array's memory."""
        alone = _holders_of_an_unshared_array()[id(array) in self._given]
        return type(array) is np.ndarray and array.flags.owndata and holders <= alone

    def apply(self, operation: str, *operands: Any) -> int:
        """The node of an operation."""
        return self._add(operation, *map(self.place, operands))

    def _add(self, operation: str, *operands: int, datum: float = 0) -> int:
        if len(self.graph.nodes) > _MOST_NODES:
            self.refuse(f"it has more than {_MOST_NODES:,} operations")
        if operation == "lookup" and not self.is_array(operands[0]):
            index = self.inputs[int(self.graph.nodes[operands[0]].datum)]
            return self.graph.add("input", datum=int(index))
        return self.graph.add(operation, *operands, datum=datum)

    def is_array(self, place: int) -> bool:
        """Whether a node has more than one number."""
        known = self._is_array
        for operation, operands, datum in self.graph.nodes[len(known) : place + 1]:
            several = (
                operation == "spline"
                and self.splines[int(datum)].values[..., 0].size != 1
            )
            known.append(
                several or operation == "column" or any(known[i] for i in operands)
            )
        return known[place]

    def check(self, operand: Any) -> None:
        """Refuse what is not real."""
        if isinstance(operand, np.ma.MaskedArray):
            self.refuse("a parameter meets a masked array")
        if (dtype := np.asarray(operand).dtype).kind not in "buif":
            self.refuse(f"a parameter meets an array of {dtype}")

    def place(self, operand: Any) -> int:
        """The node of an operand."""
        if is_symbol(operand):
            if operand.recorder is not self:
                self.refuse("it keeps a parameter from one call to the next")
            return int(operand.place)
        self.check(operand)
        array = compact(np.asarray(operand), np.ndim(operand))
        if array.size == 1:
            self.inputs.append(float(array.item()))
            return self.graph.add("input", datum=len(self.inputs) - 1)
        array = _kept(array)
        sample = array.flat[:: max(array.size // 64, 1)].tobytes()
        alike = self._alike.setdefault((array.shape, sample), [])
        for place in alike:
            if np.array_equal(self.arrays[place].view(np.int64), array.view(np.int64)):
                return self.graph.add("column", datum=place)
        alike.append(len(self.arrays))
        self.arrays.append(array)
        return self.graph.add("column", datum=alike[-1])

    def rearranged(
        self, place: int, shape: tuple[int, ...], move: Callable[[Any], Any]
    ) -> int:
        """The node whose elements ``move`` picks from those of a node of this shape."""
        new: dict[int, int] = {}
        for old in self.graph.behind([place], self.is_array):
            operation, operands, datum = self.graph.nodes[old]
            if operation == "column":
                moved = np.asarray(
                    move(np.broadcast_to(self.arrays[int(datum)], shape))
                )
                new[old] = self.place(moved)
                continue
            if operation == "spline":
                spline = self.splines[int(datum)]
                values = np.broadcast_to(spline.values, (*shape, len(spline.knots)))
                datum = len(self.splines)
                self.splines.append(spline._replace(values=_moved_rows(values, move)))
            new[old] = self._add(
                operation, *(new.get(i, i) for i in operands), datum=datum
            )
        return new.get(place, place)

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

    def spline(
        self, knots: tuple[float, ...], values: NDArray[Any], p: Any, kind: str
    ) -> Symbol:
        """The stand-in for `spline`."""
        self.splines.append(
            Spline(knots, _kept(compact(values, values.ndim - 1)), kind)
        )
        place = self._add("spline", self.place(p), datum=len(self.splines) - 1)
        return self.real(place, np.broadcast_shapes(values.shape[:-1], p.shape))

    def outside(self, function: Any, arguments: Any) -> Symbol:
        """The stand-in for ``function(arguments)``, or without a function for that one number."""
        symbols: list[Symbol] = []

        def slot(symbol: Symbol) -> Slot:
            symbols.append(symbol)
            return Slot(len(symbols) - 1, symbol.shape, symbol.dtype)

        template = with_slots(arguments, slot)
        program, arrays = self.graph.program(list(map(self.place, symbols))).with_own(
            self.arrays
        )
        arrays = list(map(np.array, arrays))
        if any(node.operation in ("spline", "curves") for node in program.nodes):
            self.refuse("fm.external gets the result of fm.spline")
        outside = Outside(
            function, template, program, arrays, self.function.parameters, self.outsides
        )
        shape, width = outside.begin(self.inputs), 1 + len(outside.places)
        self.outsides.append(outside)
        index = outside.at + width * np.arange(np.prod(shape, dtype=int)).reshape(shape)
        parameters = (self.graph.add("input", datum=i) for i in outside.places)
        return self.real(self._add("outside", self.place(index), *parameters), shape)

    def real(self, place: int, shape: tuple[int, ...]) -> Symbol:
        """The stand-in for a node of doubles."""
        if shape:
            return ArraySymbol(self, place, np.ones(1), shape)
        return Symbol(self, place, np.float64(1))

    def call(self, columns: Sequence[Any]) -> Any:
        """The function's result for stand-ins."""
        count = len(self.function.parameters)
        values = self.real(self.apply("lookup", np.arange(count)), (count,))
        with np.errstate(all="ignore"):
            return self.function(values, *columns)


def _moved_rows(values: Floats, move: Callable[[Any], Any]) -> Floats:
    """``move`` for all but the last axis. What can be a view stays one."""
    first = np.asarray(move(values[..., 0]))
    if first.ndim and np.may_share_memory(first, values):
        shape, strides = (
            (*first.shape, values.shape[-1]),
            (*first.strides, values.strides[-1]),
        )
        moved = np.lib.stride_tricks.as_strided(first, shape, strides, writeable=False)
    else:
        moved = np.stack([move(each) for each in np.moveaxis(values, -1, 0)], axis=-1)
    return compact(moved, moved.ndim - 1)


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
    Counter(function, 2, columns).call(columns)
    return found
