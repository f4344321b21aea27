"""Exact first derivatives of an expression graph, by reverse-mode differentiation.

The adjoint of a node is the derivative of the result by that node. One pass from the result to
the leaves finds all adjoints. Wherever a factor of the chain rule can be infinite or NaN, the
product is zero if the other factor is. So the unused branch of a ``where`` spoils nothing.
"""

import functools
import math
from typing import NamedTuple

from finitemc._trace.graph.operations import CHOICES, PIECEWISE_CONSTANT, REGULAR
from finitemc._trace.graph.program import Graph, GraphNode, Program


class DerivedProgram(NamedTuple):
    """A program that computes a weight together with its derivatives.

    Its results are the weight, the derivatives by ``direct``, by ``lookups`` and by each product
    of curves, and then any further results of the original program.
    """

    program: Program
    #: The parameters that enter the weight directly.
    direct: tuple[int, ...]
    #: For each lookup, the column that holds each event's parameter index.
    lookups: tuple[int, ...]


class ChainStep(NamedTuple):
    """One use of the chain rule: ``partial`` is the derivative of ``node`` by one operand."""

    node: int
    #: Which of the node's operands is meant.
    position: int
    partial: int


@functools.lru_cache(maxsize=256)
def differentiate(program: Program, parameters: int) -> DerivedProgram:
    """Differentiate the first result by the first ``parameters`` inputs."""
    nodes = program.nodes
    graph = Graph(nodes)
    result, *further = program.results
    adjoints, _ = reverse_pass(graph, result, parameters)

    def leaves(operation: str) -> list[int]:
        found = (i for i, node in enumerate(nodes) if node.operation == operation)
        return sorted(found, key=lambda i: nodes[i].datum)

    used_inputs = [i for i in leaves("input") if i in adjoints]
    direct = [i for i in used_inputs if nodes[i].is_parameter(parameters)]
    lookups = [i for i in leaves("lookup") if i in adjoints]
    zero = graph.literal(0)
    rows = [adjoints.get(i, zero) for i in direct + lookups + leaves("curves")]
    return DerivedProgram(
        graph.program([result, *rows, *further]),
        tuple(int(nodes[i].datum) for i in direct),
        tuple(int(nodes[nodes[i].operands[0]].datum) for i in lookups),
    )


def _cancels(node: GraphNode) -> bool:
    """True for u − u and u/u, whose two terms would not cancel under a NaN or infinite adjoint."""
    is_inverse = node.operation in ("subtract", "divide")
    return is_inverse and node.operands[0] == node.operands[1]


def _varying(graph: Graph, parameters: int) -> list[bool]:
    """Tell for each node whether its derivative by some parameter can differ from zero."""
    varies: list[bool] = []
    for node in graph.nodes:
        if node.operation in ("lookup", "curves") or node.is_parameter(parameters):
            varies.append(True)
        elif node.operation in PIECEWISE_CONSTANT or _cancels(node):
            varies.append(False)
        else:
            varies.append(any(varies[i] for i in node.operands))
    return varies


def reverse_pass(
    graph: Graph, result: int, parameters: int
) -> tuple[dict[int, int], list[ChainStep]]:
    """Add the adjoints to the graph, and return them by node.

    The second result lists the uses of the chain rule, except those through choices.
    """
    varies = _varying(graph, parameters)
    adjoints = {result: graph.literal(1)}
    zero = graph.literal(0)
    singular = set[int]()  # nodes whose adjoint may be infinite or NaN
    steps = []
    for node in reversed(range(len(varies))):
        if node not in adjoints or not varies[node]:
            continue
        operation, operands, _ = graph.nodes[node]
        adjoint = adjoints[node]
        is_singular = node in singular or operation not in REGULAR
        for position, operand in enumerate(operands):
            is_condition = operation == "where" and position == 0
            if is_condition or not varies[operand]:
                continue
            if operation not in CHOICES:
                partial = partial_derivative(graph, node, position)
                steps.append(ChainStep(node, position, partial))
                term = product(graph, adjoint, partial, is_singular)
            elif position == len(operands) - 1:
                term = graph.add("where", takes_first(graph, node), zero, adjoint)
            else:
                term = graph.add("where", takes_first(graph, node), adjoint, zero)
            if operand in adjoints:
                term = graph.add("add", adjoints[operand], term)
            adjoints[operand] = term
            if is_singular:
                singular.add(operand)
    return adjoints, steps


def takes_first(graph: Graph, choice: int) -> int:
    """Return the node that is true where a choice picks the first of its two alternatives."""
    operation, operands, _ = graph.nodes[choice]
    if operation == "where":
        return operands[0]
    return graph.add("equal", choice, operands[0])


def product(graph: Graph, first: int, second: int, zero_wins: bool) -> int:
    """Multiply two nodes. With ``zero_wins``, zero times infinity or NaN is zero."""
    for factor, other in ((first, second), (second, first)):
        if factor == graph.literal(1):
            return other
        if factor == graph.literal(-1):
            return graph.add("negative", other)
    return graph.add("times" if zero_wins else "multiply", first, second)


def partial_derivative(graph: Graph, value: int, position: int) -> int:
    """Return the derivative of the node ``value`` by its operand at ``position``."""
    operation, operands, _ = graph.nodes[value]
    x, y = operands[0], operands[-1]
    node = graph.add
    number = graph.literal
    match operation, position:
        case ("add", _) | ("subtract", 0):
            return number(1)
        case ("negative", _) | ("subtract", 1):
            return number(-1)
        case "multiply" | "times", _:
            return operands[1 - position]
        case ("divide", 0) | ("log", _):
            return node("divide", number(1), y)
        case "divide", 1:
            return node("negative", node("times", value, node("divide", number(1), y)))
        case "absolute", _:
            return node(
                "subtract", node("less", number(0), x), node("less", x, number(0))
            )
        case "sqrt", _:
            return node("divide", number(0.5), value)
        case "power", 0:
            return node("times", y, node("power", x, node("subtract", y, number(1))))
        case "power", 1:
            return node("times", value, node("log", x))
        case "exp", _:
            return value
        case "sin", _:
            return node("cos", x)
        case "cos", _:
            return node("negative", node("sin", x))
        case "tanh", _:
            # 1 − tanh² would lose its digits in the tails.
            decay = node("exp", node("multiply", number(-2), node("absolute", x)))
            base = node("add", number(1), decay)
            return node(
                "divide",
                node("multiply", number(4), decay),
                node("multiply", base, base),
            )
        case "erf", _:
            bell = node("exp", node("negative", node("multiply", x, x)))
            return node("multiply", number(2 / math.sqrt(math.pi)), bell)
        case "interp", 0:
            return node("interp_derivative", x, y)
        case "precomputed", _:
            return node("precomputed_derivative", x, datum=position)
    raise AssertionError(f"no derivative of {operation}")
