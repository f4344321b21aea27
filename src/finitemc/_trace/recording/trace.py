"""A traced function with its events, and how NumPy runs it."""

import functools
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from finitemc._trace.graph.derivatives import differentiate
from finitemc._trace.graph.program import (
    Graph,
    Program,
    interpret,
    parameters_behind,
    tested_nodes,
)
from finitemc._trace.recording.outside import Outside
from finitemc._trace.recording.splines import Basis
from finitemc._typing import Bools, Floats, Ints


class Curve(NamedTuple):
    """One spline of each event."""

    basis: Basis
    #: The events for which it is not just 1, or ``None`` for all; and their numbers in the basis.
    touched: Bools | None
    rows: Floats
    #: The input that is its argument.
    place: int
    #: For each parameter behind that: its place, and that of the derivative by it.
    chain: Ints
    has_corners: bool

    def take(self, events: Any) -> Self:
        """The same for these events."""
        if self.touched is None:
            return self._replace(rows=self.rows[events])
        touched = self.touched[events]
        places = (np.cumsum(self.touched) - 1)[events][touched]
        return self._replace(touched=touched, rows=self.rows[places])

    def joined(self, other: Self) -> Self:
        """With the other's events after its own."""
        parts = [
            np.ones(len(c.rows), bool) if c.touched is None else c.touched
            for c in (self, other)
        ]
        return self._replace(
            touched=np.concatenate(parts), rows=np.concatenate([self.rows, other.rows])
        )

    def at(self, inputs: Floats) -> Floats:
        """Each event's value and slope."""
        found: Floats = self.basis.at(inputs[self.place]) @ self.rows.T
        if self.touched is None:
            return found
        both = np.array([[1.0], [0.0]]).repeat(len(self.touched), axis=1)
        both[:, self.touched] = found
        return both


class Trace(NamedTuple):
    """A program, whose inputs are so many ``parameters`` followed by ``constants``."""

    program: Program
    columns: list[Floats]
    constants: Floats
    parameters: int
    size: int
    outsides: tuple[Outside, ...] = ()
    curves: tuple[Curve, ...] = ()
    #: For each of the program's ``curves`` leaves, those whose product it is.
    products: tuple[tuple[int, ...], ...] = ()
    #: Parameters with the range beyond which a check of the trace tells nothing, or may do harm.
    ranges: tuple[tuple[int, float, float], ...] = ()

    @property
    def is_exact(self) -> bool:
        """Whether no derivative is numerical."""
        return all(each.external is None for each in self.outsides)

    def inputs(self, values: Floats, derivatives: bool) -> Floats:
        """All inputs, for these parameters."""
        inputs = np.concatenate((values, self.constants))
        for outside in self.outsides:
            outside.fill(inputs, derivatives)
        return inputs

    def take(self, events: NDArray[np.integer]) -> Self:
        """The same on these events."""
        return self._replace(
            columns=[each[events] for each in self.columns],
            curves=tuple(each.take(events) for each in self.curves),
            size=len(events),
        )

    def joined(self, other: Self) -> Self:
        """With the other's events after its own."""
        return self._replace(
            columns=list(
                map(np.concatenate, zip(self.columns, other.columns, strict=True))
            ),
            curves=tuple(map(Curve.joined, self.curves, other.curves)),
            size=self.size + other.size,
        )

    def divided(self, column: Floats) -> Self:
        """With each weight divided by a number."""
        graph = Graph(self.program.nodes)
        factor = graph.add("column", datum=len(self.columns))
        result = graph.add("multiply", self.program.results[0], factor)
        return self._replace(
            program=graph.program([result]), columns=[*self.columns, 1 / column]
        )

    def patterns(self) -> Ints | None:
        """A number for each event, which it shares with those that the same curves touch."""
        sparse = [each.touched for each in self.curves if each.touched is not None]
        key = np.zeros(self.size, np.int64)
        for count, touched in enumerate(sparse, 1):
            key = 2 * key + touched
            key = key if count % 30 else np.unique(key, return_inverse=True)[1]
        return key if sparse else None

    def may_jump(self) -> set[int]:
        """The parameters in which a weight is not known to be smooth."""
        found = parameters_behind(
            self.program, tested_nodes(self.program), self.columns, self.parameters
        )
        tested = bool(self.curves) and "curves" in tested_kinds(self.program)
        for curve in self.curves:
            if curve.has_corners or tested:
                found.update(curve.chain[:, 0].tolist())
        return found.union(*(each.places for each in self.outsides))

    def interpreted(self, inputs: Floats, derivatives: bool) -> Floats:
        """The weights, and on request their derivatives, of shape (rows, events)."""
        out = np.zeros((1 + derivatives * self.parameters, self.size))
        with np.errstate(all="ignore"):
            curves = [each.at(inputs) for each in self.curves]

            def product(members: Any) -> Any:
                return functools.reduce(
                    np.multiply, (curves[i][0] for i in members), 1.0
                )

            products = list(map(product, self.products))
            if not derivatives:
                out[0] = interpret(self.program, self.columns, inputs, products)[0]
                return out
            found = differentiate(self.program, self.parameters)
            rows = iter(interpret(found.program, self.columns, inputs, products))
            for target in (-1, *found.direct):
                out[1 + target] = next(rows)
            for column in found.lookups:
                out[
                    1 + self.columns[column].astype(np.int64), np.arange(self.size)
                ] += next(rows)
            for members, influence in zip(self.products, rows, strict=False):
                for k, i in enumerate(members):
                    slope = (
                        influence
                        * curves[i][1]
                        * product(members[:k] + members[k + 1 :])
                    )
                    for target, place in self.curves[i].chain:
                        out[1 + target] += np.where(
                            influence == 0, 0.0, slope * inputs[place]
                        )
        return out


def tested_kinds(program: Program) -> set[str]:
    """The kinds of node that reach a comparison or a corner."""
    behind = Graph(program.nodes).behind(tested_nodes(program))
    return {program.nodes[place].operation for place in behind}
