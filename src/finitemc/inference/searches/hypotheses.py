"""Tests of one point, and of the absence of a signal."""

import math
from collections.abc import Mapping
from concurrent.futures import Executor
from statistics import NormalDist

from iminuit import Minuit

from finitemc._arguments import by_name, count, named_values
from finitemc._messages import collecting, warn
from finitemc._typing import Floats
from finitemc.debiasing.methods import Method, surveyed, wants_debiasing
from finitemc.engine.checks import warn_of_escapes, warn_of_penalties
from finitemc.inference.coverage.calibration import Calibration, PointTest
from finitemc.inference.estimates import Estimate, chi2_tail
from finitemc.inference.searches.cls import AsymptoticCLs
from finitemc.solver.exploring.walk import settle
from finitemc.solver.problem import Problem


class Significance(Estimate):
    """A number of standard deviations, with its ``error`` and one-sided ``pvalue``."""

    pvalue: Estimate

    def _repr_html_(self) -> str:
        size = repr(self) if self.error else f"{self:.3g}"
        return f"<p>{size} σ, p = {self.pvalue:.3g}</p>"


def pvalue(
    m: Minuit,
    point: Mapping[str, float],
    *,
    toys: int = 0,
    seed: int | None = None,
    resample_mc: bool = True,
    executor: Executor | None = None,
    method: Method = "likelihood",
) -> Estimate:
    """The p-value of a point, by the profile likelihood ratio.

    Parameters
    ----------
    m
        A fitted Minuit object. It is not changed.
    point
        Values of one or more free parameters. The others are profiled.
    toys, seed, resample_mc, executor, method
        As for `profile`. Without toys, Wilks' theorem gives the p-value.

    Returns
    -------
    A float, whose ``error`` is the toys' own uncertainty.

    Examples
    --------
    >>> import finitemc as fm
    >>> m = fm.fit(fm.PoissonBinnedNLL([100], {"mc": [50]}))
    >>> round(fm.pvalue(m, {"mc": 1.633}), 3)
    0.05
    """
    if not named_values(point):
        raise ValueError(
            f"point maps parameters to values, as in {{'a': 1.0}}, not {point!r}."
        )
    problem, point, toys = (
        Problem.of(m),
        by_name("point", point),
        count("toys", 0 if toys is None else toys),
    )
    statistic = PointTest(problem.point(point))
    debias = wants_debiasing(problem, method, toys, resample_mc)
    problem, truth, observed = _observe(problem, statistic, debias)
    if not toys:
        return Estimate(chi2_tail(observed, len(point)))
    calibration = Calibration(problem, toys, seed, resample_mc)
    return calibration.run([(truth, statistic)], executor)[0].pvalue(observed)


def significance(
    m: Minuit,
    parameter: str,
    *,
    toys: int = 0,
    seed: int | None = None,
    resample_mc: bool = True,
    executor: Executor | None = None,
    method: Method = "likelihood",
) -> Significance:
    """The significance with which a parameter exceeds zero. A deficit gives 0.

    Without toys, it is the root of q₀ (Cowan, Cranmer, Gross and Vitells, Eur. Phys. J. C 71
    (2011) 1554), with the same warnings as `upper_limit` where that needs toys.

    Parameters
    ----------
    m
        A fitted Minuit object. It is not changed.
    parameter
        The signal's strength.
    toys, seed, resample_mc, executor, method
        As for `profile`.

    Examples
    --------
    >>> import finitemc as fm
    >>> signal = fm.Template([10], variance="zero")
    >>> model = {"s": signal, "b": fm.Template([100], 1.0, variance="zero")}
    >>> round(fm.significance(fm.fit(fm.PoissonBinnedNLL([130], model)), "s"), 2)
    2.87
    """
    problem, toys = Problem.of(m), count("toys", 0 if toys is None else toys)
    problem.index(parameter)
    statistic = PointTest(problem.point({parameter: 0.0}), side=1)
    debias = wants_debiasing(problem, method, toys, resample_mc)
    problem, truth, observed = _observe(problem, statistic, debias)
    if not toys:
        if observed and (obstacle := _obstacle(m, parameter, resample_mc, debias)):
            warn(f"This significance needs toys, because {obstacle}. Pass toys=n.")
        result = Significance(math.sqrt(observed))
        result.pvalue = Estimate(chi2_tail(observed, 1) / 2)
        return result
    calibration = Calibration(problem, toys, seed, resample_mc)
    distribution = calibration.run([(truth, statistic)], executor)[0]
    if not distribution.beyond(observed):
        warn(
            f"None of {len(distribution.values):,} toys is as extreme as the data, so the "
            "significance is a lower bound. Use more toys."
        )
    p, normal = distribution.pvalue(observed), NormalDist()
    sigmas = abs(normal.inv_cdf(min(p, 0.5)))
    result = Significance(sigmas, p.error / normal.pdf(sigmas))
    result.pvalue = p
    return result


def _obstacle(m: Minuit, parameter: str, noisy_mc: bool, debias: bool) -> str:
    """Why the asymptotic formula cannot be trusted, as far as that can be told."""
    problem = Problem.of(m)
    if problem.total.outside_costs or not problem.total.channels:
        return ""
    with collecting():  # the caller has seen these
        asymptotic = AsymptoticCLs(problem, parameter, debias)
        return asymptotic.obstacle(asymptotic.expected(0.95, 0), noisy_mc)


def _observe(
    problem: Problem, statistic: PointTest, debias: bool
) -> tuple[Problem, Floats, float]:
    """The problem that tests the point, the conditional best fit, and the data's statistic."""
    problem, (best, *_) = surveyed(problem, list(statistic.point), debias)
    held = problem.solve(best.x, statistic.point)
    if problem.statistic.likelihood_channels(problem.total):
        warn_of_penalties(problem.total, held.x, "the tested point")
        warn_of_escapes(problem.total, held.x, "the tested point")
    return problem, held.x, statistic.between(held, settle(problem, best, [held]))
