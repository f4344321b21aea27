"""The graph of one call of a user's function.

Its leaves hold arrays of any shape, which broadcast as NumPy's would. Indexing a tracer indexes
the leaves on which it depends. So ``np.exp(norms)[kind]`` becomes ``np.exp(norms[kind])``, and in
the end each leaf is one number, or has one for each event.
"""

import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from types import FrameType
from typing import Any, NamedTuple, NoReturn

import numpy as np
from numpy.typing import NDArray

from finitemc._trace.graph.program import Graph
from finitemc._trace.recording.core import (
    Slot,
    UntraceableError,
    is_tracer,
    substitute,
)
from finitemc._trace.recording.in_place import ReplacedArray, can_be_replaced
from finitemc._trace.recording.precomputed import Precomputed, PythonFunction
from finitemc._trace.user.captured import is_library
from finitemc._trace.user.user_function import UserFunction
from finitemc._typing import Floats

# Recording stops at this many nodes, so that a long loop fails quickly.
_MOST_RECORDED_NODES = 50_000
# Integer powers up to this one become repeated multiplications.
_LARGEST_UNROLLED_POWER = 16
# Two arrays are compared in full only if about this many elements, evenly spread, agree.
_FINGERPRINT_ELEMENTS = 64
_HAS_ANOTHER_NAME = (
    "it changes an array in place that is known by another name too; w = w * a compiles"
)


class Spline(NamedTuple):
    """These are the arguments of `spline` that do not depend on parameters."""

    knots: tuple[float, ...]
    values: Floats
    kind: str


