"""A scale, a factor or a variance: a function of parameters alone, traced if possible."""

import math
from typing import Any

import numpy as np

from finitemc._trace.checks import Checks
from finitemc._trace.graph.monomial import Monomial, as_monomial
from finitemc._trace.recording.core import UntraceableError
from finitemc._trace.recording.external import forget_results
from finitemc._trace.recording.trace import Trace
from finitemc._trace.recording.validation import ValidationSample
from finitemc._trace.running.evaluators import CompiledEvaluator, NumpyEvaluator
from finitemc._trace.running.scalar import ScalarEvaluator
from finitemc._trace.user.arguments import PlainWeight
from finitemc._trace.user.differences import with_derivatives
from finitemc._trace.user.user_function import UserFunction
from finitemc._typing import Floats, Ints
from finitemc.description.parameters import nearby


class BinFunction:
    """This evaluates a function of parameters whose results have a fixed ``shape``.

    A function that cannot be traced runs in Python.
    """

    def __init__(self, function: UserFunction, shape: tuple[int, ...]) -> None:
        forget_results()
        self.parameters = function.parameters
        self.role = function.role
        self.shape = shape
        plain = PlainWeight(function, [], shape)
        entries = np.arange(math.prod(shape))
        self._evaluator: ScalarEvaluator | CompiledEvaluator | NumpyEvaluator
        #: The function as a constant times a product of its parameters, if it is one.
        self.monomial: Monomial | None = None
        validation = _validated(plain)
        if validation is None:
            self._evaluator = NumpyEvaluator(plain, entries, None)
            self.checks = Checks.of(function)
            self.exact_derivatives = False
            return
        trace = validation.trace
        if len(entries) == 1:
            self._evaluator = ScalarEvaluator(trace)
            if not trace.precomputed:
                self.monomial = as_monomial(
                    trace.program, trace.parameters, trace.constants
                )
        else:
            self._evaluator = _one_entry_per_bin(trace, entries)
        self.checks = Checks.of(function, trace, validation)
        self.exact_derivatives = trace.is_exact

    def rows(self, values: Floats, derivatives: bool) -> Floats:
        """Return the flat result, and on request a row for the derivative by each parameter."""
        rows = self._evaluator.weights(values, derivatives)
        if derivatives and np.isfinite(rows[0]).all() and not np.isfinite(rows).all():
            # A square root at zero has an infinite derivative, but a fit can only use a finite one.
            differences = with_derivatives(
                lambda x: self._evaluator.weights(x, False)[0], values, self.parameters
            )
            rows = np.where(np.isfinite(rows), rows, differences)
        return rows

    def compiled(self, entries: Ints | None = None) -> tuple[int, Any] | None:
        """Return a routine and its context for other kernels, or ``None`` if Python is needed.

        The routine gives bin i the entry ``entries[i]`` of the flat result, and its square.
        Without ``entries``, it gives just the function's one number.
        """
        evaluator = self._evaluator
        if isinstance(evaluator, ScalarEvaluator):
            return evaluator.compiled(squares=entries is not None)
        if entries is None or not isinstance(evaluator, CompiledEvaluator):
            return None
        return _one_entry_per_bin(evaluator.trace(), entries).compiled(None)


def _validated(plain: PlainWeight) -> ValidationSample | None:
    """Trace a function and check the trace, or return ``None`` if either fails."""
    function = plain.function
    if not function.can_run():  # it may lack something that is defined later
        return None
    try:
        validation = ValidationSample(plain)
        validation.check(function.start)
        validation.check(nearby(function.parameters))
        validation.check_far_and_wide()
    except UntraceableError:
        return None
    return validation


def _one_entry_per_bin(trace: Trace, entries: Ints) -> CompiledEvaluator:
    """Treat each entry of the result as an event that is alone in its bin."""
    return CompiledEvaluator(trace, entries, np.arange(len(entries) + 1))
