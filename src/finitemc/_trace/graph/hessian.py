"""The Hessian of a weight, as a short sum of products.

Each nonlinear operation contributes its adjoint, times the gradient of an operand, times the
gradient of its partial derivative by that operand. Those gradients are far fewer rows than the
Hessian has entries, and the products become dot products over events.
"""

import functools
from typing import NamedTuple

import numpy as np

from finitemc._trace.graph.derivatives import (
    partial_derivative,
    product,
    reverse_pass,
    takes_first,
)
from finitemc._trace.graph.operations import CHOICES, PIECEWISE_CONSTANT, REGULAR
from finitemc._trace.graph.program import Graph, Program
from finitemc._typing import Ints


class HessianProducts(NamedTuple):
    """The program's results are the weight, its gradient, the left rows and the right rows."""

    program: Program
    #: Each product has a left row, a right row and two parameters. With the products summed
    #: into a matrix M by their parameters, the Hessian is M + Mᵀ.
    pairs: Ints


@functools.lru_cache(maxsize=16)
def hessian_products(program: Program, parameters: int) -> HessianProducts:
    """Differentiate the first result twice by the first ``parameters`` inputs."""
    graph = Graph(program.nodes)
    result = program.results[0]
    terms = _terms(graph, result, parameters)
    size = len(graph.nodes)
    tangents = [_tangents(graph, size, parameter) for parameter in range(parameters)]
    zero = graph.literal(0)

    def gradient(node: int) -> dict[int, int]:
        return {i: each[node] for i, each in enumerate(tangents) if node in each}

    left: dict[int, int] = {}
    right: dict[int, int] = {}
    pairs = []
    for adjoint, operand, partial in terms:
        of_partial = gradient(partial)
        if not of_partial:
            continue
        for i, first in gradient(operand).items():
            left_row = left.setdefault(graph.add("times", adjoint, first), len(left))
            for j, second in of_partial.items():
                # An unused branch may hold NaN, which a zero on the left would not hide.
                safe = graph.add("where", adjoint, second, zero)
                right_row = right.setdefault(safe, len(right))
                pairs.append((left_row, right_row, i, j))
    of_result = [each.get(result, zero) for each in tangents]
    table = np.array(pairs, np.int64).reshape(-1, 4)
    table[:, 0] += 1 + parameters
    table[:, 1] += 1 + parameters + len(left)
    return HessianProducts(graph.program([result, *of_result, *left, *right]), table)


def _terms(graph: Graph, result: int, parameters: int) -> list[tuple[int, int, int]]:
    """List an adjoint, an operand and a partial derivative for each contribution to M."""
    adjoints, steps = reverse_pass(graph, result, parameters)
    terms = []
    for node, position, partial in steps:
        operation, operands, _ = graph.nodes[node]
        if operation not in ("multiply", "times"):
            half = graph.add("multiply", graph.literal(0.5), adjoints[node])
            terms.append((half, operands[position], partial))
        elif position == 0:  # the other operand's term is this one's transpose
            terms.append((adjoints[node], operands[position], partial))
    return terms


def _tangents(graph: Graph, count: int, parameter: int) -> dict[int, int]:
    """Differentiate the first ``count`` nodes by one parameter, in forward mode.

    Nodes whose derivative is zero are left out.
    """
    tangents: dict[int, int] = {}
    for node, (operation, operands, datum) in enumerate(graph.nodes[:count]):
        if operation == "input" and datum == parameter:
            tangents[node] = graph.literal(1)
        elif operation in PIECEWISE_CONSTANT or tangents.keys().isdisjoint(operands):
            continue
        elif operation in CHOICES:
            condition = takes_first(graph, node)
            either = [tangents.get(i, graph.literal(0)) for i in operands[-2:]]
            tangents[node] = graph.add("where", condition, *either)
        else:
            tangents[node] = _chain_rule(graph, node, tangents)
    return tangents


def _chain_rule(graph: Graph, node: int, tangents: dict[int, int]) -> int:
    """Sum the partial derivatives of a node times the tangents of its operands."""
    operation, operands, _ = graph.nodes[node]
    is_singular = operation not in REGULAR
    terms = []
    for position, operand in enumerate(operands):
        if operand in tangents:
            partial = partial_derivative(graph, node, position)
            terms.append(product(graph, partial, tangents[operand], is_singular))
    return functools.reduce(functools.partial(graph.add, "add"), terms)
