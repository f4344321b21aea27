"""A Minuit object's problem, to be solved again and again without touching that object."""

import contextlib
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from iminuit import Minuit

from finitemc._messages import nearest, warn
from finitemc._typing import Bools, Floats
from finitemc.cost.hooks import NamedCost, Objective, objective_of
from finitemc.inference.descent import descend, measure_curvature, variances
from finitemc.model.parameters import describe

#: In χ²: a fit that can be improved by more than this had not found the minimum.
LOWER_MINIMUM = 0.01
_TOLERANCE = 0.01


class Minimum(NamedTuple):
    """The result of one minimisation."""

    x: Floats
    #: The cost over its errordef, so that differences are −2Δln L.
    value: float
    valid: bool
    #: Second derivatives of the cost, as far as they were learnt.
    curvature: Floats | None = None


def require_minuit(minuit: Minuit) -> Minuit:
    """Return a Minuit object, if it is one."""
    if not isinstance(minuit, Minuit):
        raise TypeError(
            f"Expected a Minuit object, not a {type(minuit).__name__}. Pass fm.fit(cost)."
        )
    return minuit


@contextlib.contextmanager
def _silenced(minuit: Minuit) -> Iterator[None]:
    """Keep Minuit from printing about fits whose failure is reported anyway."""
    level, minuit.print_level = minuit.print_level, minuit.print_level or -1
    try:
        yield
    finally:
        # The level is global, so −1 may be another thread's doing.
        minuit.print_level = max(level, 0)


