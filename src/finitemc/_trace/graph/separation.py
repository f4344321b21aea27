"""A weight as a sum of terms, each a function of parameters times a function of columns."""

import functools
from collections.abc import Iterable
from typing import NamedTuple

from finitemc._trace.graph.program import Graph, Program

# With more terms, summing the events in advance no longer saves time.
_MOST_TERMS = 300
# A product is multiplied out to this many terms at most, before equal ones are merged.
_MOST_UNMERGED_TERMS = 10 * _MOST_TERMS

#: A key lists the nodes whose product is a term's function of parameters.
#: Its value is the node of the term's function of columns.
_TermNodes = dict[tuple[int, ...], int]


class Separated(NamedTuple):
    """A weight split into two programs, both of which number the inputs as the weight does."""

    #: From the weight's columns, this computes ``indices`` and each term's function of columns.
    factors: Program
    #: From the results of ``factors``, this computes the weight and the sum of its terms' sizes.
    weight: Program
    #: The columns that pick a parameter or a table's entry. They belong to the functions of
    #: parameters.
    indices: list[int]


class _InseparableError(Exception):
    """A node is no short sum of separable terms."""


def separate(program: Program, parameters: int) -> Separated | None:
    """Split a weight into separable terms, or return ``None`` if it has none or too many."""
    expansion = _Expansion(program, parameters)
    try:
        terms = expansion.terms(program.results[0])
    except _InseparableError:
        return None
    graph = expansion.graph
    needed = graph.dependencies(node for key in terms for node in key)
    indices = [node for node in needed if graph.nodes[node].operation == "column"]

    weight = Graph()
    copies: dict[int, int] = {}
    for node in needed:
        operation, operands, datum = graph.nodes[node]
        if operation == "column":
            datum = indices.index(node)
        copies[node] = weight.add(
            operation, *(copies[i] for i in operands), datum=datum
        )
    multiply = functools.partial(weight.add, "multiply")
    products = []
    for column, key in enumerate(terms, len(indices)):
        factors = [copies[node] for node in key]
        factors.append(weight.add("column", datum=column))
        products.append(functools.reduce(multiply, factors))
    sizes = [weight.add("absolute", each) for each in products]
    return Separated(
        graph.program([*indices, *terms.values()]),
        weight.program([_sum(weight, products), _sum(weight, sizes)]),
        [int(graph.nodes[node].datum) for node in indices],
    )


def _sum(graph: Graph, nodes: list[int]) -> int:
    """Add nodes in pairs, so that no addition waits for all before it."""
    if len(nodes) == 1:
        return nodes[0]
    half = len(nodes) // 2
    return graph.add("add", _sum(graph, nodes[:half]), _sum(graph, nodes[half:]))


class _Expansion:
    """This multiplies out every node of a program, as far as that is possible."""

    def __init__(self, program: Program, parameters: int) -> None:
        self.graph = Graph(program.nodes)
        self._one = self.graph.literal(1)
        self._zero = self.graph.literal(0)
        self._terms: dict[int, _TermNodes] = {}
        self._needs_parameters = set[int]()
        self._needs_columns = set[int]()
        for index in range(len(program.nodes)):
            self._classify(index, parameters)
            try:
                terms = self._expand(index)
            except _InseparableError:
                continue
            if len(terms) <= _MOST_TERMS:
                self._terms[index] = terms

    def terms(self, node: int) -> _TermNodes:
        """Return the terms of a node, or raise an ``_InseparableError``."""
        if node not in self._terms:
            raise _InseparableError
        return self._terms[node]

    def _classify(self, index: int, parameters: int) -> None:
        """Note whether a node depends on parameters, and whether it depends on columns."""
        node = self.graph.nodes[index]
        if node.operation in ("lookup", "precomputed"):
            # The column that a fetch reads is an index, and counts as part of the parameter.
            self._needs_parameters.add(index)
            return
        is_leaf = node.operation == "curves" or node.is_parameter(parameters)
        if is_leaf or not self._needs_parameters.isdisjoint(node.operands):
            self._needs_parameters.add(index)
        is_leaf = node.operation in ("column", "curves")
        if is_leaf or not self._needs_columns.isdisjoint(node.operands):
            self._needs_columns.add(index)

    def _expand(self, node: int) -> _TermNodes:
        operation, operands, _ = self.graph.nodes[node]
        if node not in self._needs_parameters:
            return {(): node}
        if operation == "multiply":
            return self._product(*map(self.terms, operands))
        if node not in self._needs_columns:
            return {(node,): self._one}
        if operation == "negative":
            return self._negated(self.terms(operands[0]))
        if operation in ("add", "subtract"):
            first, second = map(self.terms, operands)
            if operation == "subtract":
                second = self._negated(second)
            return self._merged([*first.items(), *second.items()])
        if operation == "divide":
            inverse = self._inverse(self.terms(operands[1]))
            return self._product(self.terms(operands[0]), inverse)
        if operation == "where" and operands[0] not in self._needs_parameters:
            return self._chosen(operands[0], *map(self.terms, operands[1:]))
        raise _InseparableError

    def _negated(self, terms: _TermNodes) -> _TermNodes:
        return {key: self.graph.add("negative", each) for key, each in terms.items()}

    def _inverse(self, terms: _TermNodes) -> _TermNodes:
        if len(terms) != 1:
            raise _InseparableError
        ((key, factor),) = terms.items()
        invert = functools.partial(self.graph.add, "divide", self._one)
        return {tuple(map(invert, key)): invert(factor)}

    def _chosen(self, condition: int, yes: _TermNodes, no: _TermNodes) -> _TermNodes:
        terms = {}
        for key in yes | no:
            either = yes.get(key, self._zero), no.get(key, self._zero)
            terms[key] = self.graph.add("where", condition, *either)
        return terms

    def _times(self, a: int, b: int) -> int:
        if a == self._one:
            return b
        if b == self._one:
            return a
        return self.graph.add("multiply", a, b)

    def _product(self, left: _TermNodes, right: _TermNodes) -> _TermNodes:
        if len(left) * len(right) > _MOST_UNMERGED_TERMS:
            raise _InseparableError
        terms = []
        for left_key, a in left.items():
            for right_key, b in right.items():
                key = tuple(sorted(left_key + right_key))
                terms.append((key, self._times(a, b)))
        return self._merged(terms)

    def _merged(self, terms: Iterable[tuple[tuple[int, ...], int]]) -> _TermNodes:
        """Add up the terms that share their function of parameters."""
        merged: _TermNodes = {}
        for key, factor in terms:
            if key in merged:
                factor = self.graph.add("add", merged[key], factor)
            merged[key] = factor
        return merged
