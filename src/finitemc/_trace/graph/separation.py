"""A weight as a sum of terms, each a function of parameters times a function of columns."""

import functools
from typing import NamedTuple

from finitemc._trace.graph.program import Graph, Program

_MOST_TERMS = 300

#: By the nodes whose product is a term's first factor, the node of its second.
Terms = dict[tuple[int, ...], int]


class Separated(NamedTuple):
    """Both programs number the inputs as the weight does."""

    #: From the weight's columns: ``indices``, and then each term's second factor.
    factors: Program
    #: From those: the weight, and the sum of its terms' sizes.
    weight: Program
    #: The columns that pick a parameter or a table's entry. They count as part of a first factor.
    indices: list[int]


class _InseparableError(Exception):
    pass


def separate(program: Program, parameters: int) -> Separated | None:
    """The weight's terms, if it has such, and not too many."""
    expansion = _Expansion(program, parameters)
    try:
        terms = expansion.terms(program.results[0])
    except _InseparableError:
        return None
    graph, new, moved = expansion.graph, Graph(), dict[int, int]()
    needed = graph.behind(place for first in terms for place in first)
    indices = [place for place in needed if graph.nodes[place].operation == "column"]
    for place in needed:
        operation, operands, datum = graph.nodes[place]
        datum = indices.index(place) if operation == "column" else datum
        moved[place] = new.add(operation, *(moved[i] for i in operands), datum=datum)
    parts = [
        functools.reduce(
            functools.partial(new.add, "multiply"),
            [*(moved[i] for i in first), new.add("column", datum=number)],
        )
        for number, first in enumerate(terms, len(indices))
    ]
    sizes = [new.add("absolute", each) for each in parts]
    return Separated(
        graph.program([*indices, *terms.values()]),
        new.program([_sum(new, parts), _sum(new, sizes)]),
        [int(graph.nodes[place].datum) for place in indices],
    )


def _sum(graph: Graph, parts: list[int]) -> int:
    """In pairs, so that no addition waits for all before it."""
    half = len(parts) // 2
    return (
        graph.add("add", _sum(graph, parts[:half]), _sum(graph, parts[half:]))
        if half
        else parts[0]
    )


class _Expansion:
    def __init__(self, program: Program, parameters: int) -> None:
        self.graph = Graph(program.nodes)
        self._one, self._zero = self.graph.literal(1), self.graph.literal(0)
        self._known: list[Terms | None] = []
        self._follows: list[bool] = []
        self._reads: list[bool] = []
        for place, (operation, operands, datum) in enumerate(program.nodes):
            fetches = operation in ("lookup", "outside")
            own = (
                fetches
                or operation == "curves"
                or (operation == "input" and datum < parameters)
            )
            self._follows.append(own or any(self._follows[i] for i in operands))
            self._reads.append(
                operation in ("column", "curves")
                or (not fetches and any(self._reads[i] for i in operands))
            )
            try:
                found = self._expand(place)
                self._known.append(found if len(found) <= _MOST_TERMS else None)
            except _InseparableError:
                self._known.append(None)

    def terms(self, place: int) -> Terms:
        if (found := self._known[place]) is None:
            raise _InseparableError
        return found

    def _expand(self, place: int) -> Terms:
        (operation, operands, _), add = self.graph.nodes[place], self.graph.add
        if not self._follows[place]:
            return {(): place}
        if operation == "multiply":
            return self._product(*map(self.terms, operands))
        if not self._reads[place]:
            return {(place,): self._one}
        if operation in ("add", "subtract", "negative"):
            *first, last = map(self.terms, operands)
            last = (
                last
                if operation == "add"
                else {key: add("negative", each) for key, each in last.items()}
            )
            return self._merged(
                [pair for each in (*first, last) for pair in each.items()]
            )
        if operation == "divide" and len(below := self.terms(operands[1])) == 1:
            ((first_factors, second),) = below.items()
            inverse = tuple(add("divide", self._one, each) for each in first_factors)
            return self._product(
                self.terms(operands[0]), {inverse: add("divide", self._one, second)}
            )
        if operation == "where" and not self._follows[operands[0]]:
            yes, no = map(self.terms, operands[1:])
            return {
                key: add(
                    "where",
                    operands[0],
                    yes.get(key, self._zero),
                    no.get(key, self._zero),
                )
                for key in yes | no
            }
        raise _InseparableError

    def _product(self, left: Terms, right: Terms) -> Terms:
        if len(left) * len(right) > 10 * _MOST_TERMS:
            raise _InseparableError

        def times(a: int, b: int) -> int:
            return (
                b
                if a == self._one
                else a
                if b == self._one
                else self.graph.add("multiply", a, b)
            )

        return self._merged(
            [
                (tuple(sorted(p + q)), times(a, b))
                for p, a in left.items()
                for q, b in right.items()
            ]
        )

    def _merged(self, pairs: list[tuple[tuple[int, ...], int]]) -> Terms:
        terms: Terms = {}
        for key, factor in pairs:
            terms[key] = (
                self.graph.add("add", terms[key], factor) if key in terms else factor
            )
        return terms
