"""Replacing the recorded calls of `spline` by nodes that a kernel can run.

Splines that multiply each other become one ``curves`` leaf, however many they are, so that the
generated code stays short. A spline that cannot join such a product is written out as a polynomial.
"""

from typing import Any, NamedTuple

import numpy as np

from finitemc._trace.graph.program import parameters_of
from finitemc._trace.recording.recorder import Recorder, Spline
from finitemc._trace.recording.spline_basis import in_a_basis
from finitemc._trace.recording.trace import TracedCurve
from finitemc._trace.recording.tracers import new_tracer


class _Factorised(NamedTuple):
    """A value is the node ``rest``, if there is one, times some curves."""

    rest: int | None
    curves: tuple[int, ...] = ()


class SplineProducts:
    """This collects the ``curves``, ``products`` and ``ranges`` of a ``Trace``."""

    def __init__(self, recorder: Recorder, shape: tuple[int, ...]) -> None:
        self._recorder = recorder
        self._graph = recorder.graph
        self._shape = shape
        self.curves: list[TracedCurve] = []
        self.products: dict[tuple[int, ...], int] = {}
        self.ranges: list[tuple[int, float, float]] = []

    def resolve(self, result: int) -> int:
        """Return a node that equals ``result``, and depends on no ``spline`` node."""
        if not self._recorder.splines:
            return result
        values: dict[int, _Factorised] = {}
        for node in self._graph.dependencies([result]):
            operation, operands, datum = self._graph.nodes[node]
            if operation == "multiply":
                a, b = (values[i] for i in operands)
                rest = self._times(a.rest, b.rest)
                values[node] = _Factorised(rest, a.curves + b.curves)
                continue
            resolved = [self._node_of(values[i]) for i in operands]
            if operation == "spline":
                spline = self._recorder.splines[int(datum)]
                values[node] = self._factorised(spline, resolved[0])
            else:
                rest = self._graph.add(operation, *resolved, datum=datum)
                values[node] = _Factorised(rest)
        return self._node_of(values[result])

    def _factorised(self, spline: Spline, argument: int) -> _Factorised:
        self._note_range(spline, argument)
        if spline.values[..., 0].size == 1 or self._differs_by_event(argument):
            return _Factorised(self._polynomial(spline, argument))
        self.curves.append(self._curve(spline, argument))
        return _Factorised(None, (len(self.curves) - 1,))

    def _note_range(self, spline: Spline, argument: int) -> None:
        """Keep checks between the knots, since far beyond them two right answers differ."""
        recorder = self._recorder
        program = self._graph.program([argument])
        count = len(recorder.function.parameters)
        is_bare_parameter = program.nodes[-1].operation in ("input", "lookup")
        for i in parameters_of(program, program.results, recorder.arrays, count):
            if is_bare_parameter:
                self.ranges.append((i, spline.knots[0], spline.knots[-1]))
            else:
                self.ranges.append((i, recorder.inputs[i], recorder.inputs[i]))

    def _differs_by_event(self, node: int) -> bool:
        return any(
            self._graph.nodes[i].operation in ("column", "curves")
            for i in self._graph.dependencies([node])
        )

    def _times(self, a: int | None, b: int | None) -> int | None:
        if a is None:
            return b
        if b is None:
            return a
        return self._graph.add("multiply", a, b)

    def _node_of(self, value: _Factorised) -> int:
        node = value.rest
        if value.curves:
            number = self.products.setdefault(value.curves, len(self.products))
            node = self._times(node, self._graph.add("curves", datum=number))
        assert node is not None
        return node

    def _curve(self, spline: Spline, argument: int) -> TracedCurve:
        knots, values, kind = spline
        values = np.array(np.broadcast_to(values, (*self._shape, len(knots))))
        values = values.reshape(-1, len(knots))
        touched = (values != 1).any(axis=1)
        is_dense = touched.all()
        basis, rows = in_a_basis(knots, values if is_dense else values[touched], kind)
        index, chain = self._as_input(argument)
        return TracedCurve(
            basis=basis,
            touched=None if is_dense else touched,
            rows=rows,
            argument=index,
            chain=np.array(chain, np.int64).reshape(-1, 2),
            has_corners=kind == "linear",
        )

    def _as_input(self, argument: int) -> tuple[int, list[tuple[int, int]]]:
        """Find or make the input that holds a node's value, and return it with its ``chain``."""
        recorder = self._recorder
        node = self._graph.nodes[argument]
        if node.operation != "input":
            recorder.precompute(None, new_tracer(recorder, argument))
            block = recorder.precomputed[-1]
            links = enumerate(block.indices, block.start + 1)
            return block.start, [(parameter, source) for source, parameter in links]
        index = int(node.datum)
        recorder.inputs.append(1.0)  # the derivative of a parameter by itself
        if node.is_parameter(len(recorder.function.parameters)):
            return index, [(index, len(recorder.inputs) - 1)]
        return index, []

    def _polynomial(self, spline: Spline, argument: int) -> int:
        """Record a spline as a cubic whose origin and coefficients are chosen by comparisons."""
        basis, rows = in_a_basis(*spline)
        x = new_tracer(self._recorder, argument)
        chosen: list[Any] = []
        for i, knot in enumerate(basis.knots):
            coefficients = rows[..., basis.chosen[i]] @ basis.polynomials[i]
            piece = [knot, *np.moveaxis(coefficients, -1, 0)]
            if i == 0:
                chosen = piece
            else:
                pairs = zip(piece, chosen, strict=True)
                chosen = [np.where(x >= knot, new, old) for new, old in pairs]
        origin, c0, c1, c2, c3 = chosen
        t = x - origin
        return self._recorder.node_of(c0 + t * (c1 + t * (c2 + t * c3)))
