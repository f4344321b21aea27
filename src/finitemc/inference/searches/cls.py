"""CLs from the asymptotic formulae of Cowan, Cranmer, Gross and Vitells (arXiv:1007.1727)."""

import math
from collections.abc import Callable, Sequence
from statistics import NormalDist

import numpy as np

from finitemc._messages import collecting
from finitemc.debiasing.methods import surveyed
from finitemc.debiasing.score_test import ScoreTest
from finitemc.inference.coverage.ensemble import Ensemble
from finitemc.inference.searches.strength_profile import (
    StrengthProfile,
    debiased_asimov_profile,
)
from finitemc.inference.tested_point import check_tested_point
from finitemc.inference.tolerances import (
    BRACKET_RESOLUTION,
    ROUGH_STRENGTH_RESOLUTION,
    STRENGTH_RESOLUTION,
    UPPER_LIMIT_PRECISION,
)
from finitemc.solver.exploring.survey import Survey, best_fit, survey
from finitemc.solver.problem import Problem
from finitemc.solver.result import FIT, Minimum

#: The fluctuations, in standard deviations, for which expected upper limits are given.
BANDS = (-2, -1, 0, 1, 2)
#: The search for an upper limit gives up after doubling its step this many times.
_DOUBLINGS = 40


class AsymptoticCLs:
    """The fits to the data and to Asimov data without a signal, and the CLs that follows.

    Attributes
    ----------
    index
        The index of the signal's strength.
    blind
        Whether a prediction has replaced the data, so that there is no observed limit.
    problem
        The problem that tests the strength, whose lower bound is zero in it.
    background
        The fit to the data without a signal.
    data, asimov
        The profiles along the strength, on the data and on Asimov data without a signal.
    """

    def __init__(self, problem: Problem, parameter: str, debias: bool = False) -> None:
        self.index = problem.index(parameter, may_be_fixed=True)
        predicted = _with_predicted_data(problem, self.index)
        self.blind = predicted is not None
        problem = predicted or problem
        problem.point({parameter: 0.0})  # this refuses bounds that exclude zero
        best = problem.solve(problem.values) if self.blind else best_fit(problem)
        problem, best = _bounded_at_zero(problem, self.index, best)
        problem, landscape = surveyed(problem, [self.index], debias, best)
        self.problem = problem
        self.data = StrengthProfile(problem, self.index, landscape)
        self.background = problem.solve(self.data.best.x, {self.index: 0.0})
        if predicted:
            # The data were made at these values. A biased likelihood would shift them again.
            value = problem.value(predicted.values)
            self.background = Minimum(predicted.values, value, True)
        check_tested_point(problem, self.background.x, f"{parameter} = 0")
        self.asimov = self._asimov_profile(landscape)
        self._tried_strengths = [0.0]

    def _asimov_profile(self, landscape: Survey) -> StrengthProfile:
        problem = self.problem
        if isinstance(problem.statistic, ScoreTest):
            return debiased_asimov_profile(
                problem, self.index, self.background, landscape.best
            )
        ensemble = Ensemble(problem.total, self.background.x, fitted_mc=True)
        asimov = problem.but(total=ensemble.asimov)
        with collecting():  # a lower minimum on Asimov data does not concern the user
            landscape = survey(asimov, asimov.solve(self.background.x), [self.index])
        return StrengthProfile(asimov, self.index, landscape)

    @property
    def rivals(self) -> list[Minimum]:
        """The local minima in the strength besides the best, on the data and the Asimov data."""
        return [*self.data.rivals, *self.asimov.rivals]

    def strengths_of_minima(self, profiles: Sequence[StrengthProfile]) -> list[float]:
        """List the strengths at all minima of these profiles."""
        fits = (fit for each in profiles for fit in (each.best, *each.rivals))
        return [float(fit.x[self.index]) for fit in fits]

    def expected(self, cl: float, band: int) -> float:
        """Find the upper limit of an experiment that fluctuates by ``band`` standard deviations."""
        normal = NormalDist()
        wanted = band - normal.inv_cdf((1 - cl) * normal.cdf(band))

        def excess(strength: float) -> float:
            return self.asimov.sigmas(strength) - wanted

        return self._confirmed_crossing(excess, [self.asimov])

    def observed(self, cl: float) -> float:
        """Find the data's upper limit, which is NaN for a blind search."""
        if self.blind:
            return math.nan
        level = math.sqrt(-math.log(1 - cl))

        def excess(strength: float) -> float:
            # Unlike CLs itself, √(−ln CLs) is nearly linear in the strength.
            return math.sqrt(-self._log_cls(strength)) - level

        return self._confirmed_crossing(excess, [self.asimov, self.data])

    def check_limits(self, observed: float, median: float) -> None:
        """Warn of whatever, besides the data, decides the fits at these two limits."""
        limits = (self.data, observed, "observed"), (self.asimov, median, "expected")
        for profile, limit, title in limits:
            if math.isfinite(limit):
                x = profile.fit_at(limit).x
                check_tested_point(profile.problem, x, f"the {title} limit")

    def cls(self, strength: float) -> list[float]:
        """Return the observed CLs at a strength, followed by the expected CLs of each band."""
        normal = NormalDist()
        separation = self.asimov.sigmas(strength)
        observed = math.nan if self.blind else math.exp(self._log_cls(strength))
        expected = [normal.cdf(band - separation) / normal.cdf(band) for band in BANDS]
        return [observed, *expected]

    def _log_cls(self, strength: float) -> float:
        from scipy.special import log_ndtr

        separation = self.asimov.sigmas(strength)
        if not separation > 0:
            return 0.0
        sigmas = self.data.sigmas(strength)
        if sigmas > separation:  # the best fit would be negative
            sigmas = (sigmas**2 + separation**2) / (2 * separation)
        return float(min(log_ndtr(-sigmas) - log_ndtr(separation - sigmas), 0.0))

    def _confirmed_crossing(
        self, excess: Callable[[float], float], profiles: list[StrengthProfile]
    ) -> float:
        """Repeat `_crossing` until fits from a second start agree with its result."""
        while True:
            found = self._crossing(excess, profiles)
            if found == math.inf or all(each.confirm(found) for each in profiles):
                return found

    def _crossing(
        self, excess: Callable[[float], float], profiles: list[StrengthProfile]
    ) -> float:
        """Find where ``excess``, which is negative at zero, last turns positive.

        The result is infinite if that does not happen within the strength's bounds.
        """
        allowed = [s for s in self.strengths_of_minima(profiles) if excess(s) < 0]
        low = max([0.0, *allowed])
        bound = float(self.problem.bounds[1, self.index])
        step = float(self.problem.errors[self.index])
        is_rough = self.problem.statistic.is_costly
        resolution = ROUGH_STRENGTH_RESOLUTION if is_rough else STRENGTH_RESOLUTION
        known = []
        if self.data not in profiles:
            # The Asimov data have been fitted at the strengths that earlier searches tried.
            known = sorted(s for s in self._tried_strengths if s > low)
        for _ in range(len(known) + _DOUBLINGS):
            if known:
                high = known.pop(0)
            else:
                step *= 2
                high = min(low + step, bound)
            self._tried_strengths.append(high)
            if excess(high) > 0:
                found = _root_between(excess, low, high, resolution)
                self._tried_strengths.append(found)
                return found
            if high == bound:
                break
            low = high
        return math.inf


