"""Machine instructions that Numba does not offer."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir as llvm
from numba import types
from numba.extending import intrinsic


def _instruction(signature: Any, emit: Callable[..., Any]) -> Any:
    """Wrap ``emit(builder, result_type, *operands)`` as a function for kernels."""

    def generate(context: Any, builder: Any, _: Any, operands: Any) -> Any:
        return emit(builder, context.get_value_type(signature.return_type), *operands)

    typers = {
        0: lambda context: (signature, generate),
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

# fma(a, b, c) is a × b + c with a single rounding, on any processor.
fma = _instruction(
    _real(_real, _real, _real), lambda ir, _, *operands: ir.fma(*operands)
)

# accumulate(total, term) is the only addition that may be reordered, which lets
# a sum run in vector lanes and leaves the arithmetic around it as written.
accumulate = _instruction(
    _real(_real, _real),
    lambda ir, _, a, b: ir.fadd(a, b, flags=("reassoc", "nsz", "contract")),
)


def _polynomial(context: Any, x: Any, coefficients: Any) -> Any:
    """Evaluate a tuple of coefficients, lowest order first, without a loop."""

    def generate(context: Any, ir: Any, _: Any, operands: Any) -> Any:
        power = operands[0]
        terms = [ir.extract_value(operands[1], i) for i in range(coefficients.count)]
        # Estrin's tree, since in Horner's rule every step waits for the one before.
        while len(terms) > 1:
            highs = [ir.fmul(high, power, flags=("contract",)) for high in terms[1::2]]
            pairs = zip(terms[::2], highs, strict=False)
            unpaired = terms[2 * len(highs) :]
            terms = [ir.fadd(*pair, flags=("contract",)) for pair in pairs] + unpaired
            power = ir.fmul(power, power)
        return terms[0]

    return _real(_real, coefficients), generate


polynomial = intrinsic(_polynomial)

# as_pointer(address) turns an integer into the pointer that numba.carray takes.
as_pointer = _instruction(
    types.voidptr(_integer), lambda ir, kind, x: ir.inttoptr(x, kind)
)


def _prefetch(ir: Any, nothing: Any, address: Any) -> Any:
    pointer = llvm.IntType(8).as_pointer()
    number = llvm.IntType(32)
    kind = llvm.FunctionType(llvm.VoidType(), [pointer, number, number, number])
    function = ir.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
    for_reading, second_level, as_data = number(0), number(2), number(1)
    ir.call(
        function, [ir.inttoptr(address, pointer), for_reading, second_level, as_data]
    )
    return nothing(None)


# prefetch(address) loads a line into the second-level cache. An invalid address is harmless.
prefetch = _instruction(types.void(_integer), _prefetch)

#: How many elements a widened loop handles at once.
LANES = 16


def _widen(ir: Any, nothing: Any) -> Any:
    module = ir.module
    settings = {"llvm.loop.vectorize.width": LANES, "llvm.loop.interleave.count": 1}
    hints = [
        module.add_metadata([key, llvm.IntType(32)(n)]) for key, n in settings.items()
    ]
    loop = llvm.MDValue(module, [], name=str(len(module.metadata)))
    loop.operands = (loop, *hints)
    # LLVM reads the hint from a loop's last branch, and ignores it on the others.
    for block in ir.function.blocks:
        if isinstance(block.terminator, llvm.Branch | llvm.ConditionalBranch):
            block.terminator.set_metadata("llvm.loop", loop)
    return nothing(None)


# As a function's last statement, widen_loops() makes its loops several vectors wide. LLVM
# gives long loops just one, and then the processor waits on each step of a polynomial.
widen_loops = _instruction(types.void(), _widen)
