"""Upper limits by the CLs method."""

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from iminuit import Minuit

from finitemc._arguments import count
from finitemc._messages import warn
from finitemc._reports import Report, Table
from finitemc._typing import Floats
from finitemc.debiasing.methods import Method, wants_debiasing
from finitemc.inference.coverage.calibration import (
    TIE,
    Calibration,
    Distribution,
    PointTest,
)
from finitemc.inference.estimates import Estimate, checked_level, fraction
from finitemc.inference.searches.cls import BANDS, AsymptoticCLs
from finitemc.solver.exploring.walk import make_grid
from finitemc.solver.problem import Problem

_TOY_POINTS = 14
_CURVE_POINTS = 41
_TITLES = (
    "observed",
    *(f"expected {n:+d}σ" if n else "expected median" for n in BANDS),
)


class Curve(NamedTuple):
    """CLs at each of the ``strengths``. ``expected`` has a row for each band, from −2σ up."""

    strengths: Floats
    observed: Floats
    expected: Floats


@dataclass(repr=False, eq=False)
class Limit(Report):
    """The result of `upper_limit`. With toys, each limit has an ``error``.

    Attributes
    ----------
    parameter, cl
        What is limited, and at which level.
    observed
        The data's limit. It is infinite if the data exclude nothing within reach, and NaN if
        any are blind.
    expected
        The limits without a signal at −2σ, −1σ, the median, +1σ and +2σ.
    """

    parameter: str
    cl: float
    observed: Estimate
    expected: tuple[Estimate, ...]
    _source: Curve | AsymptoticCLs
    _is_blind: bool

    @property
    def curve(self) -> Curve:
        """CLs against the strength: ``strengths``, ``observed``, and five rows ``expected``."""
        if not isinstance(self._source, Curve):
            limits = [
                each for each in (self.observed, *self.expected) if math.isfinite(each)
            ]
            self._source = _curve(self._source, limits)
        return self._source

    def plot(
        self, *, ax: Any = None, label: str | None = None, color: Any = None
    ) -> Any:
        """Draw ``curve``, and return the axes. With a label or a colour, limits overlay without bands."""
        from finitemc.plot.limits import draw_cls

        return draw_cls(ax, self, label, color)

    def _parts(self) -> list[str | Table]:
        limits = zip(_TITLES, (self.observed, *self.expected), strict=True)
        rows = [[title, repr(x) if x.error else f"{x:.4g}"] for title, x in limits]
        if np.isnan(self.observed) and self._is_blind:
            rows[0][1] = "blind"
        return [Table([f"{self.cl:.1%} CLs limit", self.parameter], rows)]


def upper_limit(
    m: Minuit,
    parameter: str,
    cl: float = 0.95,
    *,
    toys: int = 0,
    grid: Any = None,
    seed: int | None = None,
    resample_mc: bool = True,
    executor: Executor | None = None,
    method: Method = "likelihood",
) -> Limit:
    """The CLs upper limit on a signal's strength, observed and expected.

    The statistic is the one-sided profile likelihood ratio, with the best fit held at zero
    or above. Without toys, its distributions come from Asimov data (Cowan, Cranmer, Gross
    and Vitells, Eur. Phys. J. C 71 (2011) 1554). A warning says where that needs toys: if
    the likelihood is biased on Asimov data or ignores MC noise that matters, or if few
    data or MC events carry the signal. If the likelihood has several minima in the strength,
    a limit lies above all that is allowed, and a warning says so.

    With blind bins, the other bins are fitted without a signal, and the limits are those
    expected once all are open. So it is if a mask hides all of the signal.

    Parameters
    ----------
    m
        A fitted Minuit object over finitemc's costs and Gaussian constraints.
    parameter
        The signal's strength, which is zero without a signal.
    cl
        The confidence level.
    toys
        If not zero, so many toys with and without the signal, at each point of the grid.
    grid
        The strengths to test with toys. The default spans the asymptotic limits widely.
    seed, resample_mc, executor, method
        As for `profile`.

    Examples
    --------
    >>> import finitemc as fm
    >>> signal = fm.Template([10], variance="zero")
    >>> model = {"s": signal, "b": fm.Template([100], 1.0, variance="zero")}
    >>> limit = fm.upper_limit(fm.fit(fm.PoissonBinnedNLL([105], model)), "s")
    >>> round(limit.observed, 2), round(limit.expected[2], 2)
    (2.48, 2.09)
    """
    cl, toys = checked_level(cl), count("toys", 0 if toys is None else toys)
    if cl <= 0.5:
        raise ValueError(f"cl is the confidence level, such as 0.95, not {cl}.")
    if grid is not None and not toys:
        raise ValueError("A grid serves toys only. Pass toys=n, or leave it out.")
    problem = Problem.of(m)
    asymptotic = AsymptoticCLs(
        problem, parameter, wants_debiasing(problem, method, toys, resample_mc)
    )
    values = [asymptotic.observed(cl), *(asymptotic.expected(cl, n) for n in BANDS)]
    source: Curve | AsymptoticCLs
    if toys:
        strengths = _strengths(asymptotic, values, grid)
        calibration = Calibration(asymptotic.problem, toys, seed, resample_mc)
        limits, source = _from_toys(asymptotic, calibration, strengths, cl, executor)
        if asymptotic.has_rivals:
            warn(
                f"The likelihood has several minima in {parameter!r}, so CLs may rise again "
                "beyond a limit. Each limit is the last crossing on the grid, which the toys' "
                "noise can move far. Check it with a finer grid and more toys."
            )
    else:
        limits, source = [Estimate(value) for value in values], asymptotic
        if obstacle := asymptotic.obstacle(values[3], resample_mc):
            warn(f"These limits need toys, because {obstacle}. Pass toys=n.")
    if lost := [
        t
        for t, limit in list(zip(_TITLES, limits, strict=True))[asymptotic.blind :]
        if not math.isfinite(limit)
    ]:
        remedy = "Pass a wider grid" if toys else "Widen its limits"
        warn(
            f"Found no {', '.join(lost)} limit on {parameter!r}: CLs does not cross "
            f"{1 - cl:.3g} within its range. {remedy}."
        )
    return Limit(parameter, cl, limits[0], tuple(limits[1:]), source, asymptotic.blind)


