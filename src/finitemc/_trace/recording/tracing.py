"""Recording what a weight function does with its parameters.

The function gets its real columns, and a tracer for each parameter. Whatever depends on
columns alone is thereby computed once, by NumPy itself, and enters the graph as a column.
Numbers enter as inputs, so that neither they nor the events are part of the code.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from finitemc._trace.recording.core import UntraceableError
from finitemc._trace.recording.recorder import Recorder
from finitemc._trace.recording.spline_products import SplineProducts
from finitemc._trace.recording.trace import Trace
from finitemc._trace.recording.tracers import column_tracer, new_tracer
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
    recorder, splines, result = _record(function, columns, events, shape)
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


def _record(
    function: UserFunction, columns: Sequence[Any], events: int, shape: tuple[int, ...]
) -> tuple[Recorder, SplineProducts, int]:
    """Record a call, and return the node of its result last.

    A column that the function changes with a parameter, as in ``w *= a``, must be a tracer, so
    that the change shows under all of its names. The recording starts anew at each such column.
    """
    changed: set[int] = set()
    while True:
        # An earlier attempt may have written to a column.
        fresh = [each.copy() if each.flags.writeable else each for each in columns]
        recorder = Recorder(function, events, fresh)
        splines = SplineProducts(recorder, shape)
        try:
            result = splines.resolve(recorder.node_of(_call(recorder, fresh, changed)))
            recorder.check_replaced()
        except Exception as error:  # any code may run in there, and fail in any way
            recorder.refusal = recorder.refusal or UntraceableError(str(error))
        if recorder.refusal is None:
            return recorder, splines, result
        if recorder.changed_column is None or recorder.changed_column in changed:
            raise recorder.refusal from None
        changed.add(recorder.changed_column)


def _call(recorder: Recorder, columns: Sequence[Any], changed: set[int]) -> Any:
    """Call the recorder's function, with tracers for its parameters and the ``changed`` columns."""
    count = len(recorder.function.parameters)
    node = recorder.apply("lookup", np.arange(count))
    values = new_tracer(recorder, node, (count,))
    arguments = list(columns)
    for index in changed:
        arguments[index] = column_tracer(recorder, columns[index])
    with np.errstate(all="ignore"):
        return recorder.function(values, *arguments)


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
