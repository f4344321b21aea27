"""Plain pointers and C-like records, which Python fills and kernels read.

A fit has dozens of arrays. As arguments, each would add 0.15 µs to a call, and as Numba
arrays they would triple the time to compile. So a kernel gets one address, and follows
pointers from there. Three pieces work together.

A `Struct` declares the fields of a record, as a struct does in C:

>>> class TinyHistogram(Struct):
...     bins: int
...     scale: float
...     sumw: Reals

`Records` lays out one or more such records in memory, from a dict for each:

>>> first = {"bins": 2, "scale": 10.0, "sumw": np.array([1.0, 2.0])}
>>> second = {"bins": 1, "scale": 0.5, "sumw": np.array([8.0])}
>>> records = Records(TinyHistogram, first, second)

A kernel takes their address, casts it to the struct, and reads or writes the fields:

>>> from finitemc._jit.compilation import kernel
>>> as_histograms = cast_to(TinyHistogram)
>>> @kernel
... def total_yield(address, index):
...     histogram = as_histograms(address)[index]
...     total = 0.0
...     for i in range(histogram.bins):
...         total += histogram.scale * histogram.sumw[i]
...     return total
>>> total_yield(records.address, 0), total_yield(records.address, 1)
(30.0, 4.0)

Nothing is checked, as in C, so mind these rules:

- Keep the `Records` alive while a kernel uses its address.
- An array must be float64 for `Reals`, and int64 for `Integers`. A pointer has no length.
- A pointer does not keep alive an array that a kernel allocates. Numba frees the array after
  its last use by name, so touch it once more at the kernel's end.
- Structs are told apart by their class names, so each needs a name of its own.

The rest of this file teaches Numba how to type and compile operations on the pointers.
"""

import ctypes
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
from numpy.typing import NDArray

#: The bytes of every field and every element, be it a double, an integer or a pointer.
_WORD = 8
_BYTE = llvm.IntType(8)


class Reals:
    """A kernel's pointer to doubles. ``p[i]`` is an element, and ``p + i`` points to it."""

    if TYPE_CHECKING:

        def __getitem__(self, index: int) -> float: ...
        def __setitem__(self, index: int, value: float) -> None: ...
        def __add__(self, offset: int) -> Self: ...


class Integers:
    """A kernel's pointer to 64-bit integers, which is used like `Reals`."""

    if TYPE_CHECKING:

        def __getitem__(self, index: int) -> int: ...
        def __setitem__(self, index: int, value: int) -> None: ...
        def __add__(self, offset: int) -> Self: ...


#: For each struct's name, the types of its fields in their order in memory.
_FIELDS: dict[str, dict[str, type]] = {}


class Struct:
    """The base of classes whose annotations declare the fields of a record.

    A field is an ``int``, a ``float``, or a pointer: `Reals`, `Integers` or another struct.
    A kernel sees a pointer to the record, and ``[i]`` is the i-th record from there.
    """

    dtype: ClassVar[np.dtype[np.void]]
    #: By the name of each field, its position.
    positions: ClassVar[dict[str, int]]

    def __init_subclass__(cls) -> None:
        fields = dict(cls.__annotations__)
        _FIELDS[cls.__name__] = fields
        cls.positions = {name: position for position, name in enumerate(fields)}
        cls.dtype = np.dtype(
            [(name, "f8" if kind is float else "i8") for name, kind in fields.items()]
        )

    if TYPE_CHECKING:

        def __getitem__(self, index: int) -> Self: ...


class Records:
    """Consecutive records in memory, which start at ``address``.

    Each row gives one record's fields by name, and a field that is left out is zero. The
    arrays and other `Records` in the rows are kept alive as long as this object is.
    """

    def __init__(self, kind: type[Struct], *rows: dict[str, Any]) -> None:
        self._rows = rows
        positions = kind.positions
        records = []
        for row in rows:
            record = [0] * len(positions)
            for name, field in row.items():
                number = field if type(field) is int else _number(field)
                record[positions[name]] = number
            records.append(tuple(record))
        self._array = np.array(records, kind.dtype)
        self.address = address_of(self._array)


def address_of(array: NDArray[Any]) -> int:
    """Return the address of a contiguous array's first number."""
    try:  # this takes a third of the time of NumPy's own way
        return ctypes.addressof(ctypes.c_char.from_buffer(array.data))
    except (TypeError, ValueError):  # the array is read-only, empty or not contiguous
        assert array.flags.c_contiguous
        return array.ctypes.data


def _number(field: Any) -> Any:
    """Return what a record stores for a field: an address, or else the number itself."""
    if type(field) is np.ndarray:
        return address_of(field)
    return getattr(field, "address", field)


class _Pointer(types.Type):  # type: ignore[misc]
    """Numba's type for all these pointers. ``target`` is the name of the annotation."""

    def __init__(self, target: str) -> None:
        self.target = target
        super().__init__(f"pointer({target})")


register_model(_Pointer)(models.OpaqueModel)
_ELEMENTS = {"Reals": types.float64, "Integers": types.int64}


def numba_type(kind: type) -> Any:
    """Return the Numba type that an annotation has in a kernel."""
    if kind is int:
        return types.int64
    if kind is float:
        return types.float64
    return _Pointer(kind.__name__)


