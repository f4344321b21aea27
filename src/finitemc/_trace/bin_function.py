"""A scale, a factor or a variance: a function of parameters alone, traced if possible."""

import contextlib
import math
from typing import Any

import numpy as np

from finitemc._trace.checks import Checks
from finitemc._trace.recording.external import forget_results
from finitemc._trace.recording.tracers import UntraceableError
from finitemc._trace.recording.validation import ValidationSample
from finitemc._trace.running.evaluators import CompiledEvaluator, NumpyEvaluator
from finitemc._trace.running.scalar import Scalar
from finitemc._trace.user.arguments import PlainWeight
from finitemc._trace.user.differences import with_derivatives
from finitemc._trace.user.user_function import UserFunction
from finitemc._typing import Floats, Ints
from finitemc.description.parameters import nearby


class BinFunction:
    """Its results have the ``shape`` of the first. One that cannot be traced runs in Python."""

    def __init__(self, function: UserFunction, shape: tuple[int, ...]) -> None:
        forget_results()
        self.parameters, self.role, self.shape = (
            function.parameters,
            function.role,
            shape,
        )
        plain, every = PlainWeight(function, [], shape), np.arange(math.prod(shape))
        self._runner: Scalar | CompiledEvaluator | NumpyEvaluator = NumpyEvaluator(
            plain, every, None
        )
        self.checks, self.exact_derivatives = Checks.of(function), False
        with contextlib.suppress(UntraceableError):
            if not function.can_run():
                return  # it may lack something that comes later
            validation = ValidationSample(plain)
            validation.check(function.start)
            validation.check(nearby(function.parameters))
            validation.check_far_and_wide()
            trace = validation.trace
            self._runner = (
                Scalar(trace)
                if len(every) == 1
                else CompiledEvaluator(trace, every, np.arange(len(every) + 1))
            )
            self.checks, self.exact_derivatives = (
                Checks.of(function, trace, validation),
                trace.is_exact,
            )

    def rows(self, values: Floats, derivatives: bool) -> Floats:
        """The flat result, and on request a row for the derivative by each parameter."""
        rows = self._runner.weights(values, derivatives)
        if derivatives and np.isfinite(rows[0]).all() and not np.isfinite(rows).all():
            # As for a root at zero, where a fit can use a steep slope, but no infinite one.
            steep = with_derivatives(
                lambda x: self._runner.weights(x, False)[0], values, self.parameters
            )
            rows = np.where(np.isfinite(rows), rows, steep)
        return rows

    def compiled(self, entries: Ints | None = None) -> tuple[int, Any] | None:
        """As for a ``Source`` with one of these entries in each bin; or with none, for the bare number."""
        runner = self._runner
        if isinstance(runner, Scalar):
            return runner.compiled(squares=entries is not None)
        if entries is None or not isinstance(runner, CompiledEvaluator):
            return None
        return CompiledEvaluator(
            runner.trace(), entries, np.arange(len(entries) + 1)
        ).compiled(None)
