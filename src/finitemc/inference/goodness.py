"""Does the model describe the data?"""

import math
from concurrent.futures import Executor
from typing import Any

import numpy as np
from iminuit import Minuit

from finitemc._messages import warn
from finitemc._typing import Floats
from finitemc.binning.moments import effective_counts
from finitemc.cost.base import BinnedCost
from finitemc.cost.constraints import covariance_of
from finitemc.cost.hooks import Constant, NormalConstraint, placed_terms
from finitemc.cost.lite import DembinskiAbdelmottelebChi2
from finitemc.inference.calibration import Calibration
from finitemc.inference.estimates import Estimate, chi2_tail
from finitemc.inference.fit import binned_terms
from finitemc.inference.problem import Problem

_TOYS = 1000
# A bin with n events adds 1/(6n) too much to a deviance. In all, that may shift it by this
# many of its standard deviations.
_TOLERATED_SHIFT = 0.05
_LEAST_EVENTS = 5.0


class Goodness(Estimate):
    """A p-value with its ``error``.

    Attributes
    ----------
    statistic
        The χ²-like distance between the data and the best fit.
    ndof
        Bins and constraints, less free parameters.
    toys
        How many toys stand behind the p-value; 0 if it comes from the χ² distribution.
    """

    statistic: float
    ndof: int
    toys: int

    @property
    def pvalue(self) -> float:
        """The p-value as a plain float."""
        return float(self)


def goodness_of_fit(
    m: Minuit,
    *,
    toys: int | None = None,
    seed: int | None = None,
    resample_mc: bool = True,
    executor: Executor | None = None,
) -> Goodness:
    """The probability of a fit at least as bad as this one, if the model is right.

    The statistic is the cost less its value for a perfect model, in units of χ². The gamma
    family and L_G have no such value. For them it is `DembinskiAbdelmottelebChi2` at their
    best fit.

    Parameters
    ----------
    m
        A fitted Minuit object over finitemc's costs and Gaussian constraints.
    toys
        The default takes the χ² distribution where it holds, and 1,000 toys elsewhere: for
        L_Eff and its kin, for few data or MC events in a bin, for MC noise that the cost
        ignores, and with a parameter at its limit. 0 insists on the χ² distribution.
    seed, resample_mc, executor
        As for `profile`.

    Examples
    --------
    >>> import finitemc as fm
    >>> m = fm.fit(fm.ConwayChi2([110, 185, 330], {"mc": [100, 200, 300]}))
    >>> result = fm.goodness_of_fit(m)
    >>> round(result, 2), result.ndof, result.toys
    (0.38, 2, 0)
    """
    problem = Problem(m)
    best = problem.best_fit().x
    distance, count = _distance(problem, best)
    ndof = count - int(problem.free.sum())
    if ndof < 1:
        raise ValueError(
            f"With {count} bins and constraints for {problem.free.sum()} free parameters, "
            "nothing is left to test. Use more bins, or fix a parameter."
        )
    obstacle = _obstacle(problem, best, ndof, resample_mc)
    if toys is None:
        toys = _TOYS if obstacle else 0
    if toys:
        calibration = Calibration(problem, toys, seed, resample_mc)
        distribution = calibration.run([(best, _refitted_distance)], executor)[0]
        found, toys = distribution.pvalue(distance), len(distribution.values)
        result = Goodness(found, found.error)
    else:
        if obstacle:
            warn(f"The χ² distribution may not hold, because {obstacle}. Use toys.")
        result = Goodness(chi2_tail(distance, ndof))
    result.statistic, result.ndof, result.toys = distance, ndof, toys
    return result


def _distance(problem: Problem, x: Floats) -> tuple[float, int]:
    """The statistic, and the number of measurements in it."""
    total, count = 0.0, 0
    for term, places in placed_terms(problem.cost):
        if isinstance(term, BinnedCost):
            term = term if term._saturates else term._as(DembinskiAbdelmottelebChi2)
            total += (term(x[places]) - term._constant()) / term.errordef
            count += term.ndata
        elif isinstance(term, NormalConstraint):
            # The constraint of a fixed parameter measures nothing.
            fixed = ~problem.free[places]
            offsets, covariance = (
                (x[places] - term.value)[fixed],
                covariance_of(term)[fixed][:, fixed],
            )
            total += term(*x[places]) - offsets @ np.linalg.solve(covariance, offsets)
            count += int(np.count_nonzero(~fixed))
        elif not isinstance(term, Constant):
            raise TypeError(
                f"Cannot test the fit of a {type(term).__name__}, only of finitemc's costs "
                "and NormalConstraint."
            )
    return float(total), count


def _refitted_distance(problem: Problem, start: Floats) -> float:
    found = problem.minimize(start)
    return _distance(problem, found.x)[0] if found.valid else math.nan


def _obstacle(problem: Problem, x: Floats, ndof: int, noisy_mc: bool) -> str:
    """Why the χ² distribution cannot be trusted, or nothing."""
    tolerated = _TOLERATED_SHIFT * math.sqrt(2 * ndof)
    from_counts = from_ignored_mc = 0.0
    for term, places in binned_terms(problem.cost):
        if not term._saturates:
            return f"{type(term).__name__} is not χ²-distributed"
        sumw, sumw2 = term._fitted(x[places])
        events: Any = np.minimum(sumw, effective_counts(sumw, sumw2))
        if events.min(initial=math.inf) < _LEAST_EVENTS:
            return f"a bin has only {events.min():.2g} expected or effective MC events"
        from_counts += np.sum(1 / (6 * events))
        from_ignored_mc += np.sum(sumw2 / sumw) * (
            noisy_mc and not term._sees_mc_variance
        )
    if from_counts > tolerated:
        return "many bins have few expected or effective MC events"
    if from_ignored_mc > tolerated:
        return "the cost ignores the MC's noise"
    return "a parameter is at its limit" * bool(problem.at_limit(x).any())
