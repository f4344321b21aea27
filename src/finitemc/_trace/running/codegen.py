"""A program as Python source for Numba, compiled once and cached on disk.

The source holds operations and numbered variables only: no name, constant or other text of
the user's. Its hash is its key, so no function ever meets another one's kernel.
"""

import functools
import hashlib
import sys
import threading
import types

from finitemc._jit.compilation import routine_address
from finitemc._trace.graph.program import FETCHES, OPERATIONS, Graph, Program
from finitemc._trace.running.event_kernel import CHUNK

IMPORTS = """\
import math

import numba
import numpy as np

from finitemc._math.elementary import (
    LARGEST_ANGLE, cos, erf, exp, interpolate, power, sin, tanh, times,
)
from finitemc._jit.intrinsics import as_pointer, select, widen_loops
from finitemc._math.logarithm import log
"""
_ROUTINE = """

def weigh(pointer, count, address, inputs, spare):
    work = numba.carray(pointer, ({rows}, {chunk}))
    columns = numba.carray(as_pointer(address), ({columns}, {chunk}), np.float64)
    local = numba.carray(as_pointer(spare), ({locals}, {chunk}), np.float64)
    {before}
    for i in range(count):
        {loop}
    widen_loops()
"""
_LEAVES = {
    "column": "columns[{}, i]",
    "input": "inputs[{}]",
    "curves": "local[{}, i]",
    "literal": "{!r}",
}
_lock = threading.Lock()


def local_rows(program: Program) -> int:
    """How many rows a routine needs beside its results: for products of curves, and for fetches."""
    nodes = program.nodes
    curves = max(
        (int(n.datum) + 1 for n in nodes if n.operation == "curves"), default=0
    )
    return curves + sum(
        n.operation in FETCHES and nodes[n.operands[0]].operation == "column"
        for n in nodes
    )


def source(program: Program) -> str:
    """A module with the routine ``weigh`` of ``_trace.running.event_kernel``."""
    before: list[str] = []
    loop: list[str] = []
    varies: list[bool] = []
    angles, exact, free_row = [], _needing_the_last_digit(program), local_rows(program)
    for place, (operation, operands, datum) in enumerate(program.nodes):
        varies.append(
            operation in ("column", "curves") or any(varies[i] for i in operands)
        )
        if operation in FETCHES and varies[place]:
            # In the main loop, a fetch might alias its results, and would keep it from vectorising.
            index, free_row = program.nodes[operands[0]].datum, free_row - 1
            code = f"local[{free_row}, i]"
            before.append(
                f"for i in range(count): {code} = inputs[int(columns[{index}, i]) + {datum}]"
            )
        elif operation in FETCHES:
            code = f"inputs[int(v{operands[0]}) + {datum}]"
        elif operands:
            code, _, scalar_code = OPERATIONS[operation]
            code = code if varies[place] else scalar_code or code
            if operation == "divide" and place not in exact and not varies[operands[1]]:
                code = "{0} * (1 / {1})"  # the slow division leaves the loop
            code = code.format(*(f"v{i}" for i in operands))
        else:
            code = _LEAVES[operation].format(datum)
        (loop if varies[place] else before).append(f"v{place} = {code}")
        if operation in ("sin", "cos") and varies[place]:
            angles.append(f"(abs(v{operands[0]}) > LARGEST_ANGLE)")
    results = [f"v{place}" for place in program.results]
    if angles:
        # A NaN hands the events to NumPy, which reduces any angle exactly.
        results[0] = f"select({' | '.join(angles)}, math.nan, {results[0]})"
    loop += [f"work[{row}, i] = {result}" for row, result in enumerate(results)]
    return IMPORTS + _ROUTINE.format(
        rows=len(results),
        columns=sum(node.operation == "column" for node in program.nodes),
        locals=local_rows(program),
        chunk=CHUNK,
        before="\n    ".join(before),
        loop="\n        ".join(loop),
    )


def _needing_the_last_digit(program: Program) -> set[int]:
    """The nodes that feed a sum, a test or the like, which can magnify a rounding error.

    Derivatives have no say over the weight's nodes, so that it is the same with and without them.
    """
    found, own = set[int](), set(Graph(program.nodes).behind(program.results[:1]))
    for place, node in reversed(list(enumerate(program.nodes))):
        harmless = node.operation in ("multiply", "times", "divide", "negative", "exp")
        if place in found or not harmless:
            found.update(i for i in node.operands if place in own or i not in own)
    return found


def module_of(text: str) -> types.ModuleType:
    """Generated source as a module, named by its hash."""
    name = f"finitemc_weight_{hashlib.sha256(text.encode()).hexdigest()[:32]}"
    with _lock:
        if name not in sys.modules:
            module = types.ModuleType(name)
            module.__dict__["__generated_source__"] = text.encode()
            exec(compile(text, f"<{name}>", "exec"), module.__dict__)
            sys.modules[name] = module
        return sys.modules[name]


@functools.cache
def routine(program: Program) -> int:
    """The address of a program's compiled routine."""
    # Without fused multiply-adds, the user's arithmetic rounds exactly as in NumPy.
    return routine_address(module_of(source(program)).weigh, fastmath=False)
