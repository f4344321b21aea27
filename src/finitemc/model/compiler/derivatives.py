"""Exact derivatives of an expression graph.

They run forwards, so that a ``where`` picks between derivatives as it does between values,
and a NaN in its unused branch goes nowhere.
"""

import functools
import math

from finitemc.model.compiler.graph import TESTS, Graph, Program

#: The operations that pick one of their last two operands.
CHOICES = "where", "minimum", "maximum"


@functools.lru_cache(maxsize=256)
def differentiate(program: Program, parameters: int) -> Program:
    """The program's result, followed by its derivative by each of the first inputs."""
    graph = Graph(program.nodes)
    results = list(program.results)
    for parameter in range(parameters):
        found = tangents_of(graph, len(program.nodes), parameter)[program.results[0]]
        results.append(graph.literal(0) if found is None else found)
    return graph.program(results)


def tangents_of(graph: Graph, count: int, parameter: int) -> list[int | None]:
    """The derivatives of the first nodes by one input; ``None`` where there is none."""
    tangents: list[int | None] = []
    for place, node in enumerate(graph.nodes[:count]):
        if node.operation == "input" and node.datum == parameter:
            tangents.append(graph.literal(1))
        else:
            tangents.append(
                _tangent(graph, place, [tangents[i] for i in node.operands])
            )
    return tangents


def _tangent(graph: Graph, place: int, tangents: list[int | None]) -> int | None:
    operation, operands, _ = graph.nodes[place]
    if operation in (*TESTS, "interp_slope") or all(
        tangent is None for tangent in tangents
    ):
        return None
    if operation in CHOICES:
        either = (graph.literal(0) if each is None else each for each in tangents[-2:])
        first = (
            operands[0]
            if operation == "where"
            else graph.add("equal", place, operands[0])
        )
        return graph.add("where", first, *either)
    # Where a slope can be infinite, or zero from underflow, a zero must win the product.
    product = "multiply" if operation in _TAME else "times"
    terms = []
    for position, tangent in enumerate(tangents):
        if tangent is not None:
            slope = slope_of(graph, place, position)
            factors = [
                each for each in (slope, tangent) if each != graph.literal(1)
            ] or [slope]
            terms.append(
                graph.add(product, *factors) if len(factors) > 1 else factors[0]
            )
    return functools.reduce(functools.partial(graph.add, "add"), terms)


_TAME = ("add", "subtract", "negative", "multiply", "sin", "cos", "absolute")


def slope_of(graph: Graph, value: int, position: int) -> int:
    """The derivative of a node by one of its operands."""
    operation, operands, _ = graph.nodes[value]
    x, y = operands[0], operands[-1]
    node, number = graph.add, graph.literal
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
            return node("interp_slope", x, y)
    raise AssertionError(f"no derivative of {operation}")
