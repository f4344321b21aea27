"""The posterior density, for any sampler."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from finitemc._arguments import numbers
from finitemc._messages import nearest
from finitemc._trace.user.user_function import UserFunction
from finitemc.cost.constraints import warn_of_constraints
from finitemc.solver.problem import Problem


class LogPosterior:
    """ln L + ln prior as a picklable function of one array, the free parameters.

    The limits act as a box prior: outside them it returns −∞. It is not normalised.

    Parameters
    ----------
    cost
        A cost or sum of costs, or a Minuit object for its limits and fixed parameters.
    prior
        A function that returns ln prior. Its arguments are named after the parameters that
        it needs, or it takes one, the array of free parameters. The default is flat.

    Attributes
    ----------
    parameters
        The names of the free parameters, in the array's order.

    Examples
    --------
    >>> import finitemc as fm
    >>> cost = fm.PoissonBinnedNLL([0], {"mc": [2]})
    >>> posterior = fm.LogPosterior(cost, prior=lambda mc: -mc)
    >>> round(posterior([1.0]), 6), posterior([-1.0])
    (-3.0, -inf)
    """

    def __init__(self, cost: Any, prior: Callable[..., float] | None = None) -> None:
        problem = self._problem = Problem.starting(cost, {})
        self.parameters = problem.free_names
        self._low, self._high = problem.bounds[:, problem.free]
        self._prior = (
            None if prior is None else UserFunction(prior, "The prior", inputs=0)
        )
        if self._prior:
            self._prior.remember(None)
        names = list(self._prior.parameters) if self._prior else []
        unknown = [name for name in names if name not in problem.names]
        self._takes_array = len(names) == len(unknown) == 1
        if unknown and not self._takes_array:
            raise ValueError(
                f"The prior takes {unknown[0]!r}, which is no parameter. "
                f"{nearest(unknown[0], problem.names)}"
            )
        self._places = [problem.names.index(name) for name in names if not unknown]
        if prior is None:
            warn_of_constraints(problem.total, self.parameters)

    def __call__(self, values: ArrayLike) -> float:
        problem, free = self._problem, np.atleast_1d(numbers("values", values))
        if free.shape != self._low.shape:
            raise ValueError(
                f"Got the shape {free.shape} for the free parameters {self.parameters}. Pass "
                "one value for each, in that order."
            )
        if not ((self._low <= free) & (free <= self._high) & np.isfinite(free)).all():
            return -math.inf
        x = problem.values.copy()
        x[problem.free] = free
        total = 0.0
        if self._prior is not None:
            prior = np.asarray(
                self._prior([free] if self._takes_array else x[self._places])
            )
            if prior.size != 1:
                raise ValueError(
                    f"The prior returned {prior.size} values, not one. Name its arguments "
                    f"after the parameters {self.parameters}."
                )
            total = float(prior.item())
        if total != -math.inf:
            total -= problem.value(x) / 2
        if math.isnan(total):
            raise ValueError(
                f"The posterior is NaN at {problem.describe(x)}. Limit the parameters to where "
                "the cost and the prior are defined."
            )
        return total
