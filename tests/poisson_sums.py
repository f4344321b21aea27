"""Limits and p-values of Poisson counts by exact sums, beside those from toys."""

import itertools
import warnings

import numpy as np
from scipy import optimize, special, stats

import finitemc as fm


class Counting:
    """Bins with a known background, and a signal whose strength is called "s"."""

    def __init__(self, counts, signal, background):
        self.counts, self.signal, self.background = (
            np.atleast_1d(each).astype(float) for each in (counts, signal, background)
        )
        highest = 3 * np.maximum(self.counts, self.background) + 50
        outcomes = itertools.product(*(range(int(each)) for each in highest))
        self.outcomes = np.array([self.counts, *outcomes])
        self.best = self._best_strengths()

    def __repr__(self):
        return f"{self.counts.tolist()} on {self.background.tolist()}"

    def _best_strengths(self):
        low = np.zeros(len(self.outcomes))
        high = self.outcomes.sum(axis=1) / self.signal.sum() + 1
        for _ in range(50):
            middle = (low + high) / 2
            rates = middle[:, np.newaxis] * self.signal + self.background
            rises = (self.outcomes / rates - 1) @ self.signal > 0
            low, high = np.where(rises, middle, low), np.where(rises, high, middle)
        return low

    def _log_likelihood(self, strength):
        rates = np.multiply.outer(strength, self.signal) + self.background
        return (special.xlogy(self.outcomes, rates) - rates).sum(axis=1)

    def _probabilities(self, strength):
        rates = strength * self.signal + self.background
        return stats.poisson.pmf(self.outcomes[1:], rates).prod(axis=1)

    def _statistics(self, strength, side):
        """That of the data, and those of all outcomes."""
        rise = 2 * (self._log_likelihood(self.best) - self._log_likelihood(strength))
        rise *= side * (self.best - strength) >= 0
        return rise[0], rise[1:]

    def pvalue(self, strength, side=0):
        observed, each = self._statistics(strength, side)
        return self._probabilities(strength)[each >= observed - 1e-4].sum()

    def cls(self, strength, band=None):
        observed, each = self._statistics(strength, -1)
        null = self._probabilities(0.0)
        if band is not None:
            order = np.argsort(-each)
            rank = np.searchsorted(np.cumsum(null[order]), stats.norm.cdf(band))
            observed = each[order][rank]
        tail = each >= observed - 1e-4
        return self._probabilities(strength)[tail].sum() / null[tail].sum()

    def limits(self):
        """The observed limit, and those of the five bands."""
        highest = 3 * (self.counts.sum() + 10) / self.signal.sum()
        return [
            optimize.brentq(lambda s, b=band: self.cls(s, b) - 0.05, 0.1, highest)
            for band in (None, -2, -1, 0, 1, 2)
        ]

    def fit(self):
        model = {
            "s": fm.Template(self.signal, variance="zero"),
            "b": fm.Template(self.background, 1.0, variance="zero"),
        }
        with warnings.catch_warnings(action="ignore"):
            return fm.fit(fm.PoissonBinnedNLL(self.counts, model))


def at_sigmas(background, sigmas):
    """One bin whose count lies about so many standard deviations from the background."""
    count = stats.poisson.ppf(stats.norm.cdf(sigmas), background)
    return Counting(count, 1.0, background)


def with_warning(function, *arguments, **options):
    """The result, and whether it came with a warning."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        return function(*arguments, **options), bool(caught)