def _shifted(ir: Any, pointer: Any, words: Any, kind: Any = _BYTE) -> Any:
    """Emit a pointer to the ``kind`` that lies ``words`` words after ``pointer``."""
    offset = ir.mul(words, words.type(_WORD))
    return ir.bitcast(ir.gep(pointer, [offset], inbounds=True), kind.as_pointer())


def _field(context: Any, ir: Any, record: Any, pointer: Any, name: str) -> Any:
    """Emit a pointer to a record's field."""
    fields = _FIELDS[record.target]
    index = llvm.IntType(64)(list(fields).index(name))
    kind = context.get_value_type(numba_type(fields[name]))
    return _shifted(ir, pointer, index, kind)


@infer_getattr
class _Attributes(AttributeTemplate):  # type: ignore[misc]
    key = _Pointer

    def generic_resolve(self, record: _Pointer, name: str) -> Any:
        kind = _FIELDS.get(record.target, {}).get(name)
        return None if kind is None else numba_type(kind)


@lower_getattr_generic(_Pointer)  # type: ignore[untyped-decorator]
def _read_field(context: Any, ir: Any, record: Any, pointer: Any, name: str) -> Any:
    return ir.load(_field(context, ir, record, pointer, name))


@lower_setattr_generic(_Pointer)  # type: ignore[untyped-decorator]
def _write_field(context: Any, ir: Any, call: Any, operands: Any, name: str) -> None:
    kind = numba_type(_FIELDS[call.args[0].target][name])
    value = context.cast(ir, operands[1], call.args[1], kind)
    ir.store(value, _field(context, ir, call.args[0], operands[0], name))


def _indexing(operation: Any, result: Callable[[_Pointer], Any], *more: Any) -> Any:
    """Declare an operator on a pointer and an index, and return a decorator for its code.

    ``result`` maps the pointer's type to the result's. ``more`` is the type of an assigned
    value, if the operator takes one.
    """

    def typer(pointer: Any, index: Any) -> Any:
        known = isinstance(pointer, _Pointer) and isinstance(index, types.Integer)
        return result(pointer) if known else None

    def assignment_typer(pointer: Any, index: Any, value: Any) -> Any:
        return typer(pointer, index)

    type_callable(operation)(lambda _: assignment_typer if more else typer)
    return lower_builtin(operation, _Pointer, types.Integer, *more)


def _element(context: Any, ir: Any, call: Any, operands: Any, typed: bool) -> Any:
    """Emit a pointer to ``pointer[index]``, which can be loaded from if it is ``typed``."""
    target = call.args[0].target
    index = context.cast(ir, operands[1], call.args[1], types.int64)
    if target in _FIELDS:
        index = ir.mul(index, index.type(len(_FIELDS[target])))
    kind = context.get_value_type(_ELEMENTS[target]) if typed else _BYTE
    return _shifted(ir, operands[0], index, kind)


@_indexing(operator.iadd, lambda pointer: pointer)  # type: ignore[untyped-decorator]
@_indexing(operator.add, lambda pointer: pointer)  # type: ignore[untyped-decorator]
def _advance(context: Any, ir: Any, call: Any, operands: Any) -> Any:
    return _element(context, ir, call, operands, typed=False)


@_indexing(operator.getitem, lambda p: _ELEMENTS.get(p.target, p))  # type: ignore[untyped-decorator]
def _read(context: Any, ir: Any, call: Any, operands: Any) -> Any:
    is_number = call.args[0].target in _ELEMENTS
    pointer = _element(context, ir, call, operands, typed=is_number)
    return ir.load(pointer) if is_number else pointer


@_indexing(operator.setitem, lambda _: types.none, types.Any)  # type: ignore[untyped-decorator]
def _write(context: Any, ir: Any, call: Any, operands: Any) -> Any:
    value = context.cast(ir, operands[2], call.args[2], _ELEMENTS[call.args[0].target])
    ir.store(value, _element(context, ir, call, operands, typed=True))
    return context.get_dummy_value()


T = TypeVar("T")


def cast_to(kind: type[T]) -> Callable[[Any], T]:
    """Make a function for kernels that casts an address, pointer or array to ``kind``."""

    def generate(context: Any, ir: Any, call: Any, operands: Any) -> Any:
        source = operands[0]
        wanted = context.get_value_type(call.return_type)
        if isinstance(call.args[0], types.Buffer):
            source = context.make_array(call.args[0])(context, ir, source).data
        if isinstance(source.type, llvm.IntType):
            return ir.inttoptr(source, wanted)
        if kind is int:
            return ir.ptrtoint(source, wanted)
        return ir.bitcast(source, wanted)

    return intrinsic(lambda _, source: (numba_type(kind)(source), generate))


def on_stack(kind: type[T]) -> Callable[[], T]:
    """Make a function for kernels that gives a zeroed record, valid until they return."""

    def generate(context: Any, ir: Any, *_: Any) -> Any:
        words = llvm.ArrayType(llvm.IntType(64), len(_FIELDS[kind.__name__]))
        record = cgutils.alloca_once(ir, words, zfill=True)
        return ir.bitcast(record, _BYTE.as_pointer())

    return intrinsic(lambda _: (numba_type(kind)(), generate))


as_reals = cast_to(Reals)
as_integers = cast_to(Integers)
as_address = cast_to(int)


def _caller(result: Any) -> Any:
    """Make a function for kernels that calls the code at an address, for a ``result``."""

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
