"""Plain pointers and C-like records, which Python fills and kernels read.

A problem has dozens of arrays. As arguments each would cost a call 0.15 µs, and as Numba
arrays they would triple the time to compile. So kernels get one address, and follow it.
"""

import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

import numpy as np
from llvmlite import ir as llvm
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_builtin,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    type_callable,
)

_WORD = 8
_BYTE = llvm.IntType(8)


class Reals:
    """In a kernel, a pointer to doubles. It takes ``[i]`` and ``+ i``."""

    if TYPE_CHECKING:

        def __getitem__(self, index: int) -> float: ...
        def __setitem__(self, index: int, value: float) -> None: ...
        def __add__(self, offset: int) -> Self: ...


class Integers:
    """The same for 64-bit integers."""

    if TYPE_CHECKING:

        def __getitem__(self, index: int) -> int: ...
        def __setitem__(self, index: int, value: int) -> None: ...
        def __add__(self, offset: int) -> Self: ...


_FIELDS: dict[str, dict[str, type]] = {}


class Struct:
    """Annotations declare a record of numbers and pointers.

    A kernel sees a pointer to it, and ``[i]`` is the i-th record from there.
    """

    dtype: ClassVar[np.dtype[np.void]]

    def __init_subclass__(cls) -> None:
        fields = _FIELDS[cls.__name__] = dict(cls.__annotations__)
        cls.dtype = np.dtype(
            [(name, "f8" if kind is float else "i8") for name, kind in fields.items()]
        )

    if TYPE_CHECKING:

        def __getitem__(self, index: int) -> Self: ...


class Records:
    """Records in memory. It keeps alive the arrays and records that they point to."""

    def __init__(self, kind: type[Struct], *rows: dict[str, Any]) -> None:
        self._rows = rows
        names = kind.dtype.names or ()
        self._array = np.array(
            [tuple([_number(row.get(name, 0)) for name in names]) for row in rows],
            kind.dtype,
        )
        self.address: int = self._array.ctypes.data


def _number(field: Any) -> Any:
    if type(field) is np.ndarray:
        assert field.flags.c_contiguous
        return field.ctypes.data
    return getattr(field, "address", field)


class _Pointer(types.Type):  # type: ignore[misc]
    def __init__(self, target: str) -> None:
        self.target = target
        super().__init__(f"pointer({target})")


register_model(_Pointer)(models.OpaqueModel)
_ELEMENTS = {"Reals": types.float64, "Integers": types.int64}


def numba_type(kind: type) -> Any:
    """The type that an annotation has in a kernel."""
    return {int: types.int64, float: types.float64}.get(kind) or _Pointer(kind.__name__)


def _shifted(ir: Any, pointer: Any, words: Any, kind: Any = _BYTE) -> Any:
    offset = ir.mul(words, words.type(_WORD))
    return ir.bitcast(ir.gep(pointer, [offset], inbounds=True), kind.as_pointer())


def _field(context: Any, ir: Any, record: Any, pointer: Any, name: str) -> Any:
    fields = _FIELDS[record.target]
    place = llvm.IntType(64)(list(fields).index(name))
    return _shifted(
        ir, pointer, place, context.get_value_type(numba_type(fields[name]))
    )


@infer_getattr
class _Attributes(AttributeTemplate):  # type: ignore[misc]
    key = _Pointer

    def generic_resolve(self, record: _Pointer, name: str) -> Any:
        kind = _FIELDS.get(record.target, {}).get(name)
        return kind and numba_type(kind)


@lower_getattr_generic(_Pointer)  # type: ignore[untyped-decorator]
def _read_field(context: Any, ir: Any, record: Any, pointer: Any, name: str) -> Any:
    return ir.load(_field(context, ir, record, pointer, name))


@lower_setattr_generic(_Pointer)  # type: ignore[untyped-decorator]
def _write_field(context: Any, ir: Any, call: Any, operands: Any, name: str) -> None:
    kind = numba_type(_FIELDS[call.args[0].target][name])
    value = context.cast(ir, operands[1], call.args[1], kind)
    ir.store(value, _field(context, ir, call.args[0], operands[0], name))


