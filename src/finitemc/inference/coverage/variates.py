"""The random numbers of an experiment: Poisson counts, and the centres of Gaussian constraints.

Toys that are drawn with other means than the true ones still describe the true experiment, if each
is weighted by the ratio of the two probabilities. So each kind of variate can be moved, and knows
that ratio.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, Self

import numpy as np

from finitemc._typing import Floats, Ints
from finitemc.description.constraints import Gaussian
from finitemc.model.resampling import MOST_POISSON_EVENTS

Streams = Iterator[np.random.Generator]

# In events. It keeps the logarithm of a mean of zero finite.
_LEAST_MEAN = 1e-100
# A mean grows by at most e to this power, so that it cannot overflow.
_LARGEST_EXPONENT = 200.0


class Drawn(NamedTuple):
    """The values of one variate, with a row for each toy."""

    values: Floats
    #: What a systematic variance has added to the means of counts, if there is one.
    smearing: Floats | None = None


class Variate(Protocol):
    """The distribution of one array of random numbers."""

    @property
    def mean(self) -> Floats:
        """The values without any fluctuation."""

    def with_mean(self, mean: Floats) -> Self:
        """The same kind of distribution around other values, which may have a row for each toy."""

    def moved(self, start: Self, end: Self, fraction: float) -> Self:
        """The distribution, moved by this fraction of the way from ``start`` to ``end``."""

    def draw(self, streams: Streams, toys: int) -> Drawn:
        """Draw the values of some toys. More toys only add rows at the end."""

    def log_ratio(self, other: Self, drawn: Drawn) -> Floats:
        """For each toy, ln of its probability under ``other`` over that under this one."""


@dataclass(frozen=True, eq=False)
class Counts:
    """Independent Poisson counts."""

    mean: Floats
    #: The width of a Gaussian that smears each mean first, if there is one.
    width: Floats | None = None

    def with_mean(self, mean: Floats) -> Self:
        return replace(self, mean=mean)

    def moved(self, start: Self, end: Self, fraction: float) -> Self:
        # Means move by factors, so that they stay positive beyond both ends.
        positive = (start.mean > 0) & (end.mean > 0)
        growth = _log_growth(start.mean, end.mean)
        scaled = self.mean * np.exp((fraction * growth).clip(max=_LARGEST_EXPONENT))
        shifted = self.mean + fraction * (end.mean - start.mean)
        return self.with_mean(np.where(positive, scaled, shifted.clip(min=0.0)))

    def draw(self, streams: Streams, toys: int) -> Drawn:
        shape = toys, self.mean.shape[-1]
        smearing = None
        if self.width is not None:
            smearing = next(streams).standard_normal(shape) * self.width
        means = self._smeared(smearing)
        if means.max(initial=0.0) < MOST_POISSON_EVENTS:
            return Drawn(next(streams).poisson(means, shape).astype(float), smearing)
        counts = next(streams).poisson(means.clip(max=MOST_POISSON_EVENTS), shape)
        return Drawn(np.where(means < MOST_POISSON_EVENTS, counts, means), smearing)

    def log_ratio(self, other: Self, drawn: Drawn) -> Floats:
        means = np.maximum(self._smeared(drawn.smearing), _LEAST_MEAN)
        growth = _log_growth(means, other._smeared(drawn.smearing))
        # This is k ln(m'/m) − (m' − m), in a form that large counts do not spoil by rounding.
        by_bin = (drawn.values - means) * growth - means * (np.expm1(growth) - growth)
        return np.asarray(by_bin.sum(axis=1))

    def _smeared(self, smearing: Floats | None) -> Floats:
        if smearing is None:
            return self.mean
        return np.maximum(self.mean + smearing, 0.0)


def _log_growth(start: Floats, end: Floats) -> Floats:
    ratio = np.maximum(end, _LEAST_MEAN) / np.maximum(start, _LEAST_MEAN)
    return np.asarray(np.log(ratio))


@dataclass(frozen=True, eq=False)
class Centres:
    """The auxiliary measurements behind a Gaussian constraint, which is centred on the truth."""

    constraint: Gaussian

    @property
    def mean(self) -> Floats:
        return self.constraint.centre

    def with_mean(self, mean: Floats) -> Self:
        return replace(self, constraint=self.constraint.centred(mean))

    def moved(self, start: Self, end: Self, fraction: float) -> Self:
        return self.with_mean(self.mean + fraction * (end.mean - start.mean))

    def draw(self, streams: Streams, toys: int) -> Drawn:
        return Drawn(self.constraint.drawn_centres(streams, toys))

    def log_ratio(self, other: Self, drawn: Drawn) -> Floats:
        measured = self.constraint.centred(drawn.values)
        every = np.ones(len(self.mean), bool)
        return (measured.chi2(self.mean, every) - measured.chi2(other.mean, every)) / 2


@dataclass(frozen=True, eq=False)
class Sampling:
    """The joint distribution of all variates of an experiment."""

    variates: Sequence[Variate]

    @classmethod
    def mixed(cls, choices: Sequence[Self], chosen: Ints) -> Self:
        """The distribution for a batch in which each toy follows one of ``choices``."""
        variates = []
        for alike in zip(*(each.variates for each in choices), strict=True):
            means = np.array([each.mean for each in alike])
            variates.append(alike[0].with_mean(means[chosen]))
        return cls(variates)

    def moved(self, start: Self, end: Self, fraction: float) -> Self:
        """The distribution, moved by this fraction of the way from ``start`` to ``end``."""
        triples = zip(self.variates, start.variates, end.variates, strict=True)
        return type(self)([own.moved(a, b, fraction) for own, a, b in triples])

    def draw(self, streams: Streams, toys: int) -> list[Drawn]:
        """Draw every variate for a batch of toys."""
        return [each.draw(streams, toys) for each in self.variates]

    @property
    def typical(self) -> list[Drawn]:
        """The one toy in which nothing fluctuates."""
        return [Drawn(each.mean[np.newaxis]) for each in self.variates]

    def log_ratio(self, other: Self, drawn: Sequence[Drawn]) -> Floats:
        """For each toy, ln of its probability under ``other`` over that under this one."""
        triples = zip(self.variates, other.variates, drawn, strict=True)
        parts = [own.log_ratio(theirs, values) for own, theirs, values in triples]
        return np.asarray(np.sum(parts, axis=0))
