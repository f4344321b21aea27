"""A program as Python source for Numba, compiled once and cached on disk.

The source holds operations and numbered variables only: no name, constant or other text of
the user's. Its hash is its key, so no function ever meets another one's kernel.
"""

import functools
import hashlib
import sys
import threading
import types

from finitemc.kernels.blocks import routine_address
from finitemc.kernels.events import CHUNK
from finitemc.model.compiler.graph import OPERATIONS, Program

_MODULE = """\
import math

import numba
import numpy as np

from finitemc.kernels.elementary import (
    LARGEST_ANGLE, cos, erf, exp, interpolate, power, sin, tanh, times,
)
from finitemc.kernels.intrinsics import as_pointer, select, widen_loops
from finitemc.kernels.logarithm import log


def weigh(pointer, count, address, inputs, offset):
    work = numba.carray(pointer, ({rows}, {chunk}))
    columns = numba.carray(as_pointer(address), ({columns}, {chunk}), np.float64)
    {before}
    for i in range(count):
        {loop}
    widen_loops()
"""
_lock = threading.Lock()


def source(program: Program) -> str:
    """A module with the routine ``weigh`` of ``kernels.events``."""
    before: list[str] = []
    loop: list[str] = []
    varies: list[bool] = []
    angles, exact = [], _needing_the_last_digit(program)
    for place, (operation, operands, datum) in enumerate(program.nodes):
        varies.append(operation == "column" or any(varies[i] for i in operands))
        if operands:
            code, _, scalar_code = OPERATIONS[operation]
            code = code if varies[place] else scalar_code or code
            if operation == "divide" and place not in exact and not varies[operands[1]]:
                code = "{0} * (1 / {1})"  # the slow division leaves the loop
            code = code.format(*(f"v{i}" for i in operands))
        else:
            leaves = {
                "column": "columns[{}, i]",
                "input": "inputs[{}]",
                "literal": "{!r}",
            }
            code = leaves[operation].format(datum)
        (loop if varies[place] else before).append(f"v{place} = {code}")
        if operation in ("sin", "cos") and varies[place]:
            angles.append(f"(abs(v{operands[0]}) > LARGEST_ANGLE)")
    results = [f"v{place}" for place in program.results]
    if angles:
        # A NaN hands the events to NumPy, which reduces any angle exactly.
        results[0] = f"select({' | '.join(angles)}, math.nan, {results[0]})"
    loop += [f"work[{row}, i] = {result}" for row, result in enumerate(results)]
    return _MODULE.format(
        rows=len(results),
        columns=sum(node.operation == "column" for node in program.nodes),
        chunk=CHUNK,
        before="\n    ".join(before),
        loop="\n        ".join(loop),
    )


def _needing_the_last_digit(program: Program) -> set[int]:
    """The nodes that feed a sum, a test or the like, which can magnify a rounding error."""
    found: set[int] = set()
    for place, node in reversed(list(enumerate(program.nodes))):
        harmless = node.operation in ("multiply", "times", "divide", "negative", "exp")
        if place in found or not harmless:
            found.update(node.operands)
    return found


@functools.cache
def routine(program: Program) -> int:
    """The address of a program's compiled routine."""
    text = source(program)
    name = f"finitemc_weight_{hashlib.sha256(text.encode()).hexdigest()[:32]}"
    with _lock:
        if name not in sys.modules:
            module = types.ModuleType(name)
            exec(compile(text, f"<{name}>", "exec"), module.__dict__)
            sys.modules[name] = module
        # Without fused multiply-adds, the user's arithmetic rounds exactly as in NumPy.
        return routine_address(sys.modules[name].weigh, fastmath=False)
