"""A weight function with its own copy of the events: traced if possible, and checked."""

import threading
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from finitemc._messages import warn
from finitemc._trace.checks import Checks
from finitemc._trace.recording.core import UntraceableError
from finitemc._trace.recording.trace import Trace
from finitemc._trace.recording.tracing import trace
from finitemc._trace.recording.validation import (
    ValidationSample,
    compare,
    validation_rows,
)
from finitemc._trace.running.evaluators import (
    CompiledEvaluator,
    NumpyEvaluator,
    WeightEvaluator,
)
from finitemc._trace.running.presummed import Presummed, presummed
from finitemc._trace.user.arguments import PlainWeight, with_safe_types
from finitemc._trace.user.attempts import attempt
from finitemc._trace.user.user_function import UserFunction
from finitemc._typing import Floats, Ints
from finitemc.binning.columns import widened
from finitemc.description.parameters import nearby

# If a weight's terms exceed the weight by more than this factor, presummed events lose too many
# digits, and the real events are summed.
_MOST_CANCELLATION = 300.0
# Presummed events are used only if they reproduce sumw2 within this relative difference.
_PRESUMMED_TOLERANCE = 1e-10
# A kernel is checked on this many events at a time, which caps the memory for their copy.
_EVENTS_PER_CHECK = 2**17

# These rough times, in seconds, only serve the estimate in the warning about NumPy.
_NUMPY_CALL_TIME = 2e-5
_NUMPY_SUM_TIME_PER_EVENT = 4e-9
_KERNEL_CALL_TIME = 1e-5
_KERNEL_TIME_PER_EVENT = 3e-9
_KERNEL_TIME_PER_DERIVATIVE = 1e-9

# A weight's events move between it and its last evaluator, which no other thread may see.
_lending = threading.RLock()


class EventWeight:
    """This makes a ``WeightEvaluator`` for any selection and order of the events.

    A row of the columns ``stored`` may represent several events, as given by ``counts``.
    """

    def __init__(
        self,
        function: UserFunction,
        stored: Sequence[NDArray[Any]],
        size: int,
        counts: Floats | None,
    ) -> None:
        function.remember(None)
        wide = PlainWeight(function, list(map(widened, stored)), (size,))
        plain = with_safe_types(wide, stored)
        weights = plain(function.start)  # the function's own errors come first
        if counts is not None:
            _check_counts(counts, weights)
        few = _validation_subset(plain)
        function.remember(few.arguments())
        self._size = size
        self._counts = counts
        self._start = function.start
        self._trace: Trace | None = None
        #: To save memory, the last evaluator has the only copy of its events, which are listed
        #: here with it. ``_trace`` then holds only the other events.
        self._lent: tuple[CompiledEvaluator, NDArray[Any]] | None = None
        try:
            traced, validation = _checked_trace(plain, few)
        except UntraceableError as error:
            warn(
                f"The weight {function.name!r} runs through NumPy, because {error}. {_slow_down(plain)} "
                "Code that needs only parameters may go into fm.external, and a curve for each "
                "event into fm.spline; the rest then compiles."
            )
            self._plain = plain.with_columns(plain.arguments(copies=True))
            self.checks = Checks.of(function)
        else:
            self.checks = Checks.of(function, traced, validation)
            if counts is not None:
                traced = traced.divided(np.where(counts > 0, counts, 1.0))
            self._trace = traced
        self.compiled = self._trace is not None

    def _others(self, order: NDArray[Any]) -> Ints:
        """List the events that are not in ``order``."""
        others = np.ones(self._size, bool)
        others[order] = False
        return np.flatnonzero(others)

    def _take_back(self) -> None:
        """Restore the full trace, with the events of the last evaluator."""
        if self._lent is None or self._trace is None:
            return
        evaluator, order = self._lent
        joined = evaluator.trace().joined(self._trace)
        joined_order = np.concatenate([order, self._others(order)])
        self._trace, self._lent = joined.take(np.argsort(joined_order)), None

    def patterns(self) -> Ints | None:
        """Give equal numbers to events that are quicker side by side, if there are any such."""
        with _lending:
            self._take_back()
            return None if self._trace is None else self._trace.patterns()

    def evaluator(self, order: NDArray[Any], offsets: Ints) -> WeightEvaluator:
        """Make an evaluator in which bin i holds the events ``order[offsets[i]:offsets[i + 1]]``."""
        counts = None if self._counts is None else self._counts[order]
        with _lending:
            self._take_back()
            if self._trace is None:
                return NumpyEvaluator(self._plain, order, counts)
            evaluator = CompiledEvaluator(self._trace, order, offsets, counts)
            fewer = presummed(self._trace, order, offsets, counts)
            if fewer is not None:
                evaluator.shortcut = self._shortcut(evaluator, fewer)
            others = self._trace.take(self._others(order))
            self._trace, self._lent = others, (evaluator, order)
        return evaluator

    def _shortcut(
        self, evaluator: CompiledEvaluator, fewer: Presummed
    ) -> CompiledEvaluator | None:
        """Make the evaluator of presummed events, if it agrees with that of the real ones."""
        order = np.arange(fewer.trace.size)
        shortcut = CompiledEvaluator(
            fewer.trace, order, fewer.offsets, fewer.multiplicity, _MOST_CANCELLATION
        )
        for values in (self._start, nearby(self.checks.parameters)):
            exact = evaluator.sums(values, False, evaluator.counts)
            found = shortcut.sums(values, False, shortcut.counts)
            if exact is None or found is None:
                return None
            if not np.allclose(
                found[0, 1], exact[0, 1], rtol=_PRESUMMED_TOLERANCE, atol=0
            ):
                return None
        return shortcut


