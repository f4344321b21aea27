"""CLs from the asymptotic formulae, and where they fail."""

import math
from collections.abc import Callable
from statistics import NormalDist

import numpy as np

from finitemc.inference.calibration import LikelihoodRatio
from finitemc.inference.ensemble import Ensemble
from finitemc.inference.fit import binned_terms, warn_of_walls
from finitemc.inference.problem import Minimum, Problem

#: The expected limits, in standard deviations.
BANDS = (-2, -1, 0, 1, 2)
# A bias in errors of the strength, and a share of the variance. Each is worth about 3% of
# the median limit.
_TOLERATED_BIAS = 0.1
_TOLERATED_SHARE = 0.06
_LEAST_EVENTS = 10.0
_DOUBLINGS = 40


class AsymptoticCLs:
    """The fits to the data, and to Asimov data without a signal."""

    def __init__(self, problem: Problem, parameter: str) -> None:
        (self.index,) = problem.point({parameter: 0.0})
        best = problem.best_fit()
        problem.box[0, self.index] = 0.0
        self.problem = problem
        self.background = problem.solve(best.x, {self.index: 0.0})
        warn_of_walls(problem.cost, self.background.x, f"{parameter} = 0")
        self.best = (
            best if best.x[self.index] >= 0 else problem.solve(self.background.x)
        )
        ensemble = Ensemble(problem.cost, self.background.x, reach=1.0)
        self._asimov = problem.with_cost(ensemble.asimov())
        self._asimov_best = self._asimov.solve(self.background.x)

    def held(self, strength: float) -> Minimum:
        """The fit to the data at this strength."""
        return self.problem.solve(self.best.x, {self.index: strength})

    def _root(self, problem: Problem, best: Minimum, strength: float) -> float:
        """The root of the one-sided statistic."""
        point = {self.index: strength}
        return math.sqrt(
            LikelihoodRatio(point, -1).between(problem.solve(best.x, point), best)
        )

    def _separation(self, strength: float) -> float:
        return self._root(self._asimov, self._asimov_best, strength)

    def expected(self, cl: float, band: int) -> float:
        """The limit of an experiment that fluctuates by so many standard deviations."""
        normal = NormalDist()
        wanted = band - normal.inv_cdf((1 - cl) * normal.cdf(band))
        return self._solve(lambda strength: self._separation(strength) - wanted)

    def observed(self, cl: float) -> float:
        """The data's limit."""
        from scipy.special import log_ndtr

        def excess(strength: float) -> float:
            root, separation = (
                self._root(self.problem, self.best, strength),
                self._separation(strength),
            )
            if separation == 0:
                return math.log(1 - cl)
            if root > separation:  # the best fit would be negative
                root = (root**2 + separation**2) / (2 * separation)
            return float(
                math.log(1 - cl) - log_ndtr(-root) + log_ndtr(separation - root)
            )

        return self._solve(excess)

    def _solve(self, excess: Callable[[float], float]) -> float:
        """Where a function that is negative at zero turns positive, or infinity."""
        from scipy.optimize import brentq

        low, limit = 0.0, float(self.problem.box[1, self.index])
        high = float(max(self.problem.errors[self.index], self.best.x[self.index]))
        for _ in range(_DOUBLINGS):
            if excess(high := min(high, limit)) > 0:
                return float(brentq(excess, low, high, xtol=1e-12 * high, rtol=1e-5))
            if high == limit:
                break
            low, high = high, 2 * high
        return math.inf

    def obstacle(self, median: float, noisy_mc: bool) -> str:
        """Why the formulae cannot be trusted around the median limit, or nothing."""
        if not math.isfinite(median):
            return ""
        channels = binned_terms(self._asimov.cost)
        if not all(term._fits_asimov for term, _ in channels):
            # A parabola with its minimum at b has the slope −2b/σ² at zero.
            error = median / self._separation(median)
            at_zero = self._asimov.solve(self.background.x, {self.index: 0.0})
            slope = (
                self._asimov.cost._differentiate(at_zero.x)[self.index]
                / self._asimov.errordef
            )
            if abs(bias := slope * error / 2) > _TOLERATED_BIAS:
                return (
                    "with so little MC the likelihood is biased on Asimov data, by "
                    f"{abs(bias):.2g} standard deviations"
                )
        with_signal = self.background.x.copy()
        with_signal[self.index] = median
        moments = [
            [term._fitted(x[places]) for term, places in channels]
            for x in (self.background.x, with_signal)
        ]
        background, signal = (np.concatenate(each, axis=1) for each in moments)
        # The likelihood ratio is nearly a weighted sum of the bins' counts.
        weights = np.log1p(
            abs(signal[0] - background[0]) / np.maximum(background.sum(axis=0), 1e-30)
        )
        mean, noise = np.maximum((background + signal) / 2, 1e-100)
        variance = weights**2 @ (mean + noise)
        blind = not any(term._sees_mc_variance for term, _ in channels)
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
