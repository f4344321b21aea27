"""The goodness of fit, which tests whether the model describes the data."""

import math
from concurrent.futures import Executor
from typing import Any

import numpy as np
from iminuit import Minuit

from finitemc import _arguments as given
from finitemc._encoding import printable
from finitemc._messages import warn
from finitemc._reports import Table
from finitemc._settings import isolated
from finitemc._typing import Floats, Ints
from finitemc.binning.moments import effective_counts
from finitemc.engine.channel import Channel
from finitemc.inference.coverage.calibration import Calibration
from finitemc.inference.estimates import Estimate, chi2_tail
from finitemc.inference.tolerances import LEAST_EVENTS_PER_BIN, TOLERATED_CHI2_SHIFT
from finitemc.solver.exploring.survey import best_fit
from finitemc.solver.problem import Problem

_DEFAULT_TOYS = 1000


class Goodness(Estimate):
    """A p-value with its ``error``.

    Attributes
    ----------
    statistic
        The χ²-like measure of the disagreement between the data and the best fit.
    ndof
        The number of bins and constraints, minus the number of free parameters.
    toys
        The number of toys that gave the p-value, or 0 if it comes from the χ² distribution.
    """

    statistic: float
    ndof: int
    toys: int

    def __str__(self) -> str:
        value = repr(self) if self.error else f"{self:.3g}"
        source = f"{self.toys:,} toys" if self.toys else "the χ² distribution"
        return printable(
            f"p = {value} from {source}; the statistic is {self.statistic:.4g} for "
            f"{self.ndof} degrees of freedom"
        )

    def _repr_html_(self) -> str:
        row = [repr(self), f"{self.statistic:.4g}", str(self.ndof), f"{self.toys:,}"]
        return Table(
            ["p-value", "statistic", "degrees of freedom", "toys"], [row]
        ).html()

    @property
    def pvalue(self) -> float:
        """The p-value as a plain float."""
        return float(self)


@isolated
def goodness_of_fit(
    m: Minuit,
    *,
    toys: int | None = None,
    seed: int | None = None,
    resample_mc: bool = True,
    executor: Executor | None = None,
) -> Goodness:
    """Compute the probability of a fit at least as bad as this one, if the model is right.

    The statistic is the cost minus its value for a perfect model, in units of χ². The gamma
    family and L_G have no such value, so their statistic is `DembinskiAbdelmottelebChi2`,
    evaluated at their own best fit.

    Parameters
    ----------
    m
        A fitted Minuit object over finitemc's costs and Gaussian constraints.
    toys
        The default takes the χ² distribution where it holds, and 1,000 toys elsewhere: for
        L_Eff and its relatives, for few data or MC events in a bin, for MC noise that the cost
        ignores, and with a parameter at a bound. 0 insists on the χ² distribution.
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
    observed = float(_statistics(problem, best[np.newaxis])[0])
    ndof = _degrees_of_freedom(problem)
    noisy_mc = given.flag("resample_mc", resample_mc)
    reason = _reason_for_toys(problem, best, ndof, noisy_mc)
    if toys is None:
        toys = _DEFAULT_TOYS if reason else 0
    toys = given.count("toys", toys)
    if toys:
        calibration = Calibration(problem, toys, seed, resample_mc)
        distribution = calibration.distribution(best, _refitted_statistics, executor)
        pvalue = distribution.pvalue(observed)
        result = Goodness(pvalue, pvalue.error)
        result.toys = len(distribution.values)
    else:
        if reason:
            warn(f"The χ² distribution may not hold, because {reason}. Use toys.")
        result = Goodness(chi2_tail(observed, ndof))
        result.toys = 0
    result.statistic = observed
    result.ndof = ndof
    return result


def _degrees_of_freedom(problem: Problem) -> int:
    """Count the bins and constraints minus the free parameters, which must leave at least one."""
    measurements = 0
    for channel, indices in problem.total.channels:
        if _is_measurement(problem, channel, indices):
            measurements += len(channel.bins)
    for _, indices in problem.total.gaussians:
        measurements += int(problem.free[indices].sum())
    free = int(problem.free.sum())
    if measurements <= free:
        raise ValueError(
            f"With {measurements} bins and constraints for {free} free parameters, "
            "nothing is left to test. Use more bins, or fix a parameter."
        )
    return measurements - free


def _is_measurement(problem: Problem, channel: Channel, indices: Ints) -> bool:
    """Whether a channel enters the test. One that constrains a fixed parameter does not."""
    return not channel.auxiliary or bool(problem.free[indices].all())


def _statistics(problem: Problem, x: Floats) -> Floats:
    """Evaluate the statistic of each toy, or of the data, at its row of ``x``."""

    def as_chi2(channel: Channel, indices: Ints) -> Channel:
        selected = channel.selected & _is_measurement(problem, channel, indices)
        return channel.saturating().but(selected=selected)

    total = problem.total.with_channels(as_chi2)
    # A fit without free parameters evaluates all toys in one compiled call.
    none_free = np.zeros(len(problem.names), bool)
    result = problem.but(total=total).minimize_each(x, none_free, per_toy=True).values
    for gaussian, indices in total.gaussians:
        fixed = ~problem.free[indices]
        if fixed.any():
            result -= gaussian.chi2(x[:, indices], fixed)
    return result


def _refitted_statistics(problem: Problem, starts: Floats) -> Floats:
    """Fit each toy and return its statistic, which is NaN if the fit fails."""
    found = problem.minimize_each(starts, problem.free, per_toy=True)
    return np.where(found.valid, _statistics(problem, found.x), math.nan)


def _reason_for_toys(problem: Problem, x: Floats, ndof: int, noisy_mc: bool) -> str:
    """Say why the χ² distribution cannot be trusted, or return an empty string."""
    shift_from_counts = 0.0
    shift_from_ignored_mc = 0.0
    for channel, indices in problem.total.channels:
        if not channel.likelihood.saturates:
            return f"{channel.title} is not χ²-distributed"
        sumw, sumw2 = channel.fitted(x[indices])
        events: Any = np.minimum(sumw, effective_counts(sumw, sumw2))
        if events.min(initial=math.inf) < LEAST_EVENTS_PER_BIN:
            return f"a bin has only {events.min():.2g} expected or effective MC events"
        # A bin with n events adds 1/(6n) too much to the mean of a deviance.
        shift_from_counts += np.sum(1 / (6 * events))
        if noisy_mc and not channel.likelihood.sees_mc_variance:
            shift_from_ignored_mc += np.sum(sumw2 / sumw)
    tolerated = TOLERATED_CHI2_SHIFT * math.sqrt(2 * ndof)
    if shift_from_counts > tolerated:
        return "many bins have few expected or effective MC events"
    if shift_from_ignored_mc > tolerated:
        return "the cost ignores the MC's noise"
    if problem.at_bound(x).any():
        return "a parameter is at its limit"
    return ""
