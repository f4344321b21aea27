"""A cost with limits and fixed parameters, to be minimised again and again."""

import contextlib
import itertools
import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
from iminuit import Minuit

from finitemc._arguments import by_name, count
from finitemc._messages import nearest, warn
from finitemc._trace.user.differences import confined
from finitemc._typing import Bools, Floats
from finitemc.cost.hooks import total_of
from finitemc.debiasing.score_test import Debiased
from finitemc.description.parameters import describe
from finitemc.engine.terms import OutsideCost, Total
from finitemc.solver.minuit import handover
from finitemc.solver.minuit.handover import Objective, Setting
from finitemc.solver.minuit.migrad import Migrad
from finitemc.solver.newton.minimizer import Native
from finitemc.solver.newton.state import KINK, LOWEST, STATUS
from finitemc.solver.result import Effort, Engine, Minima, Minimum

#: In χ²: a fit that can be improved by more than this had not found the minimum.
LOWER_MINIMUM = 0.01
#: A result's own fit, one of the many behind it, and one that only explores.
FIT = Effort(1e-12, 1000, covariances=True)
REFIT = Effort(1e-7, 300)
ROUGH = Effort(1e-3, 12, confirm=False)


def require_minuit(minuit: Minuit) -> Minuit:
    """Return a Minuit object, if it is one."""
    if not isinstance(minuit, Minuit):
        raise TypeError(
            f"Expected a Minuit object, not a {type(minuit).__name__}. Pass fm.fit(cost)."
        )
    return minuit


