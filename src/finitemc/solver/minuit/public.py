"""Reading and making Minuit objects through public names alone, for any version of iminuit.

Minuit cannot be told a result. So a subclass reports the result, until one of Minuit's own
methods has run. ``minos`` and ``mncontour`` then begin with ``hesse``, as they do after any
change of the parameters.
"""

import dataclasses
import io
import math
import pickle
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from iminuit import Minuit

from finitemc._reports import Report, Table
from finitemc.cost.hooks import is_own_cost_or_sum
from finitemc.solver.minuit.display import SafeMinuit, covariance_matrix
from finitemc.solver.minuit.state import MinuitFunction, MinuitParameters, Verdict

# As in Minuit, a parameter is at its limit within this many errors.
_NEAR_LIMIT = 0.5


@dataclasses.dataclass(frozen=True, repr=False)
class ReportedMinimum(Report):
    """This takes the place of ``Minuit.fmin``, and has its main attributes."""

    fval: float
    edm: float
    nfcn: int
    algorithm: str
    time: float
    errordef: float
    reduced_chi2: float
    is_valid: bool
    has_covariance: bool
    has_accurate_covar: bool
    has_parameters_at_limit: bool
    has_reached_call_limit: bool = False

    def _parts(self) -> Sequence[str | Table]:
        title = "Valid Minimum" if self.is_valid else "INVALID Minimum"
        accuracy = "accurate" if self.has_accurate_covar else "NOT accurate"
        row = [self.algorithm, f"{self.fval:.6g}", f"{self.edm:.3g}", accuracy]
        return [Table([title, "FCN", "EDM", "Covariance"], [row])]


class ReportingMinuit(SafeMinuit):
    """A Minuit object that remembers its function, and can report a minimum found elsewhere."""

    # Minuit's copies and pickles keep only slots.
    __slots__ = ("_minimum", "_reported_covariance", "_start", "function")

    def __init__(self, function: MinuitFunction, parameters: MinuitParameters) -> None:
        self.function = function
        #: The values and errors to which `reset` returns, once a minimum is reported.
        self._start: MinuitParameters | None = None
        self._minimum: ReportedMinimum | None = None
        self._reported_covariance: Any = None
        values = [parameters.values] if function.takes_array else parameters.values
        super().__init__(
            function.cost, *values, grad=function.gradient, name=parameters.names
        )

    def report(
        self, parameters: MinuitParameters, verdict: Verdict, start: MinuitParameters
    ) -> None:
        """Report a minimum at the present values, which are those of ``parameters``."""
        margins = np.abs(parameters.bounds - parameters.values).min(axis=0)
        at_limit = parameters.free & (margins < _NEAR_LIMIT * parameters.errors)
        is_chi2 = self.errordef == 1 and 0 < self.ndof < math.inf
        self._start = start
        self._minimum = ReportedMinimum(
            fval=verdict.value,
            edm=verdict.edm,
            nfcn=verdict.calls,
            algorithm=verdict.algorithm,
            time=verdict.seconds,
            errordef=self.errordef,
            reduced_chi2=verdict.value / self.ndof if is_chi2 else math.nan,
            is_valid=bool(verdict.valid),
            has_covariance=verdict.covariance is not None,
            has_accurate_covar=verdict.covariance is not None and verdict.accurate,
            has_parameters_at_limit=bool(at_limit.any()),
        )
        if verdict.covariance is not None:
            matrix = covariance_matrix(self.parameters, verdict.covariance)
            self._reported_covariance = matrix

    @property
    def fmin(self) -> Any:
        """The facts about the last minimum, or ``None`` before a fit."""
        return super().fmin or self._minimum

    @property
    def fval(self) -> float | None:
        """The cost at the last minimum, or ``None`` before a fit."""
        return self.fmin.fval if self.fmin else None

    @property
    def valid(self) -> bool:
        """True if the last fit found a minimum."""
        return bool(self.fmin and self.fmin.is_valid)

    @property
    def accurate(self) -> bool:
        """True if the covariance is accurate."""
        return bool(self.fmin and self.fmin.has_accurate_covar)

    @property
    def covariance(self) -> Any:
        """The covariance of all parameters, or ``None`` if there is none."""
        if super().fmin or self._minimum is None or self._reported_covariance is None:
            return super().covariance
        return self._reported_covariance * (self.errordef / self._minimum.errordef)

    def reset(self) -> Self:
        """Forget the minimum, and return to the start values."""
        super().reset()
        self._minimum = self._reported_covariance = None
        if self._start is not None:
            self.values[:] = self._start.values
            self.errors[:] = self._start.errors
            self._start = None
        return self


def read(minuit: Minuit) -> tuple[MinuitFunction, MinuitParameters]:
    """Return the function of a Minuit object, and a copy of its parameters."""
    function = _function_of(minuit)._replace(
        errordef=minuit.errordef,
        precision=minuit.precision,
        strategy=minuit.strategy.strategy,
        tol=minuit.tol,
    )
    parameters = MinuitParameters(
        minuit.parameters,
        np.array(minuit.values),
        np.array(minuit.errors),
        np.array(minuit.limits).T.copy(),
        ~np.array(minuit.fixed),
    )
    return function, parameters


def at_start(function: MinuitFunction, parameters: MinuitParameters) -> ReportingMinuit:
    """Make a Minuit object that has not run yet."""
    minuit = ReportingMinuit(function, parameters)
    if function.errordef:
        minuit.precision = function.precision
        if function.errordef != minuit.errordef:  # Minuit warns even of an equal one
            minuit.errordef = function.errordef
    minuit.strategy = function.strategy
    minuit.tol = function.tol
    minuit.limits = parameters.bounds.T.tolist()
    minuit.values[:] = parameters.values
    minuit.errors[:] = parameters.errors
    minuit.fixed = (~parameters.free).tolist()
    return minuit


def at_minimum(
    function: MinuitFunction,
    parameters: MinuitParameters,
    verdict: Verdict,
    start: MinuitParameters,
) -> Minuit:
    """Make a Minuit object that reports a minimum at the values of ``parameters``."""
    minuit = at_start(function, parameters)
    minuit.report(parameters, verdict, start)
    return minuit


def _function_of(minuit: Minuit) -> MinuitFunction:
    """Find one of finitemc's costs in a Minuit object, or else call whatever it has through it."""
    if isinstance(minuit, ReportingMinuit):
        return minuit.function
    finder = _CostFinder(io.BytesIO())
    finder.dump(minuit.fcn)
    if finder.cost is None:
        return MinuitFunction(_ThroughMinuit(minuit.fcn), False, takes_array=True)
    return MinuitFunction(finder.cost)


class _CostFinder(pickle.Pickler):
    """Minuit does not hand out its cost, but shows it to a pickler."""

    cost: Any = None
    _parts_seen = 0

    def persistent_id(self, part: Any) -> int | None:
        """Return a number for a part that need not be pickled, and ``None`` to look into it."""
        self._parts_seen += 1
        if is_own_cost_or_sum(part):
            self.cost = part
        # The first part is Minuit's own wrapper. A user's function may not be picklable.
        return 0 if callable(part) and self._parts_seen > 1 else None


@dataclasses.dataclass(frozen=True)
class _ThroughMinuit:
    """A function of one array, which calls the cost inside Minuit's ``fcn``."""

    fcn: Any

    def __call__(self, values: Any) -> Any:
        return self.fcn(values)
