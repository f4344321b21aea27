"""Recording what a weight function does with its parameters.

The function gets its real columns, and a tracer for each parameter. Whatever depends on
columns alone is thereby computed once, by NumPy itself, and enters the graph as a column.
Numbers enter as inputs, so that neither they nor the events are part of the code.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from finitemc._trace.recording.core import UntraceableError
from finitemc._trace.recording.recorder import Recorder, UnsharedReferences
from finitemc._trace.recording.spline_products import SplineProducts
from finitemc._trace.recording.trace import Trace
from finitemc._trace.recording.tracers import new_tracer
from finitemc._trace.user.user_function import UserFunction
from finitemc._typing import Floats

# A program with more nodes would take too long to compile.
_MOST_COMPILED_NODES = 2000
# No tracer can answer these built-in functions as the plain value would.
_INSPECTIONS = {"type", "id", "vars", "dir"}


def trace(
    function: UserFunction, columns: Sequence[Any], shape: tuple[int, ...]
) -> Trace:
    """Record a function with results of this shape, or say why not with an ``UntraceableError``."""
    parameters = len(function.parameters)
    size = math.prod(shape)
    inspections = function.names & _INSPECTIONS
    if parameters and inspections:
        raise UntraceableError(
            f"it uses {min(inspections)}(), which can tell a parameter from its tracer"
        )
    events = size if columns else 0
    recorder = Recorder(function, events, columns, _unshared_references())
    splines = SplineProducts(recorder, shape)
    try:
        result = splines.resolve(recorder.node_of(_call(recorder, columns)))
    except Exception as error:  # any code may run in there, and fail in any way
        raise recorder.refusal or UntraceableError(str(error)) from None
    if recorder.refusal:
        raise recorder.refusal
    program, arrays = recorder.graph.program([result]).without_unused(recorder.arrays)
    if len(program.nodes) > _MOST_COMPILED_NODES:
        raise UntraceableError(f"it has more than {_MOST_COMPILED_NODES:,} operations")
    return Trace(
        program=program,
        columns=[_flat_column(array, shape) for array in arrays],
        constants=np.array(recorder.inputs[parameters:], np.float64),
        parameters=parameters,
        size=size,
        precomputed=tuple(recorder.precomputed),
        curves=tuple(splines.curves),
        products=tuple(splines.products),
        ranges=(*splines.ranges, *_fixed_ranges(recorder)),
    )


def _call(recorder: Recorder, columns: Sequence[Any]) -> Any:
    """Call the recorder's function with tracers for its parameters."""
    count = len(recorder.function.parameters)
    node = recorder.apply("lookup", np.arange(count))
    values = new_tracer(recorder, node, (count,))
    with np.errstate(all="ignore"):
        return recorder.function(values, *columns)


def _flat_column(array: Floats, shape: tuple[int, ...]) -> Floats:
    """Spread an array over all events, in memory that the user cannot reach."""
    # Only the recorder's own copies are writeable.
    if array.flags.writeable and array.shape == shape:
        return array.ravel()
    return np.broadcast_to(array, shape).flatten()


def _fixed_ranges(recorder: Recorder) -> list[tuple[int, float, float]]:
    """Keep checks at the start for an external function, which may be slow or crash elsewhere."""
    start = recorder.function.start
    return [
        (i, start[i], start[i]) for block in recorder.precomputed for i in block.indices
    ]


@functools.cache
def _unshared_references() -> UnsharedReferences:
    """Measure the reference counts by tracing a probe, since they differ between Pythons."""
    counts: list[int] = []

    class CountingRecorder(Recorder):
        def is_unshared(self, array: Any, references: int) -> bool:
            counts.append(references)
            return True

    def probe(column: Any, *, a: Any) -> None:
        new = np.ones(2)
        new *= a
        column *= a

    function = UserFunction(probe, "", None)
    function.remember(None)
    columns = [np.ones(2)]
    _call(CountingRecorder(function, 2, columns, UnsharedReferences(0, 0)), columns)
    return UnsharedReferences(*counts)
