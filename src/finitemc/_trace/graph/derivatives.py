"""Exact derivatives of an expression graph, in one pass from the result to the leaves.

Wherever an influence or a slope can be infinite or NaN, a zero wins the product. So the unused
branch of a ``where`` goes nowhere.
"""

import functools
import math
from typing import NamedTuple

from finitemc._trace.graph.program import TESTS, Graph, Program

#: The operations that pick one of their last two operands.
CHOICES = "where", "minimum", "maximum"
#: Those whose slopes are finite.
TAME = "add", "subtract", "negative", "multiply", "sin", "cos", "absolute"


class Derivatives(NamedTuple):
    """The results: the weight, a row for each entry below and each product of curves, and any further old ones."""

    program: Program
    #: The parameters that enter directly.
    direct: tuple[int, ...]
    #: For each lookup, the column that has the parameter's place.
    lookups: tuple[int, ...]


class Step(NamedTuple):
    """A node, one of its operands by position, and the node's derivative by that."""

    place: int
    position: int
    slope: int


@functools.lru_cache(maxsize=256)
def differentiate(program: Program, parameters: int) -> Derivatives:
    """The derivatives of the first result. The first inputs are the parameters."""
    graph, (result, *further) = Graph(program.nodes), program.results
    influences = backwards(graph, result, parameters)[0]

    def leaves(kind: str) -> list[int]:
        found = (i for i, node in enumerate(program.nodes) if node.operation == kind)
        return sorted(found, key=lambda i: program.nodes[i].datum)

    direct = [i for i in leaves("input") if program.nodes[i].datum < parameters]
    direct, lookups = (
        [i for i in each if i in influences] for each in (direct, leaves("lookup"))
    )
    products, zero = leaves("curves"), graph.literal(0)
    rows = [influences.get(i, zero) for i in direct + lookups + products]
    return Derivatives(
        graph.program([result, *rows, *further]),
        tuple(int(program.nodes[i].datum) for i in direct),
        tuple(int(program.nodes[program.nodes[i].operands[0]].datum) for i in lookups),
    )


def varying(graph: Graph, parameters: int) -> list[bool]:
    """For each node, whether it has a derivative."""
    varies: list[bool] = []
    for operation, operands, datum in graph.nodes:
        flat = operation in TESTS or operation == "interp_slope"
        own = operation in ("lookup", "curves") or (
            operation == "input" and datum < parameters
        )
        varies.append(own or (not flat and any(varies[i] for i in operands)))
    return varies


def backwards(
    graph: Graph, result: int, parameters: int
) -> tuple[dict[int, int], list[Step]]:
    """The result's derivative by each node that has one, and the steps that are no choices."""
    varies, one, zero = varying(graph, parameters), graph.literal(1), graph.literal(0)
    influences, wild, steps = {result: one}, set[int](), []
    for place in reversed(range(len(varies))):
        operation, operands, _ = graph.nodes[place]
        if place not in influences or not varies[place]:
            continue
        influence, is_wild = influences[place], place in wild or operation not in TAME
        for position, operand in enumerate(operands):
            if not varies[operand] or (operation == "where" and position == 0):
                continue
            if operation in CHOICES:
                sides = (
                    (zero, influence)
                    if position == len(operands) - 1
                    else (influence, zero)
                )
                part = graph.add("where", takes_first(graph, place), *sides)
            else:
                steps.append(
                    Step(place, position, slope := slope_of(graph, place, position))
                )
                part = product(graph, influence, slope, is_wild)
            known = influences.get(operand)
            influences[operand] = (
                part if known is None else graph.add("add", known, part)
            )
            if is_wild:
                wild.add(operand)
    return influences, steps


def takes_first(graph: Graph, choice: int) -> int:
    """The test that a choice picks the first of its two."""
    operation, operands, _ = graph.nodes[choice]
    return (
        operands[0] if operation == "where" else graph.add("equal", choice, operands[0])
    )


def product(graph: Graph, first: int, second: int, zero_wins: bool) -> int:
    """A product, without factors of 1."""
    for factor, other in ((first, second), (second, first)):
        if factor == graph.literal(1):
            return other
        if factor == graph.literal(-1):
            return graph.add("negative", other)
    return graph.add("times" if zero_wins else "multiply", first, second)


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
        case "outside", _:
            return node("outside_slope", x, datum=position)
    raise AssertionError(f"no derivative of {operation}")
