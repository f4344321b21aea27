"""Tracers, which act like NumPy's numbers and arrays, and record what is done with them.

Each carries an ``example``, on which NumPy itself works out the type of a result, and whether the
result is an array that other names can share. Whatever a tracer cannot do exactly as NumPy would,
it refuses.
"""

import contextlib
import functools
import operator
import sys
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from finitemc._trace.graph.operations import OPERATIONS
from finitemc._trace.recording import arrays, ufuncs
from finitemc._trace.recording.core import TracerBase, UntraceableError, is_tracer
from finitemc._trace.recording.recorder import Recorder

# The graph computes in doubles, which hold every integer up to this one.
_LARGEST_EXACT_INTEGER = 2**53


def _refusal(reason: str) -> Callable[..., NoReturn]:
    return lambda self, *_, **__: self.recorder.refuse(reason)


def _example(operand: Any) -> Any:
    """Return a value of the operand's type, with at most one element."""
    if is_tracer(operand):
        return operand.example
    return np.asarray(operand).flat[:1] if np.ndim(operand) else operand


def _magnitude(operand: Any) -> Any:
    if is_tracer(operand):
        return operand.magnitude
    return np.abs(np.asarray(operand, float)).max(initial=0)


def _shape(operand: Any) -> Any:
    return operand.shape if is_tracer(operand) else np.shape(operand)


