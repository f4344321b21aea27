"""Expression graphs of event weights, and how NumPy evaluates them."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from finitemc._trace.graph.operations import (
    FETCHES,
    INTERPOLATIONS,
    OPERATIONS,
    SHARP,
    TESTS,
)


class GraphNode(NamedTuple):
    """An operation on earlier nodes, which are given by their indices. Truth values are 0 and 1.

    There are four kinds of leaf. For a ``column`` of the events, an ``input`` (a parameter or a
    constant) and ``curves`` (a product of splines), ``datum`` is an index. For a ``literal`` it
    is the value. Only literals become part of the generated code.
    """

    operation: str
    operands: tuple[int, ...] = ()
    datum: float = 0

    def is_parameter(self, parameters: int) -> bool:
        """True if the node is one of the first ``parameters`` inputs; the rest are constants."""
        return self.operation == "input" and self.datum < parameters


class Program(NamedTuple):
    """A program lists nodes in the order of evaluation, and the indices of its results."""

    nodes: tuple[GraphNode, ...]
    results: tuple[int, ...]

    def without_unused(self, columns: Sequence[Any]) -> tuple["Program", list[Any]]:
        """Return the program with its columns renumbered from 0, and the columns that it reads."""
        nodes = []
        used: list[Any] = []
        for node in self.nodes:
            if node.operation == "column":
                nodes.append(node._replace(datum=len(used)))
                used.append(columns[int(node.datum)])
            else:
                nodes.append(node)
        return Program(tuple(nodes), self.results), used


class Graph:
    """A graph is a growing list of nodes, in which each distinct node appears once."""

    def __init__(self, nodes: Sequence[GraphNode] = ()) -> None:
        self.nodes = list(nodes)
        self._indices = {node: index for index, node in enumerate(nodes)}

    def add(self, operation: str, *operands: int, datum: float = 0) -> int:
        """Add a node unless the graph has it already, and return its index."""
        node = GraphNode(operation, operands, datum)
        if node not in self._indices:
            self._indices[node] = len(self.nodes)
            self.nodes.append(node)
        return self._indices[node]

    def literal(self, value: float) -> int:
        """Return the node of a number that is written into the code."""
        return self.add("literal", datum=float(value))

    def dependencies(
        self, roots: Iterable[int], follow: Callable[[int], bool] | None = None
    ) -> list[int]:
        """List these nodes and all that they need, in order.

        With ``follow``, the search skips every node for which that function is false.
        """
        needed = set[int]()
        waiting = list(roots)
        while waiting:
            index = waiting.pop()
            if index not in needed and (follow is None or follow(index)):
                needed.add(index)
                waiting += self.nodes[index].operands
        return sorted(needed)

    def program(self, results: Sequence[int]) -> Program:
        """Extract the program that computes these nodes."""
        renumbered = {old: new for new, old in enumerate(self.dependencies(results))}
        nodes = []
        for old in renumbered:
            node = self.nodes[old]
            operands = tuple(renumbered[i] for i in node.operands)
            nodes.append(node._replace(operands=operands))
        return Program(tuple(nodes), tuple(renumbered[index] for index in results))


def step_operands(program: Program) -> list[int]:
    """List the operands of comparisons, corners and turn-ons, which can make a weight jump."""
    found: list[int] = []
    for node in program.nodes:
        if node.operation in TESTS or node.operation in SHARP:
            found += node.operands
    return found


def parameters_of(
    program: Program, roots: Iterable[int], columns: Sequence[Any], parameters: int
) -> set[int]:
    """Find the parameters on which these nodes depend, other than through curves."""
    found: set[int] = set()
    for index in Graph(program.nodes).dependencies(roots):
        node = program.nodes[index]
        if node.is_parameter(parameters):
            found.add(int(node.datum))
        elif node.operation == "lookup":
            column = columns[int(program.nodes[node.operands[0]].datum)]
            found.update(np.unique(column).astype(int).tolist())
    return found


def interpret(
    program: Program, columns: Any, inputs: Any, curves: Any = ()
) -> list[Any]:
    """Compute the results with NumPy, which unlike the kernels accepts angles of any size."""
    values: list[Any] = []
    leaves = {"column": columns, "input": inputs, "curves": curves}
    with np.errstate(all="ignore"):
        for operation, operands, datum in program.nodes:
            if operation == "literal":
                values.append(np.float64(datum))
            elif not operands:
                values.append(leaves[operation][int(datum)])
            elif operation in FETCHES:
                values.append(inputs[np.asarray(values[operands[0]] + datum, np.int64)])
            else:
                arguments = [values[i] for i in operands]
                if operation in INTERPOLATIONS:
                    arguments.append(inputs)
                values.append(OPERATIONS[operation].numpy(*arguments))
    return [values[index] for index in program.results]