def _with_predicted_data(problem: Problem, index: int) -> Problem | None:
    """Replace the data of a blind search by what its visible bins predict without a signal.

    Returns ``None`` if no bin is blind and no mask hides all of the signal.
    """
    total = problem.total
    has_effect = total.defaults.free
    low, high = problem.bounds[:, index]
    signal_is_hidden = not has_effect[index] and low < high
    has_blind_bins = any(channel.blind.any() for channel, _ in total.channels)
    if not (signal_is_hidden or has_blind_bins):
        return None
    opened = total.unblinded(masked_channels=signal_is_hidden)
    # The fit fixed these parameters only because no visible bin depends on them.
    released = opened.defaults.free & ~has_effect
    if signal_is_hidden and not released[index]:
        return None
    x = problem.solve(best_fit(problem).x, {index: 0.0}).x
    asimov = Ensemble(total, x, fitted_mc=True).asimov
    predicted = problem.but(
        total=asimov.unblinded(masked_channels=signal_is_hidden),
        values=x,
        free=problem.free | released,
    )
    errors = predicted.minimize_each(x[np.newaxis], predicted.free, FIT).errors[0]
    return predicted.but(errors=np.where(errors > 0, errors, problem.errors))


def _bounded_at_zero(
    problem: Problem, index: int, best: Minimum
) -> tuple[Problem, Minimum]:
    """Set the strength's lower bound to zero, and return that problem with its best fit."""
    bounds = problem.bounds.copy()
    bounds[0, index] = 0.0
    problem = problem.but(bounds=bounds)
    if best.x[index] < 0:
        at_zero = problem.solve(best.x, {index: 0.0})
        best = problem.solve(at_zero.x)
    return problem, best


def _root_between(
    function: Callable[[float], float], low: float, high: float, resolution: float
) -> float:
    """Find a strength at which a function is nearly zero, or at which it jumps across zero."""
    from scipy.optimize import brentq

    def snapped(strength: float) -> float:
        # Brent's method has no tolerance on the value, but stops at an exact zero.
        value = function(strength)
        return value if abs(value) > UPPER_LIMIT_PRECISION else 0.0

    width = BRACKET_RESOLUTION * (high - low)
    return float(brentq(snapped, low, high, xtol=width, rtol=resolution))
