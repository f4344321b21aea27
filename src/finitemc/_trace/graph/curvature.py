"""A weight's second derivatives as a short sum of products.

Each nonlinear operation adds its influence on the weight, times the gradient of an operand,
times the gradient of the slope by that operand. Those gradients are far fewer rows than the
Hessian has entries, and the products become dot products over events.
"""

import functools
from typing import NamedTuple

import numpy as np

from finitemc._trace.graph.derivatives import (
    CHOICES,
    TAME,
    backwards,
    product,
    slope_of,
    takes_first,
)
from finitemc._trace.graph.program import TESTS, Graph, Program
from finitemc._typing import Ints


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
    tangents = [_tangents(graph, size, parameter) for parameter in range(parameters)]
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
    """The influence, an operand and its slope, for each product."""
    (influences, steps), terms = backwards(graph, result, parameters), []
    for place, position, slope in steps:
        operation, operands, _ = graph.nodes[place]
        if operation not in ("multiply", "times"):
            half = graph.add("multiply", graph.literal(0.5), influences[place])
            terms.append((half, operands[position], slope))
        elif position == 0:  # the other operand's term is this one's transpose
            terms.append((influences[place], operands[position], slope))
    return terms


def _tangents(graph: Graph, count: int, parameter: int) -> list[int | None]:
    """Forwards, the derivatives of the first nodes by one input; ``None`` where there is none."""
    tangents: list[int | None] = []
    for place, (operation, operands, datum) in enumerate(graph.nodes[:count]):
        own = [tangents[i] for i in operands]
        if operation == "input" and datum == parameter:
            tangents.append(graph.literal(1))
        elif operation in (*TESTS, "interp_slope") or all(each is None for each in own):
            tangents.append(None)
        elif operation in CHOICES:
            either = (graph.literal(0) if each is None else each for each in own[-2:])
            tangents.append(graph.add("where", takes_first(graph, place), *either))
        else:
            terms = [
                product(
                    graph, slope_of(graph, place, position), each, operation not in TAME
                )
                for position, each in enumerate(own)
                if each is not None
            ]
            tangents.append(
                functools.reduce(functools.partial(graph.add, "add"), terms)
            )
    return tangents
