"""CLs from the asymptotic formulae, and where they fail."""

import math
from collections.abc import Callable, Sequence
from statistics import NormalDist

import numpy as np

from finitemc._messages import collecting
from finitemc._typing import Floats
from finitemc.debiasing.methods import surveyed
from finitemc.engine.checks import warn_of_penalties
from finitemc.inference.coverage.ensemble import Ensemble
from finitemc.solver.exploring.survey import Survey, best_fit, survey
from finitemc.solver.problem import Problem
from finitemc.solver.result import FIT, Minimum
from finitemc.solver.statistic import PullFunction
from finitemc.solver.tolerances import EQUALLY_LOW

#: The expected limits, in standard deviations.
BANDS = (-2, -1, 0, 1, 2)
# A bias in errors of the strength, and a share of the variance. Each is worth about 3% of
# the median limit.
_TOLERATED_BIAS = 0.1
_TOLERATED_SHARE = 0.06
_LEAST_EVENTS = 10.0
_DOUBLINGS = 40


class _Profile:
    """The fits along the strength, each started from those that are known."""

    def __init__(self, problem: Problem, index: int, landscape: Survey) -> None:
        self.problem, self._index = problem, index
        self.best, self.rivals = landscape.best, landscape.rivals
        self._fits = {float(fit.x[index]): fit for fit in (self.best, *self.rivals)}
        self._thorough = False

    def held(self, strength: float) -> Minimum:
        """The fit at this strength."""
        if strength not in self._fits:
            point, start = {self._index: strength}, self._start(strength)
            found = None if self._thorough else self.problem.minimize(start, point)
            self._fits[strength] = (
                found if found and found.valid else self.problem.solve(start, point)
            )
        return self._fits[strength]

    def _start(self, strength: float) -> Floats:
        near, *others = sorted(self._fits, key=lambda known: abs(known - strength))
        start = self._fits[near].x
        if others and abs(strength - near) < 2 * abs(others[0] - near):
            start = start + (self._fits[others[0]].x - start) * (
                (strength - near) / (others[0] - near)
            )
        return start

    def root(self, strength: float) -> float:
        """The root of the one-sided statistic."""
        if strength <= self.best.x[self._index]:
            return 0.0
        return math.sqrt(max(self.held(strength).value - self.best.value, 0.0))

    def confirms(self, strength: float) -> bool:
        """Whether another start finds nothing lower. If it does, all fits try both from now on."""
        if self._thorough or strength <= self.best.x[self._index]:
            return True
        known = self.held(strength)
        if (
            self.problem.solve(known.x, {self._index: strength}).value
            > known.value - EQUALLY_LOW
        ):
            return True
        self._thorough, self._fits = True, {float(self.best.x[self._index]): self.best}
        return False


class _Pulls(_Profile):
    """How far the debiased test sets each strength apart from none. It needs no Asimov data,
    in which the MC and the data would share their noise."""

    def __init__(
        self, problem: Problem, index: int, landscape: Survey, pull: PullFunction
    ) -> None:
        super().__init__(problem, index, landscape)
        self._pull = pull

    def root(self, strength: float) -> float:
        return max(self._pull_at(0.0) - self._pull_at(strength), 0.0)

    def _pull_at(self, strength: float) -> float:
        return self._pull(self.held(strength).x, self.problem.free)


def _opened(problem: Problem, index: int) -> Problem | None:
    """If the search is blind: the problem on what the visible data predict for all bins."""
    total = problem.total
    lost = (
        not total.defaults[3][index]
        and problem.bounds[0, index] < problem.bounds[1, index]
    )
    if not (lost or any(term.blind.any() for term, _ in total.channels)):
        return None
    opened = total.opened(masked_channels=lost)
    # What the fit held for having no effect gets one now.
    gained = opened.defaults[3] & ~total.defaults[3]
    if lost and not gained[index]:
        return None
    x = problem.solve(best_fit(problem).x, {index: 0.0}).x
    asimov = Ensemble(total, x, fitted_mc=True).asimov.opened(masked_channels=lost)
    expected = problem.but(total=asimov, values=x, free=problem.free | gained)
    errors = expected.minimize_each(x[np.newaxis], expected.free, FIT).errors[0]
    return expected.but(errors=np.where(errors > 0, errors, problem.errors))


