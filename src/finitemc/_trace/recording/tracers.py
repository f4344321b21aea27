"""Stand-ins for values that depend on parameters.

Each carries an ``example``, on which NumPy itself works out the result's type, and whether it
is an array that other names can share. Whatever a stand-in cannot do exactly as NumPy would,
it refuses. The recorder remembers that, in case the user's code catches the error.
"""

import contextlib
import functools
import math
import opcode
import operator
import sys
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from finitemc._trace.graph.program import OPERATIONS
from finitemc._trace.recording.arrays import COMPOSED, MOVES, interpolated

if TYPE_CHECKING:
    from finitemc._trace.recording.recorder import Recorder


class UntraceableError(Exception):
    """The function does something with a parameter that the compiler does not know."""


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
    return +a


# NumPy functions that are other ones in disguise, once all operands are real.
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
# How large a whole result can be, given its operands' sizes.
_BOUNDS: dict[str, Callable[[list[float]], float]] = {
    **dict.fromkeys(("add", "subtract"), sum),
    **dict.fromkeys(("negative", "positive", "absolute", "minimum", "maximum"), max),
    **dict.fromkeys(("where", "clip", "astype"), max),
    "multiply": math.prod,
}
_FROM_THE_EXAMPLE = (
    *(np.ndim, np.shape, np.size, np.result_type, np.iscomplexobj, np.isrealobj),
    *(np.ones_like, np.zeros_like),
)
_METHODS = (
    "sum",
    "prod",
    "mean",
    "dot",
    "ravel",
    "take",
    "squeeze",
    "swapaxes",
    "repeat",
    "diagonal",
)
_AUGMENTED = opcode.opmap["BINARY_OP"]


def _refusal(reason: str) -> Callable[..., NoReturn]:
    return lambda self, *_, **__: self.recorder.refuse(reason)


def _example(operand: Any) -> Any:
    """The operand with at most one element."""
    if is_symbol(operand):
        return operand.example
    return np.asarray(operand).flat[:1] if np.ndim(operand) else operand


def is_symbol(operand: Any) -> bool:
    """``isinstance`` would ask the operand, and believe it."""
    return issubclass(type(operand), Symbol)


