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
from finitemc._trace.graph.operations import FETCHES, OPERATIONS
from finitemc._trace.graph.program import Graph, GraphNode, Program
from finitemc._trace.running.event_kernel import CHUNK

# The cache hashes every file that generated code imports, so all that it uses must be named here.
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
# These operations do not magnify an error in the last digit of an operand by much.
_BENIGN = "multiply", "times", "divide", "negative", "exp"
_lock = threading.Lock()


def local_rows(program: Program) -> int:
    """Count the rows that a routine needs beside its results, for curves and for fetches."""
    nodes = program.nodes
    products = [int(node.datum) for node in nodes if node.operation == "curves"]
    indices = [nodes[node.operands[0]] for node in nodes if node.operation in FETCHES]
    by_event = sum(index.operation == "column" for index in indices)
    return max(products, default=-1) + 1 + by_event


def source(program: Program) -> str:
    """Write a module whose function ``weigh`` is the routine that ``event_kernel.py`` calls.

    Node i becomes the variable ``vi``. Nodes that are equal for all events precede the loop.
    """
    by_event = _by_event(program)
    sensitive = _needing_the_last_digit(program)
    free_row = local_rows(program)
    before = []
    loop = []
    for index, node in enumerate(program.nodes):
        if index not in by_event:
            code = _expression(node, False, by_event, index in sensitive)
            before.append(f"v{index} = {code}")
        elif node.operation in FETCHES:
            # In the main loop, a fetch might alias its results, and would keep it from vectorising.
            free_row -= 1
            local = f"local[{free_row}, i]"
            column = program.nodes[node.operands[0]].datum
            fetch = f"inputs[int(columns[{column}, i]) + {node.datum}]"
            before.append(f"for i in range(count): {local} = {fetch}")
            loop.append(f"v{index} = {local}")
        else:
            code = _expression(node, True, by_event, index in sensitive)
            loop.append(f"v{index} = {code}")
    for row, result in enumerate(_results(program, by_event)):
        loop.append(f"work[{row}, i] = {result}")
    return IMPORTS + _ROUTINE.format(
        rows=len(program.results),
        columns=sum(node.operation == "column" for node in program.nodes),
        locals=local_rows(program),
        chunk=CHUNK,
        before="\n    ".join(before),
        loop="\n        ".join(loop),
    )


def _by_event(program: Program) -> set[int]:
    """Find the nodes that differ from event to event."""
    found = set[int]()
    for index, (operation, operands, _) in enumerate(program.nodes):
        if operation in ("column", "curves") or not found.isdisjoint(operands):
            found.add(index)
    return found


def _expression(
    node: GraphNode, in_loop: bool, by_event: set[int], is_sensitive: bool
) -> str:
    """Write the code that computes a node from the variables of its operands."""
    operation, operands, datum = node
    if not operands:
        return _LEAVES[operation].format(datum)
    if operation in FETCHES:
        return f"inputs[int(v{operands[0]}) + {datum}]"
    code, _, scalar_code = OPERATIONS[operation]
    if scalar_code and not in_loop:
        code = scalar_code
    if operation == "divide" and not is_sensitive and operands[1] not in by_event:
        code = "{0} * (1 / {1})"  # the slow division leaves the loop
    return code.format(*(f"v{i}" for i in operands))


def _results(program: Program, by_event: set[int]) -> list[str]:
    """Write the code for each result. The weight becomes NaN if an angle is too large."""
    results = [f"v{index}" for index in program.results]
    too_large = [
        f"(abs(v{node.operands[0]}) > LARGEST_ANGLE)"
        for index, node in enumerate(program.nodes)
        if node.operation in ("sin", "cos") and index in by_event
    ]
    if too_large:
        # A NaN hands the events to NumPy, which reduces any angle exactly.
        results[0] = f"select({' | '.join(too_large)}, math.nan, {results[0]})"
    return results


def _needing_the_last_digit(program: Program) -> set[int]:
    """Find the nodes that feed a sum, a test or the like, which can magnify a rounding error.

    Nodes of the derivatives never mark nodes of the weight, so that the weight has the same
    digits whether or not its derivatives are computed.
    """
    of_weight = set(Graph(program.nodes).dependencies(program.results[:1]))
    found = set[int]()
    for index, node in reversed(list(enumerate(program.nodes))):
        if node.operation in _BENIGN and index not in found:
            continue
        if index in of_weight:
            found.update(node.operands)
        else:
            found.update(set(node.operands) - of_weight)
    return found


def module_of(text: str) -> types.ModuleType:
    """Load generated source as a module that is named by its hash."""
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
    """Compile a program, and return the address of its routine."""
    # Without fused multiply-adds, the user's arithmetic rounds exactly as in NumPy.
    return routine_address(module_of(source(program)).weigh, fastmath=False)
