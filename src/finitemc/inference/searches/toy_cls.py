"""CLs and its upper limits from toys."""

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np

from finitemc._arguments import count
from finitemc._typing import Floats
from finitemc.inference.coverage.calibration import Calibration, Distribution, PointTest
from finitemc.inference.estimates import Estimate, fraction
from finitemc.inference.searches.cls import BANDS, AsymptoticCLs
from finitemc.inference.tolerances import LEAST_TAIL_TOYS, TIE
from finitemc.solver.exploring.walk import make_grid

_DEFAULT_POINTS = 14


def strengths_to_test(search: AsymptoticCLs, limits: list[float], grid: Any) -> Floats:
    """Return the user's grid, or else one that spans the asymptotic upper limits widely."""
    problem = search.problem
    index = search.index
    if grid is not None and np.ndim(grid):
        return make_grid(problem, search.data.best, index, grid, 0.0)
    finite = [limit for limit in limits if math.isfinite(limit)]
    if not finite:
        raise ValueError(
            f"The data say nothing about {problem.names[index]!r} within its limits. Widen them."
        )
    size = count("grid", grid or _DEFAULT_POINTS, 2)
    strengths = np.geomspace(0.5 * min(finite), 2 * max(finite), size)
    if search.rivals:
        minima = search.strengths_of_minima([search.data, search.asimov])
        strengths = np.append(strengths, [each for each in minima if each > 0])
    return np.unique(strengths.clip(max=problem.bounds[1, index]))


def limits_from_toys(
    search: AsymptoticCLs,
    calibration: Calibration,
    strengths: Floats,
    cl: float,
    executor: Executor | None,
) -> tuple[list[Estimate], Floats]:
    """Return the upper limits, and for each a row of CLs at the strengths.

    The observed limit comes first, and then the expected limit of each band.
    """
    if calibration.toys * (1 - cl) < LEAST_TAIL_TOYS:
        raise ValueError(
            f"{calibration.toys} toys are too few for a level of {cl:.4g}. Use at least "
            f"{math.ceil(LEAST_TAIL_TOYS / (1 - cl))}."
        )
    by_strength = _cls_at_each(search, calibration, strengths, executor)
    limits = [
        _limit_with_error(strengths, curve, 1 - cl, falling=not search.rivals)
        for curve in zip(*by_strength, strict=True)
    ]
    curves = np.minimum(np.transpose(by_strength), 1.0)
    if search.blind:
        limits[0] = Estimate(math.nan)
        curves[0] = math.nan
    return limits, curves


def _cls_at_each(
    search: AsymptoticCLs,
    calibration: Calibration,
    strengths: Floats,
    executor: Executor | None,
) -> list[list[Estimate]]:
    """For each strength, compute the observed CLs and the expected CLs of each band."""
    from scipy.special import ndtr

    fits = [search.data.fit_at(strength) for strength in strengths]
    tests = [PointTest({search.index: s}, side=-1) for s in strengths.tolist()]
    cases = []
    for fit, test in zip(fits, tests, strict=True):
        cases.append((fit.x, test))
        cases.append((search.background.x, test))
    distributions = calibration.run(cases, executor)
    with_signal = distributions[::2]
    without_signal = distributions[1::2]

    quantiles = ndtr(-np.array(BANDS))
    rows = []
    for fit, test, signal, null in zip(
        fits, tests, with_signal, without_signal, strict=True
    ):
        valid_null = null.values[np.isfinite(null.values)]
        observed = test.between(fit, search.data.best)
        expected = np.quantile(valid_null, quantiles, method="inverted_cdf")
        rows.append([_cls(signal, valid_null, each) for each in (observed, *expected)])
    return rows


def _cls(signal: Distribution, null: Floats, statistic: float) -> Estimate:
    """Compute CLs = CL(s+b)/CL(b) for one value of the test statistic."""
    cl_sb = fraction(signal.count_from(statistic), len(signal.values))
    cl_b = fraction(np.count_nonzero(null >= statistic - TIE), len(null))
    if not cl_b:  # no toy tells how unlikely this deficit is, so nothing is excluded
        return Estimate(1.0)
    ratio = cl_sb / cl_b
    return Estimate(ratio, math.hypot(cl_sb.error, ratio * cl_b.error) / cl_b)


def _limit_with_error(
    strengths: Floats, curve: Sequence[Estimate], level: float, falling: bool
) -> Estimate:
    """Find an upper limit, and its error from shifting the CLs curve by the toys' errors."""
    values = np.array(curve)
    errors = np.array([each.error for each in curve])
    limit = _crossing(strengths, values, level, falling)
    low = _crossing(strengths, values - errors, level, falling)
    high = _crossing(strengths, values + errors, level, falling)
    shifts = [abs(end - limit) for end in (low, high) if math.isfinite(end - limit)]
    error = sum(shifts) / len(shifts) if shifts else math.nan
    return Estimate(limit, error)


def _crossing(strengths: Floats, cls: Floats, level: float, falling: bool) -> float:
    """Find where CLs last falls below the level: NaN if before the grid, and ∞ if beyond it.

    ``falling`` says that the true CLs never rises, which allows the toys' noise to be smoothed.
    """
    from scipy.optimize import isotonic_regression
    from scipy.special import ndtri

    if falling:
        cls = isotonic_regression(cls, increasing=False).x
    allowed = np.flatnonzero(cls > level)
    if not len(allowed):
        return math.nan
    if allowed[-1] == len(cls) - 1:
        return math.inf
    pair = slice(allowed[-1], allowed[-1] + 2)
    # In standard deviations, CLs is nearly linear in the strength. The clip keeps zero finite.
    sigmas = -ndtri(cls[pair].clip(level / 10, 1.0) / 2)
    return float(np.interp(-ndtri(level / 2), sigmas, strengths[pair]))
