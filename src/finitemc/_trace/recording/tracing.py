"""Recording what a weight function does with its parameters.

The function gets its real columns, and a stand-in for each parameter. Whatever depends on
columns alone is thereby computed once, by NumPy itself, and enters the graph as a column.
Numbers enter as inputs, so that neither they nor the events are part of the code.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from finitemc._trace.graph.program import parameters_behind
from finitemc._trace.recording.recorder import Recorder, Spline
from finitemc._trace.recording.splines import in_a_basis
from finitemc._trace.recording.trace import Curve, Trace
from finitemc._trace.recording.tracers import UntraceableError
from finitemc._trace.user.user_function import UserFunction

_MOST_NODES = 2000
# No stand-in can answer these as the real value would.
_INSPECTIONS = {"type", "id", "vars", "dir"}


def trace(
    function: UserFunction, columns: Sequence[Any], shape: tuple[int, ...]
) -> Trace:
    """Record a function with results of this shape, or say why not with an ``UntraceableError``."""
    start, count, size = function.start, len(function.parameters), math.prod(shape)
    recorder = Recorder(function, size if columns else 0, columns)
    if count and (names := function.names & _INSPECTIONS):
        raise UntraceableError(
            f"it uses {min(names)}(), which can tell a parameter from its stand-in"
        )
    try:
        splines = _Splines(recorder, shape)
        result = splines.resolved(recorder.place(recorder.call(columns)))
    except Exception as error:  # any code may run in there, and fail in any way
        raise recorder.refusal or UntraceableError(str(error)) from None
    if recorder.refusal:
        raise recorder.refusal
    program, arrays = recorder.graph.program([result]).with_own(recorder.arrays)
    if len(program.nodes) > _MOST_NODES:
        raise UntraceableError(f"it has more than {_MOST_NODES:,} operations")
    return Trace(
        program,
        # Only the recorder's own copies are writeable.
        [
            a.ravel()
            if a.flags.writeable and a.shape == shape
            else np.broadcast_to(a, shape).flatten()
            for a in arrays
        ],
        np.array(recorder.inputs[count:], np.float64),
        count,
        size,
        tuple(recorder.outsides),
        tuple(splines.curves),
        tuple(splines.products),
        # An external function may be slow, or crash far from the start.
        (
            *splines.ranges,
            *(
                (i, start[i], start[i])
                for each in recorder.outsides
                for i in each.places
            ),
        ),
    )


class _Splines:
    """It gathers the splines that multiply each other into one leaf, however many they are."""

    def __init__(self, recorder: Recorder, shape: tuple[int, ...]) -> None:
        self._recorder, self._shape = recorder, shape
        self.curves: list[Curve] = []
        self.products: dict[tuple[int, ...], int] = {}
        self.ranges: list[tuple[int, float, float]] = []

    def resolved(self, result: int) -> int:
        """The same node, without any ``spline`` behind it."""
        recorder, graph = self._recorder, self._recorder.graph
        # Each node as another node, if any, times some curves.
        parts: dict[int, tuple[int | None, tuple[int, ...]]] = {}
        for place in graph.behind([result]) if recorder.splines else ():
            operation, operands, datum = graph.nodes[place]
            if operation == "multiply":
                (a, first), (b, second) = (parts[i] for i in operands)
                parts[place] = self._times(a, b), first + second
                continue
            whole = [self._whole(*parts[i]) for i in operands]
            if operation != "spline":
                parts[place] = graph.add(operation, *whole, datum=datum), ()
                continue
            spline, (p,) = recorder.splines[int(datum)], whole
            self._note_range(spline, p)
            if spline.values[..., 0].size == 1 or self._differs_by_event(p):
                parts[place] = self._spelt_out(spline, p), ()
            else:
                self.curves.append(self._curve(spline, p))
                parts[place] = None, (len(self.curves) - 1,)
        return self._whole(*parts.get(result, (result, ())))

    def _note_range(self, spline: Spline, p: int) -> None:
        """Far beyond the knots, two right answers differ."""
        recorder = self._recorder
        own, count = recorder.graph.program([p]), len(recorder.function.parameters)
        for i in parameters_behind(own, own.results, recorder.arrays, count):
            direct = own.nodes[-1].operation in ("input", "lookup")
            ends = (
                (spline.knots[0], spline.knots[-1])
                if direct
                else (recorder.inputs[i],) * 2
            )
            self.ranges.append((i, ends[0], ends[1]))

    def _differs_by_event(self, place: int) -> bool:
        graph = self._recorder.graph
        return any(
            graph.nodes[i].operation in ("column", "curves")
            for i in graph.behind([place])
        )

    def _times(self, a: int | None, b: int | None) -> int | None:
        return (
            b
            if a is None
            else a
            if b is None
            else self._recorder.graph.add("multiply", a, b)
        )

    def _whole(self, rest: int | None, members: tuple[int, ...]) -> int:
        if members:
            number = self.products.setdefault(members, len(self.products))
            rest = self._times(rest, self._recorder.graph.add("curves", datum=number))
        assert rest is not None
        return rest

    def _curve(self, spline: Spline, p: int) -> Curve:
        recorder, (knots, values, kind) = self._recorder, spline
        values = np.array(np.broadcast_to(values, (*self._shape, len(knots)))).reshape(
            -1, len(knots)
        )
        touched = (values != 1).any(axis=1)
        dense = touched.all()
        basis, rows = in_a_basis(knots, values if dense else values[touched], kind)
        if recorder.graph.nodes[p].operation == "input":
            place = int(recorder.graph.nodes[p].datum)
            chain = [(place, len(recorder.inputs))] * (
                place < len(recorder.function.parameters)
            )
            recorder.inputs.append(1.0)
        else:
            recorder.outside(None, recorder.real(p, ()))
            place, behind = recorder.outsides[-1].at, recorder.outsides[-1].places
            chain = [(target, place + 1 + i) for i, target in enumerate(behind)]
        links = np.array(chain, np.int64).reshape(-1, 2)
        return Curve(
            basis, None if dense else touched, rows, place, links, kind == "linear"
        )

    def _spelt_out(self, spline: Spline, p: int) -> int:
        """A polynomial whose coefficients are chosen by comparisons."""
        recorder, (basis, rows) = self._recorder, in_a_basis(*spline)
        x = recorder.real(p, ())
        chosen: list[Any] = []
        for i, knot in enumerate(basis.knots):
            own = [
                knot,
                *np.moveaxis(rows[..., basis.chosen[i]] @ basis.polynomials[i], -1, 0),
            ]
            chosen = (
                [np.where(x >= knot, *pair) for pair in zip(own, chosen, strict=True)]
                if i
                else own
            )
        t, (c0, c1, c2, c3) = x - chosen[0], chosen[1:]
        return recorder.place(c0 + t * (c1 + t * (c2 + t * c3)))
