"""Recording what a weight function does with its parameters.

The function gets its real columns, and a stand-in for each parameter. Whatever depends on
columns alone is thereby computed once, by NumPy itself, and enters the graph as a column.
Numbers enter as inputs, so that neither they nor the events are part of the code.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from finitemc._typing import Floats
from finitemc.model.compiler.graph import OPERATIONS, TESTS, Graph, Node, Program
from finitemc.model.user_function import UserFunction

_MOST_NODES = 2000
_LARGEST_UNROLLED_POWER = 16


class UntraceableError(Exception):
    """The function does something with a parameter that the compiler does not know."""


class Trace(NamedTuple):
    """A program, whose inputs are so many ``parameters`` followed by ``constants``."""

    program: Program
    columns: list[Floats]
    constants: Floats
    parameters: int


class _Recorder:
    def __init__(self, parameters: int, events: int) -> None:
        self.graph = Graph()
        self.inputs = [math.nan] * parameters
        self.columns: list[Floats] = []
        self._events = events

    def apply(self, operation: str, *operands: Any) -> "_Symbol":
        if len(self.graph.nodes) > _MOST_NODES:
            raise UntraceableError(f"it has more than {_MOST_NODES} operations")
        place = self.graph.add(operation, *map(self.place, operands))
        return _Symbol(self, place, operation in TESTS)

    def place(self, operand: Any) -> int:
        """The node of a symbol, a number or a column."""
        if isinstance(operand, _Symbol):
            return operand.place
        array = np.asarray(operand)
        if array.dtype.kind not in "buif" or array.shape not in (
            (),
            (1,),
            (self._events,),
        ):
            raise UntraceableError(
                f"a parameter meets an array of {array.dtype} with the shape {array.shape}"
            )
        if array.shape != (self._events,):
            self.inputs.append(float(array.item()))
            return self.graph.add("input", datum=len(self.inputs) - 1)
        for place, known in enumerate(self.columns):
            if np.array_equal(known[:8], array[:8]) and np.array_equal(known, array):
                return self.graph.add("column", datum=place)
        # The function may yet overwrite an array of its own.
        self.columns.append(array.astype(np.float64, copy=array.flags.writeable))
        return self.graph.add("column", datum=len(self.columns) - 1)

    def power(self, base: Any, exponent: Any) -> "_Symbol":
        if not isinstance(base, _Symbol) and not np.any(np.less(base, 0)):
            return self.apply("exp", self.apply("times", exponent, np.log(base)))
        if isinstance(exponent, _Symbol) or np.ndim(exponent):
            return self.apply("power", base, exponent)
        if exponent == 0.5:
            return self.apply("sqrt", base)
        if exponent % 1 or not 0 < abs(exponent) <= _LARGEST_UNROLLED_POWER:
            return self.apply("power", base, exponent)
        result = base = base if exponent > 0 else self.apply("divide", 1.0, base)
        for digit in f"{int(abs(exponent)):b}"[1:]:
            result = self.apply("multiply", result, result)
            result = self.apply("multiply", result, base) if digit == "1" else result
        return _Symbol(self, result.place)

    def interp(
        self, x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None
    ) -> "_Symbol":
        xs, ys = np.asarray(xp, np.float64), np.asarray(fp, np.float64)
        if xs.ndim != 1 or xs.shape != ys.shape or not np.all(np.diff(xs) >= 0):
            raise UntraceableError("the table of np.interp does not rise")
        ends = [
            float(ys[0] if left is None else left),
            float(ys[-1] if right is None else right),
        ]
        result = self.apply("interp", x, len(self.inputs) + 1)
        self.inputs += [len(xs), *ends, *xs, *ys]
        return result


def _is_boolean(operand: Any) -> bool:
    return (
        operand.boolean
        if isinstance(operand, _Symbol)
        else np.asarray(operand).dtype == bool
    )


def _clip(
    a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None
) -> Any:
    for bound, limit in (
        (np.maximum, a_min),
        (np.maximum, min),
        (np.minimum, a_max),
        (np.minimum, max),
    ):
        a = a if limit is None else bound(a, limit)
    return a


# NumPy functions that are other ones in disguise.
_REWRITES: dict[str, Callable[..., Any]] = {
    "positive": lambda x: x,
    "fabs": abs,
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
    "float_power": lambda x, y: x**y,
    "exp2": lambda x: 2.0**x,
    "log2": lambda x: np.log(x) / math.log(2),
    "log10": lambda x: np.log(x) / math.log(10),
    "tan": lambda x: np.sin(x) / np.cos(x),
    "deg2rad": lambda x: x * (math.pi / 180),
    "radians": np.deg2rad,
    "greater": lambda x, y: np.less(y, x),
    "greater_equal": lambda x, y: np.less_equal(y, x),
    "logical_not": lambda x: np.equal(x, 0),
    "isnan": lambda x: np.not_equal(x, x),
    "isfinite": lambda x: abs(x) < math.inf,
    "clip": _clip,
}
_ON_BOOLEANS = {
    "add": "logical_or",
    "multiply": "logical_and",
    "bitwise_or": "logical_or",
    "bitwise_and": "logical_and",
    "bitwise_xor": "logical_xor",
    "invert": "logical_not",
}


class _Symbol(NDArrayOperatorsMixin):
    """A value that depends on parameters."""

    def __init__(self, recorder: _Recorder, place: int, boolean: bool = False) -> None:
        self._recorder, self.place, self.boolean = recorder, place, boolean

    def __array_ufunc__(
        self, ufunc: Any, method: str, *operands: Any, **options: Any
    ) -> Any:
        name = ufunc.__name__
        # "w *= a" arrives as out=w, and Python then binds w to what is returned.
        in_place = list(options) == ["out"] and options["out"][0] is operands[0]
        if method != "__call__" or (options and not in_place):
            raise UntraceableError(
                f"{name}.{method} with {list(options)} does not compile"
            )
        if all(map(_is_boolean, operands)):
            name = _ON_BOOLEANS.get(name, name)
        if name == "power":
            return self._recorder.power(*operands)
        if name in _REWRITES:
            return _REWRITES[name](*operands)
        if name not in OPERATIONS:
            raise UntraceableError(f"{name} of a parameter does not compile")
        return self._recorder.apply(name, *operands)

    def __array_function__(
        self, function: Any, types: Any, operands: Any, options: Any
    ) -> Any:
        if function is np.where and len(operands) == 3:
            result = self._recorder.apply("where", *operands)
            result.boolean = all(map(_is_boolean, operands[1:]))
            return result
        if function is np.clip:
            return _clip(*operands, **options)
        if function is np.interp:
            return self._recorder.interp(*operands, **options)
        raise UntraceableError(
            f"np.{function.__name__} of a parameter does not compile"
        )

    clip = _clip

    def astype(self, dtype: Any) -> "_Symbol":
        if np.dtype(dtype) != np.float64:
            raise UntraceableError(f"astype({np.dtype(dtype)}) does not compile")
        return _Symbol(self._recorder, self.place)

    def __bool__(self) -> NoReturn:
        raise UntraceableError(
            "a Python if, min or max looks at a parameter; np.where compiles"
        )

    def __float__(self) -> NoReturn:
        raise UntraceableError(
            "a parameter becomes a Python float, as in math.exp; np.exp compiles"
        )

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        raise UntraceableError(
            "a parameter goes into an array, as in SciPy's functions and splines"
        )


def trace(function: UserFunction, columns: Sequence[Any], events: int) -> Trace:
    """Record the function. Raises whatever it raises on meeting the stand-ins."""
    count = len(function.parameters)
    recorder = _Recorder(count, events)
    symbols = [
        _Symbol(recorder, recorder.graph.add("input", datum=i)) for i in range(count)
    ]
    with np.errstate(all="ignore"):
        result = recorder.place(function(symbols, *columns))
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
