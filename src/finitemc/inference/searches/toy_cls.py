"""CLs and its upper limits from toys.

At each strength, one set of toys is weighted to both hypotheses; see ``coverage/reweighting.py``.
The two tails of CLs then share their noise, which cancels in their ratio.
"""

import math
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np

from finitemc._arguments import numbers
from finitemc._typing import Floats
from finitemc.inference.coverage.calibration import Calibration, Case, PointTest
from finitemc.inference.coverage.ensemble import Ensemble
from finitemc.inference.coverage.reweighting import (
    TiltLine,
    WeightedToys,
    effective_count,
)
from finitemc.inference.coverage.running import require_few_enough
from finitemc.inference.estimates import Estimate
from finitemc.inference.searches.cls import BANDS, AsymptoticCLs
from finitemc.inference.seeds import generator
from finitemc.inference.tolerances import BAND_DEFICIT, LEAST_TAIL_TOYS, TIE
from finitemc.solver.exploring.walk import grid_size, make_grid

_DEFAULT_POINTS = 14
#: The first two distributions of a mixture, and the rows of weights and sums.
_SIGNAL, _BACKGROUND = range(2)
#: The errors come from resampling the toys so many times, which makes them good to 8%.
_BOOTSTRAPS = 80
#: It keeps the logarithm finite where no toy with the signal lies in a tail.
_LEAST_CLS = 1e-12


class ToyLimits(NamedTuple):
    """Upper limits from toys: the observed one, and then the expected one of each band."""

    limits: list[Estimate]
    #: For each limit, a row of CLs at the strengths.
    curves: Floats
    #: For each limit, the effective number of toys in the tails that decide it.
    support: list[float]


def strengths_to_test(search: AsymptoticCLs, limits: list[float], grid: Any) -> Floats:
    """Return the user's grid, or else one that spans the asymptotic upper limits widely."""
    problem = search.problem
    index = search.index
    if grid is not None and np.ndim(numbers("grid", grid)):
        return make_grid(problem, search.data.best, index, grid, 0.0)
    size = grid_size(grid or _DEFAULT_POINTS)
    finite = [limit for limit in limits if math.isfinite(limit)]
    if not finite:
        raise ValueError(
            f"The data say nothing about {problem.names[index]!r} within its bounds. Widen them with m.limits."
        )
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
) -> ToyLimits:
    """Run the toys at each strength, and find where each CLs falls below 1 − cl."""
    if calibration.toys * (1 - cl) < LEAST_TAIL_TOYS:
        raise ValueError(
            f"{calibration.toys} toys are too few for a level of {cl:.4g}. Use at least "
            f"{math.ceil(LEAST_TAIL_TOYS / (1 - cl))}."
        )
    tails = _tails_at_each(search, calibration, strengths, executor)
    curves = np.transpose([each.cls() for each in tails])
    rng = generator(calibration.seed)
    resampled = np.transpose([each.resampled_cls(rng) for each in tails], (2, 1, 0))
    supports = np.transpose([each.support() for each in tails])
    grid = _StrengthGrid(strengths, 1 - cl, falling=not search.rivals)
    limits = list(map(grid.limit_with_error, curves, resampled))
    support = list(map(grid.least_around, limits, supports))
    if search.blind:
        limits[0] = Estimate(math.nan)
        curves[0] = math.nan
        support[0] = math.inf
    return ToyLimits(limits, curves, support)


def _tails_at_each(
    search: AsymptoticCLs,
    calibration: Calibration,
    strengths: Floats,
    executor: Executor | None,
) -> list["_Tails"]:
    toys = 2 * calibration.toys
    require_few_enough(toys * len(strengths))
    # Taking the simulated MC rates as true would count their noise as real differences of
    # shape, and so overstate the power of the test.
    background = calibration.ensemble(search.background.x, fitted_mc=True)
    cases = []
    observed = []
    for number, strength in enumerate(strengths.tolist()):
        fit = search.data.fit_at(strength)
        test = PointTest({search.index: strength}, side=-1)
        signal = calibration.ensemble(fit.x, fitted_mc=True)
        preference = fit.value - search.background.value
        cases.append(_case(signal, background, test, preference, number))
        observed.append(test.between(fit, search.data.best))
    return list(map(_Tails, calibration.run(cases, toys, executor), observed))


def _case(
    signal: Ensemble,
    background: Ensemble,
    test: PointTest,
    preference: float,
    number: int,
) -> Case:
    """Plan toys with the signal, without it, like the data, and with a deficit.

    ``preference`` is by how much, in χ², the data prefer the background.
    """
    line = TiltLine(signal, start=signal, end=background)
    like_data = line.where(line.preference, preference, side=1)
    separation = math.sqrt(max(line.tension(1.0), 0.0))
    deficit = line.where(line.tension, (separation + BAND_DEFICIT) ** 2, side=1)
    mixture = [line.at(each) for each in (0.0, 1.0, like_data, deficit)]
    return Case(signal, test, mixture, key=(number,))