def _curve(asymptotic: AsymptoticCLs, limits: Sequence[float]) -> Curve:
    problem, index = asymptotic.problem, asymptotic.index
    reach = 1.15 * max(limits, default=10 * problem.errors[index])
    even = np.linspace(0, min(reach, problem.bounds[1, index]), _CURVE_POINTS)
    strengths = np.unique([*even, *limits])
    rows = np.transpose([asymptotic.cls(each) for each in strengths.tolist()])
    return Curve(strengths, rows[0], rows[1:])


def _strengths(asymptotic: AsymptoticCLs, limits: list[float], grid: Any) -> Floats:
    problem, index = asymptotic.problem, asymptotic.index
    if grid is not None and np.ndim(grid):
        return make_grid(problem, asymptotic.best, index, grid, 0.0)
    known = [limit for limit in limits if math.isfinite(limit)]
    if not known:
        raise ValueError(
            f"The data say nothing about {problem.names[index]!r} within its limits. Widen them."
        )
    size = count("grid", grid or _TOY_POINTS, 2)
    points = np.geomspace(0.5 * min(known), 2 * max(known), size)
    points = np.append(
        points, [x for x in asymptotic.minima() if x > 0 and asymptotic.has_rivals]
    )
    return np.unique(points.clip(max=problem.bounds[1, index]))


def _from_toys(
    asymptotic: AsymptoticCLs,
    calibration: Calibration,
    strengths: Floats,
    cl: float,
    executor: Executor | None,
) -> tuple[list[Estimate], Curve]:
    from scipy.special import ndtr

    if calibration.toys * (1 - cl) < 5:
        raise ValueError(
            f"{calibration.toys} toys are too few for a level of {cl:.4g}. Use at least "
            f"{math.ceil(5 / (1 - cl))}."
        )
    fits = [asymptotic.held(strength) for strength in strengths]
    statistics = [PointTest({asymptotic.index: s}, side=-1) for s in strengths.tolist()]
    cases = [
        (truth.x, statistic)
        for fit, statistic in zip(fits, statistics, strict=True)
        for truth in (fit, asymptotic.background)
    ]
    found = calibration.run(cases, executor)
    rows = []
    for fit, statistic, signal, null in zip(
        fits, statistics, found[::2], found[1::2], strict=True
    ):
        valid = null.values[np.isfinite(null.values)]
        expected = np.quantile(valid, ndtr(-np.array(BANDS)), method="inverted_cdf")
        outcomes = [statistic.between(fit, asymptotic.best), *expected]
        rows.append([_cls(signal, valid, outcome) for outcome in outcomes])
    limits = []
    for curve in zip(*rows, strict=True):
        values, errors = np.array(curve), np.array([each.error for each in curve])
        low, middle, high = (
            _crossing(strengths, values + n * errors, 1 - cl, not asymptotic.has_rivals)
            for n in (-1, 0, 1)
        )
        shifts = [
            abs(end - middle) for end in (low, high) if math.isfinite(end - middle)
        ]
        limits.append(
            Estimate(middle, sum(shifts) / len(shifts) if shifts else math.nan)
        )
    found_cls = np.minimum(np.transpose(rows), 1.0)
    if asymptotic.blind:
        limits[0], found_cls[0] = Estimate(math.nan), math.nan
    return limits, Curve(strengths, found_cls[0], found_cls[1:])


def _cls(signal: Distribution, null: Floats, outcome: float) -> Estimate:
    above = fraction(signal.beyond(outcome), len(signal.values))
    below = fraction(np.count_nonzero(null >= outcome - TIE), len(null))
    if not below:  # no toy tells how unlikely this deficit is, so nothing is excluded
        return Estimate(1.0)
    return Estimate(
        above / below, math.hypot(above.error, above / below * below.error) / below
    )


def _crossing(strengths: Floats, cls: Floats, level: float, falling: bool) -> float:
    """Where CLs last falls below the level: NaN before the grid, and ∞ beyond it."""
    from scipy.optimize import isotonic_regression
    from scipy.special import ndtri

    if falling:  # this evens out the toys' noise
        cls = isotonic_regression(cls, increasing=False).x
    allowed = np.flatnonzero(cls > level)
    if not len(allowed) or allowed[-1] == len(cls) - 1:
        return math.inf if len(allowed) else math.nan
    pair = slice(allowed[-1], allowed[-1] + 2)
    # In standard deviations, CLs is nearly linear in the strength.
    sigmas = -ndtri(cls[pair].clip(level / 10, 1.0) / 2)
    return float(np.interp(-ndtri(level / 2), sigmas, strengths[pair]))