class Symbol(NDArrayOperatorsMixin):
    """One number. ``bound`` limits its size, if it is whole or a truth value."""

    #: Whether another array shares its memory.
    is_viewed = False

    def __init__(
        self,
        recorder: "Recorder",
        place: int,
        example: Any,
        shape: tuple[int, ...] = (),
        bound: float = 1,
    ) -> None:
        self.recorder, self.place, self.example = recorder, place, example
        self.shape, self.bound = shape, bound

    def _result(self, name: str, place: int, example: Any, operands: Any) -> "Symbol":
        dtype, bound = example.dtype, 1.0
        if dtype.kind == "i" and name in _BOUNDS:
            bound = _BOUNDS[name](
                [
                    x.bound
                    if is_symbol(x)
                    else np.abs(np.asarray(x, float)).max(initial=0)
                    for x in operands
                ]
            )
            exact = bound <= min(np.iinfo(dtype).max, 2**53)
        else:
            exact = dtype in (np.float64, np.bool_)
        if not exact:
            self.recorder.refuse(
                f"{name} of a parameter gives {dtype} here, and not float64"
            )
        kind = ArraySymbol if isinstance(example, np.ndarray) else Symbol
        shape = np.broadcast_shapes(
            *(x.shape if is_symbol(x) else np.shape(x) for x in operands)
        )
        return kind(self.recorder, place, example, shape, bound)

    def _moved(self, move: Callable[[Any], Any]) -> "Symbol":
        """The elements that ``move`` picks."""
        with self._recording():
            like = move(np.broadcast_to(np.ones((), self.dtype), self.shape))
            place = self.recorder.rearranged(self.place, self.shape, move)
            if not isinstance(like, np.ndarray):
                return Symbol(self.recorder, place, like, (), self.bound)
            result = ArraySymbol(
                self.recorder, place, _example(like), like.shape, self.bound
            )
            if not (like.flags.writeable and like.flags.owndata):
                self.is_viewed = result.is_viewed = True
            return result

    def _overwrite(self, result: Any) -> None:
        if self.is_viewed or result.shape != self.shape:
            raise UntraceableError(
                "it changes a view of an array in place; w = w * a compiles"
            )
        self.place, self.bound = result.place, result.bound

    @contextlib.contextmanager
    def _recording(self) -> Iterator[None]:
        if {"raise", "call"} & set(np.geterr().values()):
            self.recorder.refuse("np.errstate makes it stop at some values")
        try:
            yield
        except Exception as error:
            self.recorder.refuse(str(error))

    def _real(self, operand: Any) -> Any:
        if is_symbol(operand):
            return self.recorder.real(self.recorder.place(operand), operand.shape)
        self.recorder.check(operand)
        return np.asarray(operand, np.float64)

    def __array_ufunc__(
        self, ufunc: Any, method: str, *operands: Any, **options: Any
    ) -> Any:
        holders = sys.getrefcount(options["out"][0]) if "out" in options else 0
        caller = sys._getframe(1)
        with self._recording():
            name, target = ufunc.__name__, options.pop("out", (None,))[0]
            if ufunc is np.matmul and method == "__call__" and target is None:
                return COMPOSED[ufunc](*operands, **options)
            if method != "__call__" or options:
                raise UntraceableError(
                    f"{name}.{method} with {list(options)} does not compile"
                )
            examples = list(map(_example, operands))
            example = ufunc(*examples)
            if example.dtype == bool and all(
                np.result_type(x).kind == "b" for x in examples
            ):
                name = _ON_BOOLEANS.get(name, name)
            result = self._result(
                name, self._place_of(name, operands), example, operands
            )
            if target is None:
                return result
            example = ufunc(*examples, out=np.copy(_example(target)))
            result = self._result(name, result.place, example, operands)
            result.shape = np.broadcast_shapes(result.shape, target.shape)
            if type(target) is ArraySymbol:
                target._overwrite(result)
                return target
            # A real array cannot hold the result, so nothing may look at it again.
            rebinds = caller.f_code.co_code[caller.f_lasti] == _AUGMENTED
            if not (rebinds and self.recorder.is_unshared(target, holders)):
                raise UntraceableError(
                    "it changes an array in place that is known by another name too; "
                    "w = w * a compiles"
                )
            return result

    def _place_of(self, name: str, operands: Any) -> int:
        real = list(map(self._real, operands))
        if name == "power":
            return self.recorder.power(*real)
        if name in _REWRITES:
            return self.recorder.place(_REWRITES[name](*real))
        if name not in OPERATIONS:
            raise UntraceableError(f"{name} of a parameter does not compile")
        return self.recorder.apply(name, *real)

    def __array_function__(
        self, function: Any, types: Any, operands: Any, options: Any
    ) -> Any:
        with self._recording():
            name = function.__name__
            if function is np.where and len(operands) == 3:
                place = self.recorder.apply("where", *map(self._real, operands))
                return self._result(
                    name, place, np.where(*map(_example, operands)), operands
                )
            if function is np.clip:
                return self._clip(*operands, **options)
            if function is np.interp and operands[0] is not self:
                return interpolated(*operands, **options)
            if function is np.interp:
                place = self.recorder.interp(*operands, **options)
                return self._result(
                    name, place, np.interp(self.example, [0], [0]), [self]
                )
            if function in COMPOSED:
                return COMPOSED[function](*operands, **options)
            if function in MOVES and operands[0] is self:
                return self._moved(lambda a: function(a, *operands[1:], **options))
            if function is np.copy and not options and len(operands) == 1:
                return ArraySymbol(
                    self.recorder,
                    self.place,
                    np.copy(self.example),
                    self.shape,
                    self.bound,
                )
            if function in _FROM_THE_EXAMPLE and operands[0] is self:
                return function(self._likeness(), *operands[1:], **options)
            raise UntraceableError(f"np.{name} of a parameter does not compile")

    def _clip(self, a: Any, *limits: Any, out: Any = None, **named: Any) -> Any:
        result = _clip(a, *limits, **named)
        return result if out is None else np.positive(result, out=out)

    def clip(self, *limits: Any, **options: Any) -> Any:
        with self._recording():
            return self._clip(self, *limits, **options)

    def astype(self, dtype: Any, *others: Any, **options: Any) -> "Symbol":
        with self._recording():
            example = self.example.astype(dtype)
            if others or options or not np.can_cast(self.example.dtype, example.dtype):
                raise UntraceableError(f"this astype({example.dtype}) does not compile")
            return self._result("astype", self.place, example, [self])

    def copy(self, *_: Any) -> "Symbol":
        return type(self)(
            self.recorder, self.place, self.example, self.shape, self.bound
        )

    __copy__ = __deepcopy__ = copy

    def _likeness(self) -> Any:
        """Something real of its shape and type."""
        return (
            np.broadcast_to(np.ones((), self.example.dtype), self.shape)
            if self.shape
            else self.example
        )

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return type(
            self.example
        )  # so isinstance answers as it would for the real value

    def __getattr__(self, name: str) -> Any:
        if name in ("ndim", "size", "dtype"):
            return getattr(self._likeness(), name)
        if name in _METHODS:
            return functools.partial(getattr(np, name), self)
        if name == "T":
            return np.transpose(self)
        if name in ("reshape", "transpose", "flatten"):
            return lambda *a, **k: self._moved(
                lambda array: getattr(array, name)(*a, **k)
            )
        if name.startswith("__") or not hasattr(self.example, name):
            raise AttributeError(name)
        return self.recorder.refuse(f".{name} of a parameter does not compile")

    __bool__ = _refusal(
        "a Python if, min or max looks at a parameter; np.where compiles"
    )

    def __index__(self) -> NoReturn:
        if (
            self.dtype.kind == "f"
        ):  # as for a real one; NumPy 2.0 asks this of every exponent
            raise TypeError("a real parameter is used as a whole number")
        self.recorder.refuse("a parameter becomes an index")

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


