"""Recognising a program that is a constant times a product of parameters."""

from typing import NamedTuple

from finitemc._trace.graph.program import Program
from finitemc._typing import Floats


class Monomial(NamedTuple):
    """A coefficient times the parameters with these indices, which may repeat."""

    coefficient: float
    parameters: tuple[int, ...] = ()


def as_monomial(
    program: Program, parameters: int, constants: Floats
) -> Monomial | None:
    """The program's result as a monomial, or ``None`` if it takes any other operation."""
    found: list[Monomial] = []
    for node in program.nodes:
        operands = [found[i] for i in node.operands]
        if node.is_parameter(parameters):
            found.append(Monomial(1.0, (int(node.datum),)))
        elif node.operation == "input":
            found.append(Monomial(float(constants[int(node.datum) - parameters])))
        elif node.operation == "literal":
            found.append(Monomial(node.datum))
        elif node.operation == "multiply":
            left, right = operands
            coefficient = left.coefficient * right.coefficient
            found.append(Monomial(coefficient, left.parameters + right.parameters))
        elif (
            node.operation == "divide"
            and operands[1].coefficient
            and not operands[1].parameters
        ):
            left, right = operands
            found.append(
                Monomial(left.coefficient / right.coefficient, left.parameters)
            )
        else:
            return None
    return found[program.results[0]]
