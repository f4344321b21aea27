"""A traced function with its events, and how NumPy runs it."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from finitemc._trace.graph.derivatives import differentiate
from finitemc._trace.graph.program import (
    Graph,
    Program,
    interpret,
    parameters_of,
    step_operands,
)
from finitemc._trace.recording.precomputed import Precomputed
from finitemc._trace.recording.spline_basis import Basis
from finitemc._typing import Bools, Floats, Ints

# Each curve adds a bit to a pattern. Renumbering after this many keeps patterns within 64 bits.
_BITS_PER_RENUMBERING = 30


class TracedCurve(NamedTuple):
    """A curve is one spline for each event, all with the same knots and the same argument."""

    basis: Basis
    #: True for the events whose spline is not just 1. ``None`` means all events.
    touched: Bools | None
    #: Each touched event has a row with its numbers in the basis.
    rows: Floats
    #: The index of the input at which the splines are evaluated.
    argument: int
    #: Each row has a parameter's index, and the index of the input that holds the argument's
    #: derivative by that parameter.
    chain: Ints
    has_corners: bool

    def take(self, events: Any) -> Self:
        """Return the curve for these events."""
        if self.touched is None:
            return self._replace(rows=self.rows[events])
        touched = self.touched[events]
        row_of_event = np.cumsum(self.touched) - 1
        rows = self.rows[row_of_event[events][touched]]
        return self._replace(touched=touched, rows=rows)

    def joined(self, other: Self) -> Self:
        """Return the curve with the events of ``other`` appended."""
        masks = [
            np.ones(len(each.rows), bool) if each.touched is None else each.touched
            for each in (self, other)
        ]
        rows = np.concatenate([self.rows, other.rows])
        return self._replace(touched=np.concatenate(masks), rows=rows)

    def at(self, inputs: Floats) -> Floats:
        """Return each event's value, and in a second row its derivative by the argument."""
        found: Floats = self.basis.at(inputs[self.argument]) @ self.rows.T
        if self.touched is None:
            return found
        both = np.array([[1.0], [0.0]]).repeat(len(self.touched), axis=1)
        both[:, self.touched] = found
        return both


class Trace(NamedTuple):
    """A trace is a program together with the data that it needs for ``size`` events."""

    program: Program
    columns: list[Floats]
    #: The program's inputs are ``parameters`` values, followed by these.
    constants: Floats
    parameters: int
    size: int
    precomputed: tuple[Precomputed, ...] = ()
    curves: tuple[TracedCurve, ...] = ()
    #: Each of the program's ``curves`` leaves is the product of these curves.
    products: tuple[tuple[int, ...], ...] = ()
    #: Each entry is a parameter, and the range beyond which a check tells nothing or may do harm.
    ranges: tuple[tuple[int, float, float], ...] = ()

    @property
    def is_exact(self) -> bool:
        """True if no derivative comes from finite differences."""
        return all(block.external is None for block in self.precomputed)

    def inputs(self, values: Floats, derivatives: bool) -> Floats:
        """Return all inputs of the program for these parameter values."""
        inputs = np.concatenate((values, self.constants))
        for block in self.precomputed:
            block.fill(inputs, derivatives)
        return inputs

    def take(self, events: NDArray[np.integer]) -> Self:
        """Return the trace for these events."""
        return self._replace(
            columns=[each[events] for each in self.columns],
            curves=tuple(each.take(events) for each in self.curves),
            size=len(events),
        )

    def joined(self, other: Self) -> Self:
        """Return the trace with the events of ``other`` appended."""
        pairs = zip(self.columns, other.columns, strict=True)
        return self._replace(
            columns=[np.concatenate(pair) for pair in pairs],
            curves=tuple(map(TracedCurve.joined, self.curves, other.curves)),
            size=self.size + other.size,
        )

    def divided(self, column: Floats) -> Self:
        """Return the trace with each event's weight divided by its entry in ``column``."""
        graph = Graph(self.program.nodes)
        factor = graph.add("column", datum=len(self.columns))
        result = graph.add("multiply", self.program.results[0], factor)
        return self._replace(
            program=graph.program([result]), columns=[*self.columns, 1 / column]
        )

    def patterns(self) -> Ints | None:
        """Give equal numbers to events that the same curves touch, unless all touch all."""
        masks = [each.touched for each in self.curves if each.touched is not None]
        if not masks:
            return None
        key = np.zeros(self.size, np.int64)
        for count, touched in enumerate(masks, 1):
            key = 2 * key + touched
            if count % _BITS_PER_RENUMBERING == 0:
                key = np.unique(key, return_inverse=True)[1]
        return key

    def may_jump(self) -> set[int]:
        """Find the parameters in which a weight is not known to be smooth."""
        nodes = self.program.nodes
        operands = step_operands(self.program)
        found = parameters_of(self.program, operands, self.columns, self.parameters)
        curves_reach_a_step = bool(self.curves) and any(
            nodes[i].operation == "curves" for i in Graph(nodes).dependencies(operands)
        )
        for curve in self.curves:
            if curve.has_corners or curves_reach_a_step:
                found.update(curve.chain[:, 0].tolist())
        for block in self.precomputed:
            found.update(block.indices)
        return found

    def interpreted(self, inputs: Floats, derivatives: bool) -> Floats:
        """Compute with NumPy a row of weights, and on request a row for each derivative."""
        out = np.zeros((1 + self.parameters if derivatives else 1, self.size))
        with np.errstate(all="ignore"):
            curves = [each.at(inputs) for each in self.curves]
            products = [_product(curves, members) for members in self.products]
            if not derivatives:
                out[0] = interpret(self.program, self.columns, inputs, products)[0]
                return out
            program, direct, lookups = differentiate(self.program, self.parameters)
            rows = iter(interpret(program, self.columns, inputs, products))
            out[0] = next(rows)
            for parameter in direct:
                out[1 + parameter] = next(rows)
            for column in lookups:
                parameters = self.columns[column].astype(np.int64)
                out[1 + parameters, np.arange(self.size)] += next(rows)
            for members in self.products:
                self._add_through_curves(out[1:], next(rows), members, curves, inputs)
        return out

    def _add_through_curves(
        self,
        jacobian: Floats,
        adjoint: Any,
        members: tuple[int, ...],
        curves: Sequence[Floats],
        inputs: Floats,
    ) -> None:
        """Add the derivatives that pass through one product of curves with this adjoint."""
        for position, member in enumerate(members):
            others = members[:position] + members[position + 1 :]
            by_argument = adjoint * curves[member][1] * _product(curves, others)
            for parameter, source in self.curves[member].chain:
                term = by_argument * inputs[source]
                jacobian[parameter] += np.where(adjoint == 0, 0.0, term)


def _product(curves: Sequence[Floats], members: Sequence[int]) -> Any:
    return functools.reduce(np.multiply, (curves[i][0] for i in members), 1.0)
