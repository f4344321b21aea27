"""Importance sampling: toys that are drawn where a tail is, and weighted back to the truth.

Plain toys reach a tail of 4σ once in 30,000. Here some are drawn around the observed data, and each
gets the weight p/p̄. In this, p is its probability under a hypothesis, and p̄ the mean of its
probabilities under all distributions that toys were drawn from (Veach and Guibas, SIGGRAPH 1995).
The hypothesis is always among those, so no weight is large.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np

from finitemc._typing import Bools, Floats, Ints
from finitemc.inference.coverage.ensemble import Ensemble
from finitemc.inference.coverage.variates import Sampling
from finitemc.inference.tolerances import TIE, TILT_PRECISION

#: The search for a distribution doubles its step at most so often, and then halves it so often.
_SEARCH_STEPS = 40


class TiltLine:
    """The distributions on a line that leads from an ensemble, at 0, to another truth, at 1."""

    def __init__(self, origin: Ensemble, start: Ensemble, end: Ensemble) -> None:
        """The line begins at ``origin``, and runs parallel to that from ``start`` to ``end``."""
        self._origin = origin.sampling
        self._ends = origin.sampling_of(start), origin.sampling_of(end)
        self._target = self.at(1.0)

    def at(self, position: float) -> Sampling:
        """Return the distribution at a position, which may lie beyond either end."""
        return self._origin.moved(*self._ends, position)

    def preference(self, position: float) -> float:
        """Return by how much, in χ², typical toys from here prefer the end to the origin."""
        typical = self.at(position).typical
        return 2 * float(self._origin.log_ratio(self._target, typical)[0])

    def tension(self, position: float) -> float:
        """Return by how much, in χ², typical toys from here disagree with the origin."""
        here = self.at(position)
        return 2 * float(self._origin.log_ratio(here, here.typical)[0])

    def where(self, measure: Callable[[float], float], goal: float, side: int) -> float:
        """Find where a measure reaches a goal, as it rises from 0 towards this side.

        Counts cannot fall below zero, so the measure may level off. Then the search ends there.
        """
        near, far = 0.0, float(side)
        last = measure(near)
        if last >= goal:
            return near
        for _ in range(_SEARCH_STEPS):
            value = measure(far)
            if not value < goal:
                break
            if value < last + TILT_PRECISION * abs(goal):
                return far
            near, far, last = far, 2 * far, value
        for _ in range(_SEARCH_STEPS):
            middle = (near + far) / 2
            value = measure(middle)
            if abs(value - goal) < TILT_PRECISION * abs(goal):
                return middle
            near, far = (middle, far) if value < goal else (near, middle)
        return near


class WeightedToys(NamedTuple):
    """Toys from several distributions in turn, in the order in which they were drawn."""

    #: Each toy's test statistic, which is NaN if its fit failed.
    statistics: Floats
    #: The number of the distribution that each toy came from.
    origins: Ints
    #: For each distribution, ln of every toy's probability under it, up to the toy's constant.
    log_probabilities: Floats

    @classmethod
    def joined(cls, batches: Sequence[Self]) -> Self:
        """Join batches of toys."""
        return cls(*(np.concatenate(x, axis=-1) for x in zip(*batches, strict=True)))

    def weights(self) -> Floats:
        """For each distribution, return the weights that make all toys a sample of it."""
        scaled = np.exp(self.log_probabilities - self.log_probabilities.max(axis=0))
        counts = np.bincount(self.origins, minlength=len(scaled))
        return np.asarray(scaled / (counts[:, np.newaxis] * scaled).sum(axis=0))

    def is_extreme(self, observed: float) -> Bools:
        """Mark the toys whose statistic is at least the observed one, or whose fit failed."""
        return ~(self.statistics < observed - TIE)


def effective_count(weights: Floats) -> float:
    """Return the number of equally weighted toys that are as precise as these."""
    largest = weights.max(initial=0.0)
    if not largest:
        return 0.0
    scaled = weights / largest
    return float(scaled.sum() ** 2 / (scaled**2).sum())


def standard_error(terms: Floats, origins: Ints) -> float:
    """Return the error of a sum over toys, of which each distribution gave a fixed number."""
    largest = (
        float(np.abs(terms).max()) or 1.0
    )  # the squares of a far tail would underflow
    parts = (terms[origins == each] / largest for each in np.unique(origins))
    return largest * math.sqrt(sum(len(part) * part.var() for part in parts))