def _check_counts(counts: Floats, weights: Floats) -> None:
    wrong = (counts == 0) & (np.abs(weights) > 0)
    if wrong.any():
        raise ValueError(
            f"Row {wrong.argmax()} stands for no MC event, yet has the weight {weights[wrong][0]:g}. Check counts."
        )


def _slow_down(plain: PlainWeight) -> str:
    """Time one call through NumPy, and tell the user how much slower than a kernel it is."""
    events = plain.shape[0]
    parameters = len(plain.function.parameters)
    begun = time.perf_counter()
    plain(plain.function.start)
    seconds = time.perf_counter() - begun
    seconds += _NUMPY_CALL_TIME + _NUMPY_SUM_TIME_PER_EVENT * events
    calls = 1 + 4 * parameters
    per_event = _KERNEL_TIME_PER_EVENT + _KERNEL_TIME_PER_DERIVATIVE * parameters
    ratio = seconds * calls / (_KERNEL_CALL_TIME + per_event * events)
    rounded = float(f"{ratio:.1g}")
    return (
        f"A call takes {1e3 * seconds:.2g} ms, and a numerical gradient {calls} calls, so "
        f"fits are about {rounded:,.0f} times slower."
    )


def _validation_subset(plain: PlainWeight) -> PlainWeight:
    """Give the function a copy of a few events, or of all if it fails on fewer."""
    columns = plain.arguments()
    rows = validation_rows(columns, plain.shape[0])
    few = plain.with_columns([each[rows] for each in columns], len(rows))
    if isinstance(attempt(few, plain.function.start), Exception):
        return plain.with_columns(plain.arguments(copies=True))
    return few


def _checked_trace(
    plain: PlainWeight, few: PlainWeight
) -> tuple[Trace, ValidationSample]:
    """Trace a weight, and check it at many points on a few events, and at two on all events."""
    function = plain.function
    traced = trace(function, plain.arguments(), plain.shape)
    validation = ValidationSample(few)
    validation.check_far_and_wide()
    points = function.start, nearby(function.parameters)
    found = np.empty((len(points), traced.size))
    for first in range(0, traced.size, _EVENTS_PER_CHECK):
        events = np.arange(first, min(first + _EVENTS_PER_CHECK, traced.size))
        evaluator = CompiledEvaluator(traced, events, np.array([0, len(events)]))
        for row, values in zip(found, points, strict=True):
            row[events] = evaluator.weights(values, False)[0]
    for row, values in zip(found, points, strict=True):
        compare(plain, values, row.view)
    return traced, validation