class Recorder:
    """A recorder builds the graph. Operands are tracers, numbers or arrays; results are nodes."""

    def __init__(
        self, function: UserFunction, events: int, columns: Sequence[Any]
    ) -> None:
        self.function = function
        self.events = events
        self.graph = Graph()
        #: The parameters come first, and the constants follow.
        self.inputs: list[float] = function.start.tolist()
        self.arrays: list[Floats] = []
        self.splines: list[Spline] = []
        self.precomputed: list[Precomputed] = []
        #: The first refusal is kept, since the user's code may catch the exception.
        self.refusal: UntraceableError | None = None
        #: The index of a column that the function tried to change with a parameter, if any.
        self.changed_column: int | None = None
        self._columns = columns
        self._replaced: ReplacedArray | None = None
        self._by_fingerprint: dict[Any, list[int]] = {}
        self._is_array: list[bool] = []

    def refuse(self, reason: str, location: str | None = None) -> NoReturn:
        """End the trace with an error that names the user's line."""
        if self.refusal is None:
            self.refusal = UntraceableError(reason + (location or _users_line()))
        raise self.refusal

    def replace(self, array: Any, frame: FrameType) -> None:
        """Let a tracer take the place of the plain array that ``frame`` is changing in place."""
        self.check_replaced()
        for index, column in enumerate(self._columns):
            if array is column and column.dtype in (np.float64, np.bool_):
                self.changed_column = index
                self.refuse("it changes a column in place")
        if not can_be_replaced(array, frame):
            self.refuse(_HAS_ANOTHER_NAME)
        self._replaced = ReplacedArray(array, frame, _users_line())

    def check_replaced(self) -> None:
        """Refuse if the array that a tracer last replaced has outlived that statement."""
        replaced, self._replaced = self._replaced, None
        if replaced is not None and not replaced.was_freed:
            self.refuse(_HAS_ANOTHER_NAME, replaced.location)

    def apply(self, operation: str, *operands: Any) -> int:
        """Record an operation on these operands."""
        return self._add(operation, *map(self.node_of, operands))

    def _add(self, operation: str, *operands: int, datum: float = 0) -> int:
        if len(self.graph.nodes) > _MOST_RECORDED_NODES:
            self.refuse(f"it has more than {_MOST_RECORDED_NODES:,} operations")
        if operation == "lookup" and not self.is_array(operands[0]):
            index = self.inputs[int(self.graph.nodes[operands[0]].datum)]
            return self.graph.add("input", datum=int(index))
        return self.graph.add(operation, *operands, datum=datum)

    def is_array(self, node: int) -> bool:
        """True if a node holds more than one number."""
        known = self._is_array
        for operation, operands, datum in self.graph.nodes[len(known) : node + 1]:
            if operation == "spline":
                is_leaf = self.splines[int(datum)].values[..., 0].size != 1
            else:
                is_leaf = operation == "column"
            known.append(is_leaf or any(known[i] for i in operands))
        return known[node]

    def check(self, operand: Any) -> None:
        """Refuse an operand that is not made of plain real numbers."""
        if isinstance(operand, np.ma.MaskedArray):
            self.refuse("a parameter meets a masked array")
        dtype = np.asarray(operand).dtype
        if dtype.kind not in "buif":
            self.refuse(f"a parameter meets an array of {dtype}")

    def node_of(self, operand: Any) -> int:
        """Return the node of a tracer, or add a leaf for a number or an array."""
        if is_tracer(operand):
            if operand.recorder is not self:
                self.refuse("it keeps a parameter from one call to the next")
            return int(operand.node)
        self.check(operand)
        array = _compact(np.asarray(operand), np.ndim(operand))
        if array.size == 1:
            self.inputs.append(float(array.item()))
            return self.graph.add("input", datum=len(self.inputs) - 1)
        return self.graph.add("column", datum=self._store(_frozen(array)))

    def _store(self, array: Floats) -> int:
        """Return an array's index in ``arrays``, where equal ones are kept once."""
        stride = max(array.size // _FINGERPRINT_ELEMENTS, 1)
        fingerprint = array.shape, array.flat[::stride].tobytes()
        candidates = self._by_fingerprint.setdefault(fingerprint, [])
        for index in candidates:
            if np.array_equal(self.arrays[index].view(np.int64), array.view(np.int64)):
                return index
        candidates.append(len(self.arrays))
        self.arrays.append(array)
        return candidates[-1]

    def rearranged(
        self, node: int, shape: tuple[int, ...], move: Callable[[Any], Any]
    ) -> int:
        """Record ``move``, which picks or reorders the elements of a node of this shape."""
        new: dict[int, int] = {}
        for old in self.graph.dependencies([node], self.is_array):
            operation, operands, datum = self.graph.nodes[old]
            if operation == "column":
                array = np.broadcast_to(self.arrays[int(datum)], shape)
                new[old] = self.node_of(np.asarray(move(array)))
                continue
            if operation == "spline":
                spline = self.splines[int(datum)]
                values = np.broadcast_to(spline.values, (*shape, len(spline.knots)))
                datum = len(self.splines)
                self.splines.append(spline._replace(values=_moved_rows(values, move)))
            moved = [new.get(i, i) for i in operands]
            new[old] = self._add(operation, *moved, datum=datum)
        return new.get(node, node)

    def power(self, base: Any, exponent: Any) -> int:
        """Record a power, in the form that is quickest to compute."""
        if not is_tracer(base) and not np.signbit(base).any():
            return self.graph.add("exp", self.apply("times", exponent, np.log(base)))
        if is_tracer(exponent) or np.ndim(exponent):
            return self.apply("power", base, exponent)
        if exponent == 0.5:
            return self.apply("sqrt", base)
        if exponent % 1 or not 0 < abs(exponent) <= _LARGEST_UNROLLED_POWER:
            return self.apply("power", base, exponent)
        factor = self.node_of(base) if exponent > 0 else self.apply("divide", 1.0, base)
        result = factor
        for digit in f"{int(abs(exponent)):b}"[1:]:  # square and multiply
            result = self.graph.add("multiply", result, result)
            if digit == "1":
                result = self.graph.add("multiply", result, factor)
        return result

    def interp(
        self, x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None
    ) -> int:
        """Record ``numpy.interp``, whose table becomes part of the inputs."""
        xs = np.asarray(xp, np.float64)
        ys = np.asarray(fp, np.float64)
        if xs.ndim != 1 or xs.shape != ys.shape or not np.all(np.diff(xs) >= 0):
            self.refuse("the table of np.interp does not rise")
        left = float(ys[0] if left is None else left)
        right = float(ys[-1] if right is None else right)
        # The table's position is itself an input, and the table follows it.
        result = self.apply("interp", x, len(self.inputs) + 1)
        self.inputs += [len(xs), left, right, *xs, *ys]
        return result

    def spline(
        self, knots: tuple[float, ...], values: NDArray[Any], p: Any, kind: str
    ) -> tuple[int, tuple[int, ...]]:
        """Record a call of `spline`, and return the node and the shape of its result."""
        rows = _frozen(_compact(values, values.ndim - 1))
        self.splines.append(Spline(knots, rows, kind))
        node = self._add("spline", self.node_of(p), datum=len(self.splines) - 1)
        return node, np.broadcast_shapes(values.shape[:-1], p.shape)

    def precompute(
        self, function: PythonFunction | None, arguments: Any
    ) -> tuple[int, tuple[int, ...]]:
        """Record a call that stays in Python, and return the node and the shape of its result.

        Without a function, ``arguments`` is one tracer, whose value Python is to compute.
        """
        nodes: list[int] = []

        def slot_for(tracer: Any) -> Slot:
            nodes.append(self.node_of(tracer))
            return Slot(len(nodes) - 1, tracer.shape, tracer.dtype)

        template = substitute(arguments, slot_for)
        program, arrays = self.graph.program(nodes).without_unused(self.arrays)
        if any(node.operation in ("spline", "curves") for node in program.nodes):
            self.refuse("fm.external gets the result of fm.spline")
        block = Precomputed(
            function,
            template,
            program,
            [np.array(each) for each in arrays],
            self.function.parameters,
            self.precomputed,
        )
        shape = block.append_to(self.inputs)
        self.precomputed.append(block)
        elements = np.arange(np.prod(shape, dtype=int)).reshape(shape)
        positions = self.node_of(block.start + (1 + len(block.indices)) * elements)
        parameters = [self.graph.add("input", datum=i) for i in block.indices]
        return self._add("precomputed", positions, *parameters), shape


def _users_line() -> str:
    """Describe the innermost line of the user's own code that is running, if there is one."""
    frames = [f for f in traceback.extract_stack() if not is_library(f.filename)]
    if not frames:
        return ""
    frame = frames[-1]
    location = f"{Path(frame.filename).name}, line {frame.lineno}"
    return f" ({location}: {frame.line})" if frame.line else f" ({location})"


def _compact(array: NDArray[Any], axes: int) -> NDArray[Any]:
    """Undo broadcasting: of the first ``axes`` axes, cut those that only repeat to length 1."""
    cuts = [slice(None) if stride else slice(1) for stride in array.strides[:axes]]
    return array[(*cuts, ...)]


def _frozen(array: NDArray[Any]) -> Floats:
    """Convert an array to doubles, with a copy if its owner could still overwrite it."""
    if array.flags.writeable:
        return np.array(array, np.float64)
    return np.asarray(array, np.float64)


def _moved_rows(values: Floats, move: Callable[[Any], Any]) -> Floats:
    """Apply ``move`` to all but the last axis, without a copy where a view will do."""
    first = np.asarray(move(values[..., 0]))
    if first.ndim and np.may_share_memory(first, values):
        shape = (*first.shape, values.shape[-1])
        strides = (*first.strides, values.strides[-1])
        moved = np.lib.stride_tricks.as_strided(first, shape, strides, writeable=False)
    else:
        moved = np.stack([move(each) for each in np.moveaxis(values, -1, 0)], axis=-1)
    return _compact(moved, moved.ndim - 1)
