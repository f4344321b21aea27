"""Single machine instructions that Numba does not offer."""

from collections.abc import Callable
from typing import Any

from numba import types
from numba.extending import intrinsic


def _instruction(signature: Any, emit: Callable[..., Any]) -> Any:
    """Wrap ``emit(builder, result_type, *operands)`` as a function for kernels."""

    def generate(context: Any, builder: Any, _: Any, operands: Any) -> Any:
        return emit(builder, context.get_value_type(signature.return_type), *operands)

    typers = {
        1: lambda context, a: (signature, generate),
        2: lambda context, a, b: (signature, generate),
        3: lambda context, a, b, c: (signature, generate),
    }
    return intrinsic(typers[len(signature.args)])


_real, _integer = types.float64, types.int64

to_bits = _instruction(_integer(_real), lambda ir, kind, x: ir.bitcast(x, kind))
from_bits = _instruction(_real(_integer), lambda ir, kind, x: ir.bitcast(x, kind))

# select(condition, a, b) picks without a branch.
select = _instruction(
    _real(types.boolean, _real, _real), lambda ir, _, *operands: ir.select(*operands)
)

# accumulate(total, term) is the only addition that may be reordered, which lets
# a sum run in vector lanes and leaves the arithmetic around it as written.
accumulate = _instruction(
    _real(_real, _real), lambda ir, _, a, b: ir.fadd(a, b, flags=("reassoc", "nsz"))
)
