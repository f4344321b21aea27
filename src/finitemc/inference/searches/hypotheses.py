"""Hypothesis tests: the p-value of a point, and the significance of a signal."""

import math
from collections.abc import Mapping
from concurrent.futures import Executor
from statistics import NormalDist

from iminuit import Minuit

from finitemc._arguments import by_name, count, named_values
from finitemc._messages import collecting, one_warning_per_kind
from finitemc._settings import isolated
from finitemc.debiasing.methods import Method, surveyed, wants_debiasing
from finitemc.inference.coverage.calibration import Calibration, PointTest
from finitemc.inference.estimates import Estimate, chi2_tail
from finitemc.inference.searches.cls import AsymptoticCLs
from finitemc.inference.searches.toy_pvalue import pvalue_from_toys
from finitemc.inference.searches.validity import ask_for_toys, reason_for_toys
from finitemc.inference.tested_point import check_tested_point
from finitemc.solver.exploring.walk import settle
from finitemc.solver.problem import Problem
from finitemc.solver.result import Minimum

#: The asymptotic formula is checked at the median upper limit of this confidence level.
_CHECKED_LEVEL = 0.95


class Significance(Estimate):
    """A number of standard deviations, with its ``error`` and one-sided ``pvalue``."""

    pvalue: Estimate

    def _repr_html_(self) -> str:
        size = repr(self) if self.error else f"{self:.3g}"
        return f"<p>{size} σ, p = {self.pvalue:.3g}</p>"


@isolated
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
    """Compute the p-value of a point in parameter space, by the profile likelihood ratio.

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
    >>> m = fm.fit(fm.PoissonBinnedNLL([100], {"mc": fm.Template([50], variance="zero")}))
    >>> round(fm.pvalue(m, {"mc": 1.633}), 3)
    0.05
    """
    if not named_values(point):
        raise ValueError(
            f"point maps parameters to values, as in {{'a': 1.0}}, not {point!r}."
        )
    problem = Problem.of(m)
    point = by_name("point", point)
    toys = count("toys", 0 if toys is None else toys)
    statistic = PointTest(problem.point(point))
    debias = wants_debiasing(problem, method, toys, resample_mc)
    problem, conditional, best = _observe(problem, statistic, debias)
    if not toys:
        return Estimate(chi2_tail(statistic.between(conditional, best), len(point)))
    calibration = Calibration(problem, toys, seed, resample_mc)
    return pvalue_from_toys(calibration, statistic, conditional, best, executor)


@isolated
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
    """Compute the significance with which a parameter exceeds zero. A deficit gives 0.

    Without toys, it is the square root of q₀ (Cowan, Cranmer, Gross and Vitells, Eur. Phys. J.
    C 71 (2011) 1554). A warning asks for toys in the same cases as for `upper_limit`.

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
    problem = Problem.of(m)
    toys = count("toys", 0 if toys is None else toys)
    problem.index(parameter)  # this refuses anything but the name of a free parameter
    statistic = PointTest(problem.point({parameter: 0.0}), side=1)
    debias = wants_debiasing(problem, method, toys, resample_mc)
    problem, conditional, best = _observe(problem, statistic, debias)
    if toys:
        calibration = Calibration(problem, toys, seed, resample_mc)
        p = pvalue_from_toys(calibration, statistic, conditional, best, executor)
        return _significance_of(p)
    observed = statistic.between(conditional, best)
    if observed:
        _warn_if_toys_are_needed(m, parameter, resample_mc, debias)
    result = Significance(math.sqrt(observed))
    result.pvalue = Estimate(chi2_tail(observed, 1) / 2)
    return result


def _significance_of(p: Estimate) -> Significance:
    normal = NormalDist()
    sigmas = abs(normal.inv_cdf(min(p, 0.5)))
    result = Significance(sigmas, p.error / normal.pdf(sigmas))
    result.pvalue = p
    return result


def _warn_if_toys_are_needed(
    m: Minuit, parameter: str, noisy_mc: bool, debias: bool
) -> None:
    """Warn if the asymptotic formula fails. Only finitemc's own costs can be checked."""
    problem = Problem.of(m)
    if problem.total.outside_costs or not problem.total.channels:
        return
    with collecting():  # the user has already had the warnings of these fits
        search = AsymptoticCLs(problem, parameter, debias)
        median = search.expected(_CHECKED_LEVEL, 0)
        reason = reason_for_toys(search, median, noisy_mc)
    ask_for_toys("This significance needs", reason)


@one_warning_per_kind()
def _observe(
    problem: Problem, statistic: PointTest, debias: bool
) -> tuple[Problem, Minimum, Minimum]:
    """Test a point on the data.

    Returns the problem that tests it, the fit at the point, and the best fit.
    """
    problem, landscape = surveyed(problem, list(statistic.point), debias)
    conditional = problem.solve(landscape.best.x, statistic.point)
    check_tested_point(problem, conditional.x, "the tested point")
    best = settle(problem, landscape.best, [conditional])
    return problem, conditional, best