class AsymptoticCLs:
    """The fits to the data, and to Asimov data without a signal."""

    def __init__(self, problem: Problem, parameter: str, debias: bool = False) -> None:
        self.index = problem.index(parameter, may_be_fixed=True)
        hidden = _opened(problem, self.index)
        #: Whether the data are only a prediction, which has no observed limit.
        self.blind = hidden is not None
        problem = hidden or problem
        problem.point({parameter: 0.0})
        best = problem.solve(problem.values) if self.blind else best_fit(problem)
        bounds = problem.bounds.copy()
        bounds[0, self.index] = 0.0
        problem = problem.but(bounds=bounds)
        if best.x[self.index] < 0:
            best = problem.solve(problem.solve(best.x, {self.index: 0.0}).x)
        problem, landscape = surveyed(problem, [self.index], debias, best)
        self.problem, self._data = problem, _Profile(problem, self.index, landscape)
        self.best, self.held = self._data.best, self._data.held
        self.background = problem.solve(self.best.x, {self.index: 0.0})
        if hidden:  # a biased likelihood would move it once more
            self.background = Minimum(hidden.values, problem.value(hidden.values), True)
        pull = problem.statistic.pull_function(
            problem.total, problem.bounds, problem.errors
        )
        if pull is None:
            warn_of_penalties(problem.total, self.background.x, f"{parameter} = 0")
            asimov = problem.but(
                total=Ensemble(problem.total, self.background.x, fitted_mc=True).asimov
            )
            with collecting():  # a lower minimum there is not the user's
                landscape = survey(
                    asimov, asimov.solve(self.background.x), [self.index]
                )
            self._asimov = _Profile(asimov, self.index, landscape)
        else:
            self._asimov = _Pulls(problem, self.index, landscape, pull)
        self._tried = [0.0]

    @property
    def has_rivals(self) -> bool:
        """Whether the data or the Asimov data have several minima in the strength."""
        return bool(self._data.rivals or self._asimov.rivals)

    def minima(self, profiles: Sequence[_Profile] = ()) -> list[float]:
        """Their strengths."""
        fits = (
            fit
            for each in profiles or (self._data, self._asimov)
            for fit in (each.best, *each.rivals)
        )
        return [float(fit.x[self.index]) for fit in fits]

    def _separation(self, strength: float) -> float:
        return self._asimov.root(strength)

    def expected(self, cl: float, band: int) -> float:
        """The limit of an experiment that fluctuates by so many standard deviations."""
        normal = NormalDist()
        wanted = band - normal.inv_cdf((1 - cl) * normal.cdf(band))
        return self._solve(
            lambda strength: self._separation(strength) - wanted, [self._asimov]
        )

    def observed(self, cl: float) -> float:
        """The data's limit."""
        if self.blind:
            return math.nan
        level = math.sqrt(-math.log(1 - cl))
        return self._solve(
            lambda strength: (
                math.sqrt(-self._log_cls(strength)) - level
            ),  # nearly linear
            [self._asimov, self._data],
        )

    def _log_cls(self, strength: float) -> float:
        from scipy.special import log_ndtr

        root, separation = self._data.root(strength), self._separation(strength)
        if not separation > 0:
            return 0.0
        if root > separation:  # the best fit would be negative
            root = (root**2 + separation**2) / (2 * separation)
        return float(min(log_ndtr(-root) - log_ndtr(separation - root), 0.0))

    def cls(self, strength: float) -> list[float]:
        """CLs of the data, and then of each band."""
        normal, separation = NormalDist(), self._separation(strength)
        expected = (normal.cdf(n - separation) / normal.cdf(n) for n in BANDS)
        return [
            math.nan if self.blind else math.exp(self._log_cls(strength)),
            *expected,
        ]

    def _solve(
        self, excess: Callable[[float], float], profiles: list[_Profile]
    ) -> float:
        """Where a function that is negative at zero last turns positive, or infinity."""
        while True:
            found = self._crossing(excess, profiles)
            if found == math.inf or all(each.confirms(found) for each in profiles):
                return found

    def _crossing(
        self, excess: Callable[[float], float], profiles: list[_Profile]
    ) -> float:
        low = max(
            [0.0, *(place for place in self.minima(profiles) if excess(place) < 0)]
        )
        limit, step = (
            float(self.problem.bounds[1, self.index]),
            float(self.problem.errors[self.index]),
        )
        # The strengths that other limits have tried cost nothing on Asimov data.
        known = (
            sorted(place for place in self._tried if place > low)
            if len(profiles) == 1
            else []
        )
        for _ in range(len(known) + _DOUBLINGS):
            high = known.pop(0) if known else min(low + (step := 2 * step), limit)
            self._tried.append(high)
            if excess(high) > 0:
                self._tried.append(found := _root_between(excess, low, high))
                return found
            if (low := high) == limit:
                break
        return math.inf

    def obstacle(self, median: float, noisy_mc: bool) -> str:
        """Why the formulae cannot be trusted around the median limit, or nothing."""
        if rivals := [*self._data.rivals, *self._asimov.rivals]:
            name, place = self.problem.names[self.index], rivals[0].x[self.index]
            return f"the likelihood has several minima in {name!r}, one at {place:.4g}"
        if not math.isfinite(median):
            return ""
        channels = self._asimov.problem.total.channels
        evaluated = self.problem.statistic.likelihood_channels(
            self._asimov.problem.total
        )
        if not all(term.likelihood.fits_asimov for term, _ in evaluated):
            # A parabola with its minimum at b has the slope −2b/σ² at zero.
            error = median / self._separation(median)
            asimov = self._asimov.problem
            at_zero = asimov.solve(self.background.x, {self.index: 0.0})
            slope = 2 * asimov.total.packed.gradient(at_zero.x)[self.index]
            if abs(bias := slope * error / 2) > _TOLERATED_BIAS:
                return (
                    "with so little MC the likelihood is biased on Asimov data, by "
                    f"{abs(bias):.2g} standard deviations"
                )
        with_signal = self.background.x.copy()
        with_signal[self.index] = median
        moments = [
            [term.fitted(x[indices]) for term, indices in channels]
            for x in (self.background.x, with_signal)
        ]
        background, signal = (np.concatenate(each, axis=1) for each in moments)
        # The likelihood ratio is nearly a weighted sum of the bins' counts.
        weights = np.log1p(
            abs(signal[0] - background[0]) / np.maximum(background.sum(axis=0), 1e-30)
        )
        mean, noise = np.maximum((background + signal) / 2, 1e-100)
        variance = weights**2 @ (mean + noise)
        blind = evaluated and not any(
            term.likelihood.sees_mc_variance for term, _ in evaluated
        )
        if (
            blind
            and noisy_mc
            and (share := weights**2 @ noise / variance) > _TOLERATED_SHARE
        ):
            return (
                f"the cost ignores the MC's noise, which is {share:.0%} of the variance"
            )
        # This is 1/skewness², which for one exact bin is its expected count.
        third = weights**3 @ (mean + noise * (3 + 2 * noise / mean))
        if (events := variance * (variance / third) ** 2) < _LEAST_EVENTS:
            return f"only about {events:.2g} data or MC events decide the result"
        return ""


def _root_between(function: Callable[[float], float], low: float, high: float) -> float:
    """A place where a function is within 10⁻⁵ of zero, or where it jumps across."""
    from scipy.optimize import brentq

    def snapped(place: float) -> float:
        value = function(place)
        return value if abs(value) > 1e-5 else 0.0

    return float(brentq(snapped, low, high, xtol=1e-9 * (high - low), rtol=1e-12))