class Tracer(TracerBase, NDArrayOperatorsMixin):
    """The tracer of one number. If that is an integer, it is no larger than ``magnitude``."""

    recorder: Recorder
    #: True if another array shares its memory.
    is_viewed = False

    def __init__(
        self,
        recorder: Recorder,
        node: int,
        example: Any,
        shape: tuple[int, ...] = (),
        magnitude: float = 1,
    ) -> None:
        self.recorder = recorder
        self.node = node
        self.example = example
        self.shape = shape
        self.magnitude = magnitude

    def _result(self, name: str, node: int, example: Any, operands: Any) -> "Tracer":
        """Make the tracer for a result, unless doubles would compute it differently."""
        dtype = example.dtype
        magnitude = 1.0
        if dtype.kind == "i" and name in ufuncs.MAGNITUDES:
            magnitude = ufuncs.MAGNITUDES[name](list(map(_magnitude, operands)))
            is_exact = magnitude <= min(np.iinfo(dtype).max, _LARGEST_EXACT_INTEGER)
        else:
            is_exact = dtype in (np.float64, np.bool_)
        if not is_exact:
            self.recorder.refuse(
                f"{name} of a parameter gives {dtype} here, and not float64"
            )
        kind = ArrayTracer if isinstance(example, np.ndarray) else Tracer
        shape = np.broadcast_shapes(*map(_shape, operands))
        return kind(self.recorder, node, example, shape, magnitude)

    def _moved(self, move: Callable[[Any], Any]) -> "Tracer":
        """Make the tracer for the elements that ``move`` picks."""
        with self._recording():
            like = move(np.broadcast_to(np.ones((), self.dtype), self.shape))
            node = self.recorder.rearranged(self.node, self.shape, move)
            if not isinstance(like, np.ndarray):
                return Tracer(self.recorder, node, like, (), self.magnitude)
            result = ArrayTracer(
                self.recorder, node, _example(like), like.shape, self.magnitude
            )
            if not (like.flags.writeable and like.flags.owndata):
                self.is_viewed = result.is_viewed = True
            return result

    def _overwrite(self, result: Any) -> None:
        if self.is_viewed or result.shape != self.shape:
            raise UntraceableError(
                "it changes a view of an array in place; w = w * a compiles"
            )
        self.node = result.node
        self.magnitude = result.magnitude

    @contextlib.contextmanager
    def _recording(self) -> Iterator[None]:
        """Turn any error into a refusal, which the recorder remembers."""
        if {"raise", "call"} & set(np.geterr().values()):
            self.recorder.refuse("np.errstate makes it stop at some values")
        try:
            yield
        except Exception as error:
            self.recorder.refuse(str(error))

    def _as_doubles(self, operand: Any) -> Any:
        if is_tracer(operand):
            node = self.recorder.node_of(operand)
            return new_tracer(self.recorder, node, operand.shape)
        self.recorder.check(operand)
        return np.asarray(operand, np.float64)

    def __array_ufunc__(
        self, ufunc: Any, method: str, *operands: Any, **options: Any
    ) -> Any:
        caller = sys._getframe(1)
        with self._recording():
            name = ufunc.__name__
            target = options.pop("out", (None,))[0]
            if ufunc is np.matmul and method == "__call__" and target is None:
                return arrays.COMPOSED[ufunc](*operands, **options)
            if method != "__call__" or options:
                raise UntraceableError(
                    f"{name}.{method} with {list(options)} does not compile"
                )
            examples = list(map(_example, operands))
            example = ufunc(*examples)
            if example.dtype == bool and all(map(_is_boolean, examples)):
                name = ufuncs.ON_BOOLEANS.get(name, name)
            result = self._result(name, self._record(name, operands), example, operands)
            if target is None:
                return result

            example = ufunc(*examples, out=np.copy(_example(target)))
            result = self._result(name, result.node, example, operands)
            result.shape = np.broadcast_shapes(result.shape, target.shape)
            if type(target) is ArrayTracer:
                target._overwrite(result)
                return target
            self.recorder.replace(target, caller)
            return result

    def _record(self, name: str, operands: Any) -> int:
        """Record the ufunc of this name, and return its node."""
        doubles = list(map(self._as_doubles, operands))
        if name == "power":
            return self.recorder.power(*doubles)
        if name in ufuncs.REWRITES:
            return self.recorder.node_of(ufuncs.REWRITES[name](*doubles))
        if name not in OPERATIONS:
            raise UntraceableError(f"{name} of a parameter does not compile")
        return self.recorder.apply(name, *doubles)

    def __array_function__(
        self, function: Any, types: Any, operands: Any, options: Any
    ) -> Any:
        with self._recording():
            name = function.__name__
            if function is np.where and len(operands) == 3:
                node = self.recorder.apply("where", *map(self._as_doubles, operands))
                example = np.where(*map(_example, operands))
                return self._result(name, node, example, operands)
            if function is np.clip:
                return self._clip(*operands, **options)
            if function is np.interp and operands[0] is not self:
                return arrays.interpolated(*operands, **options)
            if function is np.interp:
                node = self.recorder.interp(*operands, **options)
                example = np.interp(self.example, [0], [0])
                return self._result(name, node, example, [self])
            if function in arrays.COMPOSED:
                return arrays.COMPOSED[function](*operands, **options)
            if function in arrays.MOVES and operands[0] is self:
                return self._moved(lambda a: function(a, *operands[1:], **options))
            if function is np.copy and not options and len(operands) == 1:
                example = np.copy(self.example)
                return ArrayTracer(
                    self.recorder, self.node, example, self.shape, self.magnitude
                )
            if function in arrays.OF_SHAPE_AND_TYPE and operands[0] is self:
                return function(self._dummy(), *operands[1:], **options)
            raise UntraceableError(f"np.{name} of a parameter does not compile")

    def _clip(self, a: Any, *ends: Any, out: Any = None, **named: Any) -> Any:
        result = ufuncs.clip(a, *ends, **named)
        return result if out is None else np.positive(result, out=out)

    def clip(self, *ends: Any, **options: Any) -> Any:
        with self._recording():
            return self._clip(self, *ends, **options)

    def astype(self, dtype: Any, *others: Any, **options: Any) -> "Tracer":
        with self._recording():
            example = self.example.astype(dtype)
            if others or options or not np.can_cast(self.example.dtype, example.dtype):
                raise UntraceableError(f"this astype({example.dtype}) does not compile")
            return self._result("astype", self.node, example, [self])

    def copy(self, *_: Any) -> "Tracer":
        return type(self)(
            self.recorder, self.node, self.example, self.shape, self.magnitude
        )

    __copy__ = __deepcopy__ = copy

    def _dummy(self) -> Any:
        """Return a plain NumPy value with the tracer's shape and type."""
        if not self.shape:
            return self.example
        return np.broadcast_to(np.ones((), self.example.dtype), self.shape)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """Make ``isinstance`` answer as it would for the plain value."""
        return type(self.example)

    def __getattr__(self, name: str) -> Any:
        if name in ("ndim", "size", "dtype"):
            return getattr(self._dummy(), name)
        if name in arrays.METHODS:
            return functools.partial(getattr(np, name), self)
        if name == "T":
            return np.transpose(self)
        if name in ("reshape", "transpose", "flatten"):
            return functools.partial(self._moved_by_method, name)
        if name.startswith("__") or not hasattr(self.example, name):
            raise AttributeError(name)
        return self.recorder.refuse(f".{name} of a parameter does not compile")

    def _moved_by_method(self, name: str, /, *arguments: Any, **options: Any) -> Any:
        return self._moved(operator.methodcaller(name, *arguments, **options))

    def __index__(self) -> NoReturn:
        if self.dtype.kind == "f":
            # This is no refusal, since NumPy 2.0 tries it on every exponent and then goes on.
            raise TypeError("a real parameter is used as an integer")
        self.recorder.refuse("a parameter becomes an index")

    __bool__ = _refusal(
        "a Python if, min or max looks at a parameter; np.where compiles"
    )
    __float__ = __int__ = __complex__ = _refusal(
        "a parameter becomes a Python number, as in math.exp; np.exp compiles"
    )
    __round__ = __trunc__ = _refusal("a parameter is rounded")
    __array__ = _refusal(
        "a parameter goes into an array, as in np.array or SciPy's functions; np.stack compiles"
    )
    __hash__ = _refusal("a parameter is looked up, as in a dict or a cache")
    __str__ = __repr__ = __format__ = _refusal("a parameter becomes text")
    __reduce_ex__ = _refusal("a parameter is pickled")