def _indexing(operation: Any, result: Callable[[_Pointer], Any], *more: Any) -> Any:
    """Declare an operator on a pointer and an index, and register its code."""

    def typer(pointer: Any, index: Any) -> Any:
        known = isinstance(pointer, _Pointer) and isinstance(index, types.Integer)
        return result(pointer) if known else None

    type_callable(operation)(
        lambda _: (
            (lambda pointer, index, value: typer(pointer, index)) if more else typer
        )
    )
    return lower_builtin(operation, _Pointer, types.Integer, *more)


def _element(context: Any, ir: Any, call: Any, operands: Any, typed: bool) -> Any:
    target = call.args[0].target
    index = context.cast(ir, operands[1], call.args[1], types.int64)
    if target in _FIELDS:
        index = ir.mul(index, index.type(len(_FIELDS[target])))
    kind = context.get_value_type(_ELEMENTS[target]) if typed else _BYTE
    return _shifted(ir, operands[0], index, kind)


@_indexing(operator.iadd, lambda pointer: pointer)  # type: ignore[untyped-decorator]
@_indexing(operator.add, lambda pointer: pointer)  # type: ignore[untyped-decorator]
def _advance(context: Any, ir: Any, call: Any, operands: Any) -> Any:
    return _element(context, ir, call, operands, False)


@_indexing(operator.getitem, lambda p: _ELEMENTS.get(p.target, p))  # type: ignore[untyped-decorator]
def _read(context: Any, ir: Any, call: Any, operands: Any) -> Any:
    is_number = call.args[0].target in _ELEMENTS
    place = _element(context, ir, call, operands, is_number)
    return ir.load(place) if is_number else place


@_indexing(operator.setitem, lambda _: types.none, types.Any)  # type: ignore[untyped-decorator]
def _write(context: Any, ir: Any, call: Any, operands: Any) -> Any:
    value = context.cast(ir, operands[2], call.args[2], _ELEMENTS[call.args[0].target])
    ir.store(value, _element(context, ir, call, operands, True))
    return context.get_dummy_value()


T = TypeVar("T")


def cast_to(kind: type[T]) -> Callable[[Any], T]:
    """A function for kernels that takes an address, a pointer or an array as ``kind``."""

    def generate(context: Any, ir: Any, call: Any, operands: Any) -> Any:
        source, wanted = operands[0], context.get_value_type(call.return_type)
        if isinstance(call.args[0], types.Buffer):
            source = context.make_array(call.args[0])(context, ir, source).data
        if isinstance(source.type, llvm.IntType):
            return ir.inttoptr(source, wanted)
        return (ir.ptrtoint if kind is int else ir.bitcast)(source, wanted)

    return intrinsic(lambda _, source: (numba_type(kind)(source), generate))


def on_stack(kind: type[T]) -> Callable[[], T]:
    """A function for kernels that gives a record of zeros, for as long as the caller runs."""

    def generate(context: Any, ir: Any, *_: Any) -> Any:
        words = llvm.ArrayType(llvm.IntType(64), len(_FIELDS[kind.__name__]))
        return ir.bitcast(
            cgutils.alloca_once(ir, words, zfill=True), _BYTE.as_pointer()
        )

    return intrinsic(lambda _: (numba_type(kind)(), generate))


as_reals, as_integers, as_address = cast_to(Reals), cast_to(Integers), cast_to(int)


def _caller(result: Any) -> Any:
    def typer(context: Any, address: Any, *arguments: Any) -> Any:
        def generate(context: Any, ir: Any, call: Any, operands: Any) -> Any:
            values = cgutils.unpack_tuple(ir, operands[1])
            returned = llvm.VoidType() if result is types.none else llvm.DoubleType()
            kind = llvm.FunctionType(returned, [each.type for each in values])
            value = ir.call(ir.inttoptr(operands[0], kind.as_pointer()), values)
            return context.get_dummy_value() if result is types.none else value

        plain = [types.unliteral(each) for each in arguments]
        return result(types.int64, types.StarArgTuple.from_types(plain)), generate

    return intrinsic(typer)


# Numba cannot cache a kernel that takes a jitted function, but an address is an integer.
# call(address, *arguments) returns a double, and run(address, *arguments) nothing.
call: Callable[..., float] = _caller(types.float64)
run: Callable[..., None] = _caller(types.none)
