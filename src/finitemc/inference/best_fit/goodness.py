"""Does the model describe the data?"""

import math
from concurrent.futures import Executor
from typing import Any

import numpy as np
from iminuit import Minuit

from finitemc import _arguments as given
from finitemc._messages import warn
from finitemc._reports import Table
from finitemc._typing import Floats, Ints
from finitemc.binning.moments import effective_counts
from finitemc.engine.channel import Channel
from finitemc.inference.coverage.calibration import Calibration
from finitemc.inference.estimates import Estimate, chi2_tail
from finitemc.solver.exploring.survey import best_fit
from finitemc.solver.problem import Problem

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

    def _repr_html_(self) -> str:
        row = [repr(self), f"{self.statistic:.4g}", str(self.ndof), f"{self.toys:,}"]
        return Table(
            ["p-value", "statistic", "degrees of freedom", "toys"], [row]
        ).html()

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
    problem = Problem.of(m)
    if problem.total.outside_costs:
        raise TypeError(
            "Cannot test the fit of other costs than finitemc's and NormalConstraint."
        )
    best = best_fit(problem).x
    distance = float(_distances(problem, best[np.newaxis])[0])
    constraints = (
        problem.free[indices].sum() for _, indices in problem.total.gaussians
    )
    bins = (len(t.bins) * _measures(problem, t, at) for t, at in problem.total.channels)
    count = int(sum(bins) + sum(constraints))
    ndof = count - int(problem.free.sum())
    if ndof < 1:
        raise ValueError(
            f"With {count} bins and constraints for {problem.free.sum()} free parameters, "
            "nothing is left to test. Use more bins, or fix a parameter."
        )
    obstacle = _obstacle(problem, best, ndof, given.flag("resample_mc", resample_mc))
    toys = _TOYS * bool(obstacle) if toys is None else given.count("toys", toys)
    if toys:
        calibration = Calibration(problem, toys, seed, resample_mc)
        distribution = calibration.run([(best, _refitted_distances)], executor)[0]
        found, toys = distribution.pvalue(distance), len(distribution.values)
        result = Goodness(found, found.error)
    else:
        if obstacle:
            warn(f"The χ² distribution may not hold, because {obstacle}. Use toys.")
        result = Goodness(chi2_tail(distance, ndof))
    result.statistic, result.ndof, result.toys = distance, ndof, toys
    return result


def _measures(problem: Problem, channel: Channel, indices: Ints) -> bool:
    """The constraint of a fixed parameter measures nothing."""
    return not channel.auxiliary or bool(problem.free[indices].all())


def _distances(problem: Problem, x: Floats) -> Floats:
    """The statistic of each variant, at its row of ``x``."""
    total = problem.total.with_channels(
        lambda each, at: each.saturating().but(
            selected=each.selected & _measures(problem, each, at)
        )
    )
    nothing = np.zeros(len(problem.names), bool)
    result = problem.but(total=total).minimize_each(x, nothing, per_toy=True).values
    for gaussian, indices in total.gaussians:
        if (fixed := ~problem.free[indices]).any():
            result -= gaussian.chi2(x[:, indices], fixed)
    return result


def _refitted_distances(problem: Problem, starts: Floats) -> Floats:
    found = problem.minimize_each(starts, problem.free, per_toy=True)
    return np.where(found.valid, _distances(problem, found.x), math.nan)


def _obstacle(problem: Problem, x: Floats, ndof: int, noisy_mc: bool) -> str:
    """Why the χ² distribution cannot be trusted, or nothing."""
    tolerated = _TOLERATED_SHIFT * math.sqrt(2 * ndof)
    from_counts = from_ignored_mc = 0.0
    for term, indices in problem.total.channels:
        if not term.likelihood.saturates:
            return f"{term.title} is not χ²-distributed"
        sumw, sumw2 = term.fitted(x[indices])
        events: Any = np.minimum(sumw, effective_counts(sumw, sumw2))
        if events.min(initial=math.inf) < _LEAST_EVENTS:
            return f"a bin has only {events.min():.2g} expected or effective MC events"
        from_counts += np.sum(1 / (6 * events))
        from_ignored_mc += np.sum(sumw2 / sumw) * (
            noisy_mc and not term.likelihood.sees_mc_variance
        )
    if from_counts > tolerated:
        return "many bins have few expected or effective MC events"
    if from_ignored_mc > tolerated:
        return "the cost ignores the MC's noise"
    return "a parameter is at its limit" * bool(problem.at_bound(x).any())
