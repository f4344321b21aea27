"""One sample of events, both as a `Combination` of templates and as `Reweighted`."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import finitemc as fm


class SameEvents(NamedTuple):
    """Events with a row of coordinates for each axis, and a row of weights for each template."""

    coordinates: np.ndarray
    weights: np.ndarray
    edges: list
    coefficients: Callable
    #: The weight for `Reweighted`, a function of the columns w0, w1 and so on.
    weight: Callable

    def filled(self, weights):
        return np.histogramdd(self.coordinates.T, self.edges, weights=weights)[0]

    @property
    def templates(self):
        return [self.filled(w) for w in self.weights]

    @property
    def covariance(self):
        return np.array(
            [[self.filled(a * b) for b in self.weights] for a in self.weights]
        )

    def combination(self, **options):
        return fm.Combination(
            self.templates, self.coefficients, self.covariance, **options
        )

    def reweighted(self, **options):
        observables = dict(zip("xy", self.coordinates, strict=False))
        columns = {f"w{i}": w for i, w in enumerate(self.weights)}
        return fm.Reweighted(
            observables | columns, self.weight, list(observables), **options
        )

    def data(self, rng, *truth):
        """Poisson counts around what these events predict."""
        rates = self.filled(np.array(self.coefficients(*truth)) @ self.weights)
        return rng.poisson(rates.clip(min=0)), *self.edges


def through_three_points(c=0.0):
    """The parabola through the templates at c = 0, 1 and −1."""
    return [1 - c**2, (c**2 + c) / 2, (c**2 - c) / 2]


def _parabola(w0, w1, w2, *, c=0.0):
    return w0 + c * (w1 - w2) / 2 + c**2 * ((w1 + w2) / 2 - w0)


def operator(rng, size=4000, bins=10):
    """Exponential x with the weight 0.5 (1 + 0.05 c x)², filled at c = 0, 1 and −1."""
    x = rng.exponential(1, size)
    weights = np.array([0.5 * (1 + 0.05 * c * x) ** 2 for c in (0, 1, -1)])
    edges = [np.linspace(0, 4, bins + 1)]
    return SameEvents(x[np.newaxis], weights, edges, through_three_points, _parabola)


def quadratic(a=0.0, b=0.0):
    """All terms of a squared amplitude with two couplings."""
    return [1, a, b, a * a, a * b, b * b]


def _quadratic(w0, w1, w2, w3, w4, w5, *, a=0.0, b=0.0):
    return w0 + a * (w1 + a * w3 + b * w4) + b * (w2 + b * w5)


def interference(rng, size=600, bins=(4, 3), negative=0.15):
    """Two couplings in two dimensions, with weights of either sign.

    The tail has bins without events, and bins with fewer events than templates.
    """
    x = rng.exponential(0.5, size)
    y = rng.uniform(0, 1, size)
    first = x + rng.normal(0, 0.5, size)
    second = y - 0.5 + rng.normal(0, 0.3, size)
    base = rng.lognormal(0, 0.3, size) * np.where(rng.random(size) < negative, -1, 1)
    terms = [first**0, 2 * first, 2 * second, first**2, 2 * first * second, second**2]
    edges = [np.linspace(0, 4.4, bins[0] + 1), np.linspace(0, 1, bins[1] + 1)]
    return SameEvents(np.array([x, y]), base * terms, edges, quadratic, _quadratic)
