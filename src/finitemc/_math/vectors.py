"""Loops over rows whose length is a positive multiple of ``WIDTH``.

They are emitted as vector instructions outright. Left to the compiler, each would get
checks for overlap and a scalar tail, which cost more than a row of a small channel.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir as llvm
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from finitemc._jit.compilation import inline
from finitemc._jit.records import Reals, as_address, as_reals, numba_type
from finitemc._typing import Floats

#: The doubles in one vector, which fill one cache line.
WIDTH = 8
_VECTOR = llvm.VectorType(llvm.DoubleType(), WIDTH)
_LANE = llvm.IntType(32)
_FUSED = ("contract",)


def padded(size: int) -> int:
    """Round a row's length up to a positive multiple of ``WIDTH``."""
    return -(-max(size, 1) // WIDTH) * WIDTH


def aligned_zeros(size: int) -> Floats:
    """Return an array of zeros in which no vector straddles two cache lines."""
    array = np.zeros(size + WIDTH)
    skipped = -array.ctypes.data // 8 % WIDTH
    return array[skipped : skipped + size]


@inline
def aligned(scratch: Floats) -> Reals:
    """Point to the first cache line that starts in an array with ``WIDTH`` spare numbers."""
    return as_reals((as_address(scratch) + 8 * WIDTH - 1) & -8 * WIDTH)


def _product(ir: Any, a: Any, b: Any) -> Any:
    return ir.fmul(a, b, flags=_FUSED)


def _plus_product(ir: Any, total: Any, a: Any, b: Any) -> Any:
    return ir.fadd(total, _product(ir, a, b), flags=_FUSED)


def _broadcast(ir: Any, number: Any) -> Any:
    """Emit a vector that has one number in every lane."""
    first = ir.insert_element(_VECTOR(None), number, _LANE(0))
    everywhere = llvm.VectorType(_LANE, WIDTH)(None)
    return ir.shuffle_vector(first, first, everywhere)


def _sum_of_lanes(ir: Any, vector: Any) -> Any:
    lanes = [ir.extract_element(vector, _LANE(i)) for i in range(WIDTH)]
    while len(lanes) > 1:
        half = len(lanes) // 2
        lanes = list(map(ir.fadd, lanes[:half], lanes[half:]))
    return lanes[0]


def _loop(
    kinds: tuple[type, ...], formula: Callable[..., Any], *, sums: bool = False
) -> Any:
    """Make a function for kernels that takes arguments of these ``kinds``, and a length.

    It overwrites its first row with ``formula(ir, *arguments)``. With ``sums``, it instead
    accumulates ``total = formula(ir, total, *arguments)``, and returns the total.
    """
    result = types.float64 if sums else types.none
    signature = result(*map(numba_type, kinds), types.int64)

    def generate(context: Any, ir: Any, _: Any, operands: Any) -> Any:
        *inputs, length = operands
        total = cgutils.alloca_once_value(ir, _VECTOR([0.0] * WIDTH))
        with cgutils.for_range(ir, ir.udiv(length, length.type(WIDTH))) as loop:
            pointers = []
            vectors = []
            for kind, operand in zip(kinds, inputs, strict=True):
                if kind is float:
                    vectors.append(_broadcast(ir, operand))
                else:
                    row = ir.bitcast(operand, _VECTOR.as_pointer())
                    pointers.append(ir.gep(row, [loop.index]))
                    vectors.append(ir.load(pointers[-1], align=8))
            if sums:
                ir.store(formula(ir, ir.load(total), *vectors), total)
            else:
                ir.store(formula(ir, *vectors), pointers[0], align=8)
        if sums:
            return _sum_of_lanes(ir, ir.load(total))
        return context.get_dummy_value()

    typers = {
        1: lambda context, a, n: (signature, generate),
        2: lambda context, a, b, n: (signature, generate),
        3: lambda context, a, b, c, n: (signature, generate),
        5: lambda context, a, b, c, d, e, n: (signature, generate),
    }
    return intrinsic(typers[len(kinds)])


#: clear(row, n) is row = 0.
clear: Callable[[Reals, int], None] = _loop(
    (Reals,), lambda ir, _: _VECTOR([0.0] * WIDTH)
)
#: set_scaled(row, a, x, n) is row = a x.
set_scaled: Callable[[Reals, float, Reals, int], None] = _loop(
    (Reals, float, Reals), lambda ir, _, a, x: _product(ir, a, x)
)
#: add_scaled(row, a, x, n) is row += a x.
add_scaled: Callable[[Reals, float, Reals, int], None] = _loop(
    (Reals, float, Reals), _plus_product
)
#: add_two(row, a, x, b, y, n) is row += a x + b y.
add_two: Callable[[Reals, float, Reals, float, Reals, int], None] = _loop(
    (Reals, float, Reals, float, Reals),
    lambda ir, row, a, x, b, y: _plus_product(ir, _plus_product(ir, row, a, x), b, y),
)
#: add_product(row, x, y, n) is row += x y.
add_product: Callable[[Reals, Reals, Reals, int], None] = _loop(
    (Reals, Reals, Reals), _plus_product
)
#: dot(x, y, n) returns Σ x y.
dot: Callable[[Reals, Reals, int], float] = _loop(
    (Reals, Reals), _plus_product, sums=True
)
#: total(x, n) returns Σ x.
total: Callable[[Reals, int], float] = _loop(
    (Reals,), lambda ir, a, b: ir.fadd(a, b), sums=True
)
