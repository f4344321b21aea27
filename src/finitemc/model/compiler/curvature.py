"""A weight's second derivatives as a short sum of products.

Each nonlinear operation adds its influence on the weight, times the gradient of an operand,
times the gradient of the slope by that operand. Those gradients are far fewer rows than the
Hessian has entries, and the products become dot products over events.
"""

import functools
from typing import NamedTuple

import numpy as np

from finitemc._typing import Ints
from finitemc.model.compiler.derivatives import CHOICES, slope_of, tangents_of
from finitemc.model.compiler.graph import TESTS, Graph, Program


class Products(NamedTuple):
    """A program's results are the weight, its derivatives, the left rows and the right rows."""

    program: Program
    #: Each product's left and right row, and the two parameters. The Hessian is the matrix of
    #: their sums plus its transpose.
    pairs: Ints


@functools.lru_cache(maxsize=16)
def products(program: Program, parameters: int) -> Products:
    """The second derivatives by the first inputs."""
    graph, result = Graph(program.nodes), program.results[0]
    terms = _terms(graph, result, parameters)
    size = len(graph.nodes)
    tangents = [tangents_of(graph, size, parameter) for parameter in range(parameters)]
    zero = graph.literal(0)

    def gradient(place: int) -> list[tuple[int, int]]:
        found = (each[place] for each in tangents)
        return [(i, node) for i, node in enumerate(found) if node is not None]

    left: dict[int, int] = {}
    right: dict[int, int] = {}
    pairs = []
    for influence, operand, slope in terms:
        for i, first in gradient(operand) if gradient(slope) else ():
            row = left.setdefault(graph.add("times", influence, first), len(left))
            for j, second in gradient(slope):
                # An unused branch may hold NaN, which a zero on the left would not hide.
                safe = graph.add("where", influence, second, zero)
                pairs.append((row, right.setdefault(safe, len(right)), i, j))
    firsts = [zero if each[result] is None else each[result] for each in tangents]
    table = np.array(pairs, np.int64).reshape(-1, 4)
    table[:, :2] += 1 + parameters, 1 + parameters + len(left)
    return Products(graph.program([result, *firsts, *left, *right]), table)  # type: ignore[list-item]


def _terms(graph: Graph, result: int, parameters: int) -> list[tuple[int, int, int]]:
    """Going backwards: the influence, an operand and its slope, for each product."""
    varies: list[bool] = []
    for operation, operands, datum in graph.nodes:
        moved = operation not in TESTS and any(varies[i] for i in operands)
        varies.append(moved or (operation == "input" and datum < parameters))
    influences, terms = {result: graph.literal(1)}, []
    zero, half = graph.literal(0), graph.literal(0.5)
    for place in reversed(range(len(varies))):
        operation, operands, _ = graph.nodes[place]
        if place not in influences or not varies[place]:
            continue
        influence = influences[place]
        for position, operand in enumerate(operands):
            if not varies[operand] or (operation == "where" and position == 0):
                continue
            if operation in CHOICES:
                first = (
                    operands[0]
                    if operation == "where"
                    else graph.add("equal", place, operands[0])
                )
                sides = (
                    (zero, influence)
                    if position == len(operands) - 1
                    else (influence, zero)
                )
                part = graph.add("where", first, *sides)
            else:
                slope = slope_of(graph, place, position)
                part = (
                    influence
                    if slope == graph.literal(1)
                    else graph.add("times", influence, slope)
                )
                if operation not in ("multiply", "times"):
                    terms.append(
                        (graph.add("multiply", half, influence), operand, slope)
                    )
                elif position == 0:  # the other operand's term is this one's transpose
                    terms.append((influence, operand, slope))
            known = influences.get(operand)
            influences[operand] = (
                part if known is None else graph.add("add", known, part)
            )
    return terms