class Problem:
    """A cost with the limits, fixed parameters and errors of a Minuit object."""

    def __init__(
        self,
        minuit: Minuit,
        ncall: int | None = None,
        values: Mapping[str, float] | None = None,
    ) -> None:
        self.objective = objective_of(require_minuit(minuit))
        self.names: tuple[str, ...] = minuit.parameters
        self.values, self.errors = np.array(minuit.values), np.array(minuit.errors)
        self.box = np.array(list(zip(*minuit.limits, strict=True)), np.float64)
        self.free: Bools = ~np.array(minuit.fixed, bool)
        self.errordef: float = getattr(self.cost, "errordef", minuit.errordef)
        self.ncall = ncall
        self._precision = minuit.precision
        self._fitted = minuit.fmin is not None
        self._quick = isinstance(self.cost, NamedCost) and self.cost.has_grad
        self.errors[~(self.errors > 0)] = 1.0
        for i, value in self.point(values or {}, may_be_fixed=True).items():
            self.values[i] = value
        self.curvature = self.curvature_at(self.values)

    @property
    def cost(self) -> Any:
        """The function to minimise."""
        return self.objective.cost

    @property
    def free_names(self) -> tuple[str, ...]:
        """The parameters that are not fixed."""
        return tuple(itertools.compress(self.names, self.free))

    def with_cost(self, cost: NamedCost) -> Self:
        """The same problem for a like cost, such as a toy."""
        other = object.__new__(type(self))
        other.__dict__ = self.__dict__.copy()
        other.objective = Objective(cost, None, False)
        other.errordef *= cost.errordef / self.cost.errordef
        return other

    def index(self, name: str, may_be_fixed: bool = False) -> int:
        """The place of a free parameter."""
        if name not in self.names:
            raise ValueError(
                f"There is no parameter {name!r}. {nearest(str(name), self.names)}"
            )
        if not (may_be_fixed or self.free[self.names.index(name)]):
            raise ValueError(
                f"Parameter {name!r} is fixed. Release it with m.fixed[{name!r}] = False, "
                "and fit again."
            )
        return self.names.index(name)

    def point(
        self, values: Mapping[str, float], may_be_fixed: bool = False
    ) -> dict[int, float]:
        """Values of free parameters by place, checked against their limits."""
        point = {
            self.index(name, may_be_fixed): float(value)
            for name, value in values.items()
        }
        for i, value in point.items():
            if not (self.box[0, i] <= value <= self.box[1, i] and math.isfinite(value)):
                raise ValueError(
                    f"{self.names[i]} = {value:g} is outside its limits ({self.box[0, i]:g}, "
                    f"{self.box[1, i]:g}). Choose a value within them, or widen them."
                )
        return point

    def describe(self, x: Floats) -> str:
        """The free parameters' values, for a message."""
        return describe(self.free_names, x[self.free])

    def value(self, x: Floats) -> float:
        """The cost over its errordef."""
        cost, _, takes_array = self.objective
        return (
            float(cost(x.copy()) if takes_array else cost(*x.tolist())) / self.errordef
        )

    def at_limit(self, x: Floats) -> Bools:
        """The free parameters that lie at one of their limits."""
        distance: Floats = np.minimum(x - self.box[0], self.box[1] - x)
        return self.free & (distance < 1e-2 * self.errors)

    def curvature_at(self, x: Floats) -> Floats:
        """Second derivatives to start a descent with."""
        if self._quick:
            measured = measure_curvature(self.cost, x, self.errors, self.box, self.free)
            if variances(measured, self.free, self.errordef) is not None:
                return measured
        return np.diag(2 * self.errordef / self.errors**2)

    def best_fit(self) -> Minimum:
        """The Minuit object's minimum, polished. Warns if there is a lower one."""
        if not self._fitted:
            raise ValueError(
                "This Minuit object has not been fitted. Call m.migrad() first."
            )
        given = Minimum(self.values, self.value(self.values), True)
        found = self.minimize(self.values)
        if not math.isfinite(given.value):
            raise ValueError(
                f"The cost is {given.value} at {self.describe(given.x)}. Fit again."
            )
        return self.lowest(given, found)

    def lowest(self, best: Minimum, rival: Minimum) -> Minimum:
        """The better of two fits, with a warning if it is the rival by much."""
        if rival.value < best.value - LOWER_MINIMUM:
            warn(
                f"Found a lower minimum, by {best.value - rival.value:.3g} in −2 ln L, at "
                f"{self.describe(rival.x)}. Results refer to it; fit again from there."
            )
        return rival if rival.value < best.value else best

    def minimize(
        self,
        start: Floats,
        point: Mapping[int, float] | None = None,
        curvature: Floats | None = None,
    ) -> Minimum:
        """Minimise from ``start``, with the parameters in ``point`` held at their values."""
        x, free = np.minimum(np.maximum(start, self.box[0]), self.box[1]), self.free
        if point:
            free = free.copy()
            for i, value in point.items():
                x[i], free[i] = value, False
        try:
            if not np.count_nonzero(free):
                value = self.value(x)
                return Minimum(x, value, not math.isnan(value))
            if self._quick and (found := self._descend(x, free, curvature)):
                return found
            return self._migrad(x, free)
        except (ValueError, ArithmeticError):  # the model is undefined on the way
            return Minimum(x, math.nan, False)

    def solve(self, start: Floats, point: Mapping[int, float] | None = None) -> Minimum:
        """A minimum that a result cannot do without."""
        found = self.minimize(start, point)
        if isinstance(self.cost, NamedCost):
            # A one-sided systematic has a minimum on each side, so also try from its centre.
            nominal = np.where(self.free, list(self.cost.start.values()), start)
            other = self.minimize(nominal, point)
            if other.valid and not (found.valid and found.value < other.value + 1e-4):
                found = other
        if not found.valid:
            raise RuntimeError(
                f"A fit failed, even when retried, near {self.describe(found.x)}. Limit the "
                "parameters to where the model is defined, or fix one that has no effect."
            )
        return found

    def _descend(
        self, x: Floats, free: Bools, curvature: Floats | None
    ) -> Minimum | None:
        curvature = (self.curvature if curvature is None else curvature).copy()
        try:
            found = descend(
                self.cost, self.errordef, x, curvature, self.box, free, self.ncall
            )
        except (ValueError, ArithmeticError):
            return None
        return found and Minimum(found[0], found[1] / self.errordef, True, curvature)

    def _migrad(self, x: Floats, free: Bools) -> Minimum:
        """Migrad; then on from where it stopped; then with care from the best fit."""
        minuit, stalls = self.minuit(x, free), []
        for attempt in range(3):
            if attempt == 2:
                minuit = self.minuit(np.where(free, self.values, x), free)
                minuit.strategy, minuit.tol = 2, None
            with _silenced(minuit):
                minuit.migrad(self.ncall, iterate=2)
            if minuit.valid and math.isfinite(minuit.fval):
                return Minimum(
                    np.array(minuit.values), minuit.fval / self.errordef, True
                )
            stalled = not minuit.fmin.has_reached_call_limit
            stalls.append(
                Minimum(np.array(minuit.values), minuit.fval / self.errordef, stalled)
            )
        # An empty bin that is driven to zero makes a kink, where Migrad cannot tell that it
        # has arrived. Two paths that end equally low can.
        first, second = stalls[1:]
        agree = (
            first.valid
            and second.valid
            and abs(first.value - second.value) < LOWER_MINIMUM
        )
        return min(first, second, key=lambda each: each.value)._replace(valid=agree)

    def minuit(self, x: Floats, free: Bools) -> Minuit:
        """A new Minuit object at ``x``."""
        # Minuit's transformation is flat at a limit, where it would stay.
        margin = np.minimum(0.05 * self.errors, 0.05 * (self.box[1] - self.box[0]))
        x = np.where(free, np.clip(x, self.box[0] + margin, self.box[1] - margin), x)
        cost, gradient, takes_array = self.objective
        if gradient is None and not self._quick:
            gradient = False
        minuit = Minuit(
            cost, *([x] if takes_array else x), grad=gradient, name=self.names
        )
        if minuit.errordef != self.errordef:
            minuit.errordef = self.errordef
        minuit.precision = self._precision
        minuit.limits = self.box.T
        minuit.values, minuit.errors, minuit.fixed = x, self.errors, ~free
        minuit.tol = _TOLERANCE
        return minuit

    def errors_at(self, minimum: Minimum) -> Floats | None:
        """Parabolic errors, or ``None`` if it is no minimum. At a limit they may be NaN."""
        x = minimum.x
        if not self._quick:
            minuit = self.minuit(x, self.free).hesse()
            return np.array(minuit.errors) * self.free if minuit.accurate else None
        curvature = measure_curvature(self.cost, x, self.errors, self.box, self.free)
        found = variances(curvature, self.free, self.errordef)
        if found is None:
            at_limit = self.at_limit(x)
            found = variances(curvature, self.free & ~at_limit, self.errordef)
            if found is None:
                return None
            found[at_limit] = math.nan
        return np.sqrt(found)