def _rebinding(name: str) -> Callable[[Symbol, Any], Any]:
    """``a += 1`` makes a new number, where it changes an array."""
    plain, in_place = getattr(operator, f"__{name}__"), getattr(Symbol, f"__i{name}__")
    return lambda self, other: (plain if type(self) is Symbol else in_place)(
        self, other
    )


for _name in ("add", "sub", "mul", "truediv", "pow", "and", "or", "xor"):
    setattr(Symbol, f"__i{_name}__", _rebinding(_name))


class ArraySymbol(Symbol):
    """An array. A change in place shows under all of its names."""

    def __len__(self) -> int:
        return len(self._likeness())

    def __setitem__(self, key: Any, value: Any) -> None:
        with self._recording():
            everything = key is ... or (type(key) is slice and key == slice(None))
            if not everything and (
                np.result_type(_example(key)).kind != "b"
                or np.shape(key) != self.shape
                or np.ndim(value)
            ):
                raise UntraceableError(
                    "it assigns to a part of an array; np.where compiles"
                )
            self._overwrite(np.where(everything or key, value, self))
            if (
                not self.example.dtype
                == np.float64
                == np.result_type(_example(value), 1.0)
            ):
                raise UntraceableError("it assigns to an array of another type")

    def __getitem__(self, key: Any) -> Symbol:
        if any(map(is_symbol, key if type(key) is tuple else [key])):
            self.recorder.refuse(
                "it picks out elements that depend on a parameter; np.where compiles"
            )
        return self._moved(lambda array: array[key])

    def __iter__(self) -> Iterator[Symbol]:
        return (self[i] for i in range(len(self)))

    __contains__ = _refusal("it searches an array that depends on a parameter")