class _Tails:
    """The toys of one strength, from the largest statistic down."""

    def __init__(self, toys: WeightedToys, observed: float) -> None:
        # A failed toy counts as extreme with the signal and not at all without, which raises CLs.
        failed = np.isnan(toys.statistics)
        statistics = np.where(failed, math.inf, toys.statistics)
        weights = toys.weights()[[_SIGNAL, _BACKGROUND]]
        weights[_BACKGROUND, failed] = 0.0
        order = np.argsort(-statistics, kind="stable")
        self._statistics = statistics[order]
        self._weights = weights[:, order]
        self._observed = observed
        # A round is one toy from each distribution.
        self._rounds = order // len(toys.log_probabilities)

    def _lengths(self, background_tail: Floats) -> list[int]:
        """Count the toys in the tail of the data, and in that of each band."""
        from scipy.special import ndtr

        ranks = np.searchsorted(background_tail, ndtr(BANDS) * background_tail[-1])
        thresholds = np.append(self._observed, self._statistics[ranks]) - TIE
        return list(np.searchsorted(-self._statistics, -thresholds, "right"))

    def cls(self, repeats: Floats | float = 1.0) -> Floats:
        """Return the observed CLs and those of the bands, if each toy counts so often."""
        sums = np.zeros((2, len(self._statistics) + 1))
        np.cumsum(self._weights * repeats, axis=1, out=sums[:, 1:])
        signal, background = sums[:, self._lengths(sums[_BACKGROUND, 1:])]
        signal_total, background_total = sums[:, -1]
        # Without a toy in the tail, nothing is known to be excluded.
        ratios = np.ones(len(signal))
        numerators = signal * background_total
        denominators = background * signal_total
        np.divide(numerators, denominators, out=ratios, where=numerators < denominators)
        return ratios

    def resampled_cls(self, rng: np.random.Generator) -> Floats:
        """Return ``cls`` for each of many bootstrap samples of the rounds."""
        rounds = int(self._rounds.max()) + 1
        rows = []
        for _ in range(_BOOTSTRAPS):
            repeats = np.bincount(rng.integers(rounds, size=rounds), minlength=rounds)
            rows.append(self.cls(repeats[self._rounds].astype(float)))
        return np.array(rows)

    def support(self) -> list[float]:
        """For each CLs, return the effective number of toys in the poorer of its two tails."""
        lengths = self._lengths(np.cumsum(self._weights[_BACKGROUND]))
        return [min(map(effective_count, self._weights[:, :n])) for n in lengths]


class _StrengthGrid(NamedTuple):
    """The tested strengths, between which curves of CLs are interpolated."""

    strengths: Floats
    level: float
    #: Whether the true CLs never rises, which allows the toys' noise to be smoothed.
    falling: bool

    def limit_with_error(self, curve: Floats, resampled: Floats) -> Estimate:
        """Find an upper limit, with an error from the toys and from the grid's spacing."""
        ends = self._crossings(curve)
        limit = float(ends.mean())
        if not math.isfinite(limit):
            return Estimate(limit)
        others = np.array([self._crossings(each).mean() for each in resampled])
        # A crossing outside the grid is at least as far away as that end of it.
        first, last = self.strengths[[0, -1]]
        others = np.nan_to_num(others, nan=first, posinf=last)
        from_toys = math.sqrt(np.mean((others - limit) ** 2))
        return Estimate(limit, math.hypot(from_toys, ends[0] - limit))

    def least_around(self, limit: float, values: Floats) -> float:
        """Return the lesser value at the two strengths around a limit, or at the nearest end."""
        above = int(np.searchsorted(self.strengths, np.nan_to_num(limit)))
        return float(values[max(above - 1, 0) : above + 1].min())

    def _crossings(self, cls: Floats) -> Floats:
        """Find where CLs last falls below the level: NaN if before the grid, and ∞ if beyond it.

        Without a deficit, CLs in standard deviations is linear in the strength. After a large one,
        its logarithm is. The truth lies between these two interpolations, and both are returned.
        """
        from scipy.optimize import isotonic_regression
        from scipy.special import ndtri

        if self.falling:
            cls = isotonic_regression(cls, increasing=False).x
        allowed = np.flatnonzero(cls > self.level)
        if not len(allowed):
            return np.full(2, math.nan)
        if allowed[-1] == len(cls) - 1:
            return np.full(2, math.inf)
        pair = slice(allowed[-1], allowed[-1] + 2)
        values = np.append(cls[pair].clip(min=_LEAST_CLS), self.level)
        scales = -ndtri(values / 2), -np.log(values)
        return np.array([np.interp(y[2], y[:2], self.strengths[pair]) for y in scales])