def _is_boolean(value: Any) -> bool:
    return np.result_type(_example(value)).kind == "b"


def _augmented(name: str) -> Callable[[Tracer, Any], Any]:
    """Define an operator like ``+=``, which replaces a number but changes an array in place."""
    plain = getattr(operator, f"__{name}__")
    in_place = getattr(Tracer, f"__i{name}__")

    def method(self: Tracer, other: Any) -> Any:
        if type(self) is Tracer:
            return plain(self, other)
        return in_place(self, other)

    return method


for _name in ("add", "sub", "mul", "truediv", "pow", "and", "or", "xor"):
    setattr(Tracer, f"__i{_name}__", _augmented(_name))


class ArrayTracer(Tracer):
    """The tracer of an array. A change in place shows under all of its names."""

    def __len__(self) -> int:
        return len(self._dummy())

    def __setitem__(self, key: Any, value: Any) -> None:
        with self._recording():
            if key is ... or (type(key) is slice and key == slice(None)):
                key = True
            elif not _is_boolean(key) or np.shape(key) != self.shape or np.ndim(value):
                raise UntraceableError(
                    "it assigns to a part of an array; np.where compiles"
                )
            self._overwrite(np.where(key, value, self))
            value_type = np.result_type(_example(value), 1.0)
            if self.example.dtype != np.float64 or value_type != np.float64:
                raise UntraceableError("it assigns to an array of another type")

    def __getitem__(self, key: Any) -> Tracer:
        parts = key if type(key) is tuple else [key]
        if any(map(is_tracer, parts)):
            self.recorder.refuse(
                "it picks out elements that depend on a parameter; np.where compiles"
            )
        return self._moved(lambda array: array[key])

    def __iter__(self) -> Iterator[Tracer]:
        return (self[i] for i in range(len(self)))

    __contains__ = _refusal("it searches an array that depends on a parameter")


def new_tracer(recorder: Recorder, node: int, shape: tuple[int, ...] = ()) -> Tracer:
    """Make the tracer for a node that holds doubles of this shape."""
    if shape:
        return ArrayTracer(recorder, node, np.ones(1), shape)
    return Tracer(recorder, node, np.float64(1))


def column_tracer(recorder: Recorder, column: Any) -> Tracer:
    """Make a tracer for a column of doubles or truth values, which can then change in place."""
    node = recorder.node_of(column)
    return ArrayTracer(recorder, node, np.ones(1, column.dtype), column.shape)