class Problem:
    """It holds the cost as it is now, and never touches the Minuit object that it came from."""

    def __init__(
        self,
        objective: Objective,
        total: Total,
        setting: Setting,
        ncall: int | None = None,
    ) -> None:
        self.objective, self.total, self.ncall = objective, total, ncall
        self.names, self.values, self.errors, self.bounds, self.free = setting
        self.fitted = False
        #: If not ``None``, the unbiased equation's test of these stands in for the likelihood.
        self.debiased_for: Bools | None = None

    @classmethod
    def of(cls, minuit: Minuit, ncall: int | None = None) -> Self:
        """The problem of a Minuit object, at its values."""
        objective, setting = handover.read(require_minuit(minuit))
        setting.errors[~(setting.errors > 0) | (setting.errors == math.inf)] = 1.0
        total = total_of(objective.cost)
        if total.is_opaque:
            errordef = getattr(objective.cost, "errordef", minuit.errordef)
            term = OutsideCost(*objective[:3], errordef, objective.precision)
            total = Total.of_function(setting.names, term)
        problem = cls(
            objective, total, setting, None if ncall is None else count("ncall", ncall)
        )
        problem.fitted = minuit.fmin is not None
        return problem

    @classmethod
    def starting(cls, given: Any, start: Mapping[str, float]) -> Self:
        """The problem of a Minuit object or a cost, at other start values.

        Of a cost's parameters, those that have no effect are fixed.
        """
        problem = cls.of(given) if isinstance(given, Minuit) else cls._of_cost(given)
        for i, value in problem.point(start, may_be_fixed=True).items():
            problem.values[i] = value
            if not isinstance(given, Minuit):
                problem.errors[i] = 0.01 * abs(value) or problem.errors[i]
        return problem

    @classmethod
    def _of_cost(cls, cost: Any) -> Self:
        if not callable(cost):
            raise TypeError(
                f"Expected a cost or a Minuit object, not a {type(cost).__name__}."
            )
        total = total_of(cost)
        if not total.parameters:
            raise ValueError(
                "The cost has no parameters to fit. Call it to get its value."
            )
        values, errors, bounds, free = total.defaults
        setting = Setting(
            tuple(total.parameters), values.copy(), errors.copy(), bounds, free
        )
        return cls(Objective(cost), total, setting)

    def minuit(self) -> Minuit:
        """A Minuit object that has not run."""
        setting = Setting(self.names, self.values, self.errors, self.bounds, self.free)
        return handover.at_start(self.objective, setting)

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in self.__dict__.items() if k not in ("_engine", "frame")}

    def but(self, **changes: Any) -> Self:
        """The same with another ``total`` or ``bounds``, for instance."""
        other = object.__new__(type(self))
        other.__dict__ = self.__getstate__() | changes
        return other

    @property
    def free_names(self) -> tuple[str, ...]:
        """The parameters that are not fixed."""
        return tuple(itertools.compress(self.names, self.free.tolist()))

    def index(self, name: str, may_be_fixed: bool = False) -> int:
        """The place of a free parameter."""
        if not isinstance(name, str) or name not in self.names:
            raise ValueError(
                f"There is no parameter {name!r}. {nearest(str(name), self.names)}"
            )
        if not (may_be_fixed or self.free[self.names.index(name)]):
            raise ValueError(
                f"Parameter {name!r} is fixed. Release it with m.fixed[{name!r}] = False, "
                "and fit again."
                + " If only blind bins have it, fit fm.asimov(cost, values) for a sensitivity."
                * any(term.blind.any() for term, _ in self.total.channels)
            )
        return self.names.index(name)

    def point(
        self, values: Mapping[str, float], may_be_fixed: bool = False
    ) -> dict[int, float]:
        """Values of free parameters by place, checked against their limits."""
        point = {
            self.index(name, may_be_fixed): value
            for name, value in by_name("The values", values).items()
        }
        for i, value in point.items():
            if not (
                self.bounds[0, i] <= value <= self.bounds[1, i] and math.isfinite(value)
            ):
                raise ValueError(
                    f"{self.names[i]} = {value:g} is outside its limits ({self.bounds[0, i]:g}, "
                    f"{self.bounds[1, i]:g}). Choose a value within them, or widen them with "
                    "m.limits: nothing outside the limits is fitted."
                )
        return point

    def describe(self, x: Floats) -> str:
        """The free parameters' values, for a message."""
        return describe(self.free_names, x[self.free])

    def value(self, x: Floats) -> float:
        """The cost over its errordef."""
        return self.total.value(x.tobytes()) / self.total.errordef

    def at_limit(self, x: Floats, errors: Floats | None = None) -> Bools:
        """The free parameters that lie at one of their limits."""
        distance: Floats = np.minimum(x - self.bounds[0], self.bounds[1] - x)
        return self.free & (
            distance < 1e-2 * (self.errors if errors is None else errors)
        )

    @cached_property
    def _engine(self) -> Engine:
        if self.debiased_for is not None:
            return Debiased(self.total, self.debiased_for, self.bounds, self.errors)
        if self.total.outside_costs:
            return Migrad(self.total, self.errors, self.ncall)
        return Native(self.total)

    @cached_property
    def frame(self) -> Floats:
        """The limits, and each parameter's size as far as it can be told without a fit."""
        return np.array([*self.bounds, np.maximum(np.abs(self.values), self.errors)])

    def minimize_each(
        self, starts: Floats, free: Bools, effort: Effort = REFIT, varied: bool = False
    ) -> Minima:
        """Minimise from each row of ``starts``; see ``Engine``."""
        if self.ncall is not None:
            effort = effort._replace(most_steps=min(self.ncall, effort.most_steps))
        free = free.reshape(-1, len(self.names))
        # The unbiased equation needs the derivatives by the parameters that it tests.
        needed = (
            self.free if len(free) > 1 or self.debiased_for is not None else free[0]
        )
        with self.confining(needed):
            return self._engine(starts, free, self.frame, effort, varied)

    def holding(
        self, start: Floats, point: Mapping[int, float]
    ) -> tuple[Floats, Bools]:
        """The start and the free parameters, if those in ``point`` are held at their values."""
        x, free = start.copy(), self.free.copy()
        for i, value in point.items():
            x[..., i], free[i] = value, False
        return x, free

    def first_of(self, found: Minima) -> Minimum:
        """The first of several results."""
        outcome = found.outcomes[0].tolist()
        value = 2 * (outcome[LOWEST] + self.total.constant)
        return Minimum(found.x[0], value, outcome[STATUS] <= KINK)

    def minimize(
        self,
        start: Floats,
        point: Mapping[int, float] | None = None,
        effort: Effort = REFIT,
    ) -> Minimum:
        """Minimise from ``start``, with the parameters in ``point`` held at their values."""
        x, free = self.holding(start, point) if point else (start, self.free)
        return self.first_of(self.minimize_each(x[np.newaxis], free, effort))

    def minimize_twice(
        self, start: Floats, point: Mapping[int, float] | None = None
    ) -> Minimum:
        """The same, and also from the cost's own start values.

        A one-sided systematic has a minimum on each side.
        """
        found = self.minimize(start, point)
        settled = found.valid and (
            self.debiased_for is not None or self.total.is_linear
        )
        if self.total.channels and not settled:
            other = self.minimize(
                np.where(self.free, self.total.defaults[0], start), point
            )
            if other.valid and not (found.valid and found.value < other.value + 1e-4):
                return other
        return found

    def solve(self, start: Floats, point: Mapping[int, float] | None = None) -> Minimum:
        """A minimum that a result cannot do without."""
        if not (found := self.minimize_twice(start, point)).valid:
            raise RuntimeError(
                f"A fit failed, even when retried, near {self.describe(found.x)}. Limit the "
                "parameters to where the model is defined, or fix one that has no effect."
            )
        return found

    def confining(
        self, free: Bools | None = None
    ) -> contextlib.AbstractContextManager[Any]:
        """While this holds, differences keep within the limits, and skip what is not free."""
        if not self.total.numerical:
            return contextlib.nullcontext()
        free = self.free if free is None else free
        bounds = np.where(free, self.bounds, 0.0).T.tolist()
        return confined(dict(zip(self.names, bounds, strict=True)))

    def lowest(self, best: Minimum, rival: Minimum) -> Minimum:
        """The better of two fits, with a warning if it is the rival by much."""
        if rival.value < best.value - LOWER_MINIMUM and self.debiased_for is None:
            warn(
                f"Found a lower minimum, by {best.value - rival.value:.3g} in −2 ln L, at "
                f"{self.describe(rival.x)}. Results refer to it; fit again from there."
            )
        return rival if rival.value < best.value else best
