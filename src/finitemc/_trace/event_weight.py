"""A weight function with its own copy of the events: traced if possible, and checked."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from finitemc._messages import warn
from finitemc._trace.checks import Checks
from finitemc._trace.recording.trace import Trace
from finitemc._trace.recording.tracers import UntraceableError
from finitemc._trace.recording.tracing import trace
from finitemc._trace.recording.validation import ValidationSample, check, few_rows
from finitemc._trace.running.evaluators import (
    CompiledEvaluator,
    NumpyEvaluator,
    WeightEvaluator,
)
from finitemc._trace.running.presummed import presummed
from finitemc._trace.user.arguments import PlainWeight, typed
from finitemc._trace.user.user_function import UserFunction
from finitemc._typing import Floats, Ints
from finitemc.binning.columns import widened
from finitemc.description.parameters import nearby

# Where a weight's terms are larger than itself by more than this, the real events are visited.
_MOST_CANCELLATION = 300.0
_EVENTS_PER_CHECK = 2**17


class EventWeight:
    """It makes a ``WeightEvaluator`` for any order of the events. A row may stand for ``counts`` events."""

    def __init__(
        self,
        function: UserFunction,
        stored: Sequence[NDArray[Any]],
        size: int,
        counts: Floats | None,
    ) -> None:
        function.remember(None)
        plain = typed(
            PlainWeight(function, list(map(widened, stored)), (size,)), stored
        )
        weights = plain(function.start)  # its own errors come first
        if (
            counts is not None
            and (wrong := (counts == 0) & (np.abs(weights) > 0)).any()
        ):
            raise ValueError(
                f"Row {wrong.argmax()} stands for no MC event, yet has the weight {weights[wrong][0]:g}. Check counts."
            )
        few = _few_of(plain)
        function.remember(few.arguments())
        self._size, self._counts, self._start = size, counts, function.start
        self._trace: Trace | None = None
        #: The last weigher, and the events that it has. ``_trace`` then has the others.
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
            self._trace = (
                traced
                if counts is None
                else traced.divided(np.where(counts > 0, counts, 1.0))
            )
            self.checks = Checks.of(function, traced, validation)
        self.compiled = self._trace is not None

    def _others(self, order: NDArray[Any]) -> Ints:
        others = np.ones(self._size, bool)
        others[order] = False
        return np.flatnonzero(others)

    def _take_back(self) -> None:
        if self._lent and self._trace:
            evaluator, order = self._lent
            places = np.argsort(np.concatenate([order, self._others(order)]))
            self._trace, self._lent = (
                evaluator.trace().joined(self._trace).take(places),
                None,
            )

    def patterns(self) -> Ints | None:
        """If it helps to keep some events of a bin together, a number that those share."""
        self._take_back()
        return self._trace and self._trace.patterns()

    def evaluator(self, order: NDArray[Any], offsets: Ints) -> WeightEvaluator:
        """For the events ``order``, of which bin i holds ``offsets[i]:offsets[i + 1]``."""
        counts = None if self._counts is None else self._counts[order]
        self._take_back()
        if self._trace is None:
            return NumpyEvaluator(self._plain, order, counts)
        evaluator = CompiledEvaluator(self._trace, order, offsets, counts)
        if fewer := presummed(self._trace, order, offsets, counts):
            every = np.arange(fewer.trace.size)
            shortcut = CompiledEvaluator(
                fewer.trace,
                every,
                fewer.offsets,
                fewer.multiplicity,
                _MOST_CANCELLATION,
            )
            if all(
                _agree(evaluator, shortcut, x)
                for x in (self._start, nearby(self.checks.parameters))
            ):
                evaluator.shortcut = shortcut
        # Keeping what the weigher has would double the memory.
        self._trace, self._lent = (
            self._trace.take(self._others(order)),
            (evaluator, order),
        )
        return evaluator


def _agree(first: CompiledEvaluator, second: CompiledEvaluator, values: Floats) -> bool:
    exact, found = (each.sums(values, False, each.counts) for each in (first, second))
    return (
        exact is not None
        and found is not None
        and np.allclose(found[0, 1], exact[0, 1], 1e-10, 0)
    )


def _slow_down(plain: PlainWeight) -> str:
    """Measured for NumPy; a compiled gradient takes about 3 ns an event, and 1 ns for each parameter."""
    begun, count = time.perf_counter(), len(plain.function.parameters)
    plain(plain.function.start)
    seconds = time.perf_counter() - begun + 2e-5 + 4e-9 * plain.shape[0]
    ratio = seconds * (1 + 4 * count) / (1e-5 + 1e-9 * (3 + count) * plain.shape[0])
    return (
        f"A call takes {1e3 * seconds:.2g} ms, and a numerical gradient {1 + 4 * count} calls, so "
        f"fits are about {float(f'{ratio:.1g}'):,.0f} times slower."
    )


def _few_of(plain: PlainWeight) -> PlainWeight:
    """The same on a copy of a few events; or of all, if the function insists on them."""
    columns = plain.arguments()
    rows = few_rows(columns, plain.shape[0])
    few = plain.with_columns([each[rows] for each in columns], len(rows))
    try:
        few(plain.function.start)
    except Exception:
        return plain.with_columns(plain.arguments(copies=True))
    return few


def _checked_trace(
    plain: PlainWeight, few: PlainWeight
) -> tuple[Trace, ValidationSample]:
    function = plain.function
    traced = trace(function, plain.arguments(), plain.shape)
    validation = ValidationSample(few)
    validation.check_far_and_wide()
    points, found = (
        (function.start, nearby(function.parameters)),
        np.empty((2, traced.size)),
    )
    for first in range(0, traced.size, _EVENTS_PER_CHECK):
        events = np.arange(first, min(first + _EVENTS_PER_CHECK, traced.size))
        evaluator = CompiledEvaluator(traced, events, np.array([0, len(events)]))
        for row, values in zip(found, points, strict=True):
            row[events] = evaluator.weights(values, False)[0]
    for row, values in zip(found, points, strict=True):
        check(plain, values, row.view)
    return traced, validation
