"""The posterior density, for any sampler."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from finitemc._arguments import numbers
from finitemc._messages import nearest
from finitemc._trace.user.user_function import UserFunction
from finitemc._typing import Floats
from finitemc.cost.constraints import warn_of_constraints
from finitemc.solver.problem import Problem


class LogPosterior:
    """ln L + ln prior as a picklable function of one array, the free parameters.

    Outside the parameters' bounds the prior is zero, so the function returns −∞. The
    posterior is not normalised.

    Parameters
    ----------
    cost
        A cost or sum of costs, or a Minuit object for its bounds and fixed parameters.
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
        problem = Problem.starting(cost, {})
        self._problem = problem
        self.parameters = problem.free_names
        self._low, self._high = problem.bounds[:, problem.free]
        self._prior: UserFunction | None = None
        #: The indices of the prior's arguments, or ``None`` if it takes the array.
        self._prior_indices: list[int] | None = None
        if prior is None:
            warn_of_constraints(problem.total, self.parameters)
        else:
            self._prior = UserFunction(prior, "The prior", inputs=0)
            self._prior.remember(None)
            self._prior_indices = _argument_indices(self._prior, problem)

    def __call__(self, values: ArrayLike) -> float:
        problem = self._problem
        free = np.atleast_1d(numbers("values", values))
        if free.shape != self._low.shape:
            raise ValueError(
                f"Got the shape {free.shape} for the free parameters {self.parameters}. Pass "
                "one value for each, in that order."
            )
        if not ((self._low <= free) & (free <= self._high) & np.isfinite(free)).all():
            return -math.inf
        x = problem.values.copy()
        x[problem.free] = free
        total = self._log_prior(x, free)
        if total != -math.inf:
            total -= problem.value(x) / 2
        if math.isnan(total):
            raise ValueError(
                f"The posterior is NaN at {problem.point_text(x)}. Limit the parameters to where "
                "the cost and the prior are defined."
            )
        return total

    def _log_prior(self, x: Floats, free: Floats) -> float:
        """Evaluate the user's prior, given the values of all parameters and of the free ones."""
        if self._prior is None:
            return 0.0
        arguments = [free] if self._prior_indices is None else x[self._prior_indices]
        result = np.asarray(self._prior(arguments))
        if result.size != 1:
            raise ValueError(
                f"The prior returned {result.size} values, not one. Name its arguments "
                f"after the parameters {self.parameters}."
            )
        return float(result.item())


def _argument_indices(prior: UserFunction, problem: Problem) -> list[int] | None:
    """Find the parameters that a prior names, or return ``None`` if it takes the array."""
    names = list(prior.parameters)
    unknown = [name for name in names if name not in problem.names]
    if not unknown:
        return [problem.names.index(name) for name in names]
    if len(names) == 1:
        return None
    raise ValueError(
        f"The prior takes {unknown[0]!r}, which is no parameter. "
        f"{nearest(unknown[0], problem.names)}"
    )
