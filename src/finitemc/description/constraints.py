"""Constraints: what auxiliary measurements say about parameters."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self, TypeGuard

import numpy as np

from finitemc._typing import Bools, Floats


@dataclass(frozen=True, eq=False)
class Gaussian:
    """A Gaussian constraint on one or more parameters."""

    #: In a batch of toys, this has a row for each toy.
    centre: Floats
    #: A matrix, or its diagonal.
    covariance: Floats

    @classmethod
    def of(cls, centre: float, width: float) -> "Gaussian":
        """The constraint of one parameter."""
        return Gaussian(
            np.array([centre], np.float64), np.array([width**2], np.float64)
        )

    @property
    def is_correlated(self) -> bool:
        """Whether the covariance is a matrix."""
        return self.covariance.ndim == 2

    @property
    def variances(self) -> Floats:
        """The variance of each parameter, as pulls are measured in."""
        return self.covariance.diagonal() if self.is_correlated else self.covariance

    @property
    def width(self) -> float:
        """The standard deviation of the first parameter."""
        return math.sqrt(self.variances[0])

    @property
    def widths(self) -> Floats:
        """A row of widths below the centre, and a row of those above it."""
        return np.sqrt([self.variances, self.variances])

    @property
    def is_symmetric(self) -> bool:
        """Whether its widths are the same on both sides."""
        return np.array_equal(*self.widths)

    def pull(self, value: float) -> float:
        """How many widths a value of the first parameter lies above the centre."""
        offset = value - float(self.centre[0])
        below, above = self.widths[:, 0]
        return float(offset / (above if offset > 0 else below))

    @property
    def precision(self) -> Floats:
        """The inverse of the covariance, in the same shape."""
        if not self.is_correlated:
            return 1 / self.covariance
        units = np.sqrt(np.outer(self.variances, self.variances))
        return np.ascontiguousarray(np.linalg.inv(self.covariance / units) / units)

    @property
    def precision_above(self) -> Floats:
        """The precision that holds where a parameter lies above its centre."""
        return self.precision

    def precision_at(self, x: Floats) -> Floats:
        """The Hessian of −ln L at ``x``, in the shape of the covariance."""
        return self.precision

    def chi2(self, x: Floats, chosen: Bools) -> Floats:
        """For each row of ``x``, the χ² of the chosen parameters alone."""
        offsets = (x - self.centre)[:, chosen]
        if self.is_correlated:
            pulls = np.linalg.solve(self.covariance[chosen][:, chosen], offsets.T).T
        else:
            pulls = offsets * self.precision_at(x)[..., chosen]
        return np.asarray((offsets * pulls).sum(axis=1))

    def separated(self) -> list[Self] | None:
        """One constraint for each parameter, or ``None`` if they are correlated."""
        if self.is_correlated and np.count_nonzero(self.covariance) > len(self.centre):
            return None
        if len(self.centre) == 1 and not self.is_correlated:
            return [self]
        return [
            replace(
                self,
                centre=self.centre[i : i + 1],
                covariance=self.variances[i : i + 1],
            )
            for i in range(len(self.centre))
        ]

    def centred(self, centre: Floats) -> Self:
        """The constraint with another centre."""
        return replace(self, centre=centre)

    def toy(self, index: int) -> Self:
        """The constraint of one toy in a batch."""
        return self.centred(self.centre[index]) if self.centre.ndim == 2 else self

    def drawn_centres(
        self, streams: Iterator[np.random.Generator], toys: int
    ) -> Floats:
        """For each toy, a new auxiliary measurement around the centre."""
        noise = next(streams).standard_normal((toys, len(self.covariance)))
        if not self.is_correlated:
            return np.asarray(self.centre + noise * np.sqrt(self.covariance))
        # BLAS would make the last digits depend on the number of toys and of threads.
        root = np.linalg.cholesky(self.covariance)
        return np.asarray(self.centre + np.einsum("ij,tj->ti", root, noise))


@dataclass(frozen=True, eq=False)
class SplitGaussian(Gaussian):
    """A Gaussian with two widths. ``covariance`` holds the variances below the centre."""

    variances_above: Floats

    @classmethod
    def of_widths(cls, centre: float, below: float, above: float) -> Self:
        """The constraint of one parameter."""
        return cls(np.array([centre]), np.array([below**2]), np.array([above**2]))

    @property
    def widths(self) -> Floats:
        return np.sqrt([self.covariance, self.variances_above])

    @property
    def variances(self) -> Floats:
        return np.asarray(self.widths.mean(axis=0) ** 2)

    @property
    def precision_above(self) -> Floats:
        return 1 / self.variances_above

    def precision_at(self, x: Floats) -> Floats:
        return np.where(x > self.centre, self.precision_above, self.precision)

    def drawn_centres(
        self, streams: Iterator[np.random.Generator], toys: int
    ) -> Floats:
        below, above = self.widths
        distance = np.abs(next(streams).standard_normal((toys, len(below))))
        # A centre below the truth puts the truth on the side with the upper width.
        is_lower = next(streams).random(distance.shape) < above / (below + above)
        return np.asarray(self.centre + distance * np.where(is_lower, -above, below))


@dataclass(frozen=True)
class PoissonCount:
    """An observed count whose mean is ``rate`` times one parameter."""

    count: float
    rate: float

    @property
    def centre(self) -> float:
        """The parameter's most likely value."""
        return self.count / self.rate

    @property
    def width(self) -> float:
        """The parameter's standard deviation. A count of zero has that of one event."""
        return math.sqrt(max(self.count, 1.0)) / self.rate


Constraint = Gaussian | PoissonCount


def has_unit_width(constraint: Constraint | None) -> TypeGuard[Gaussian]:
    """Whether it is a Gaussian of width 1 on both sides, as that of a systematic is."""
    return isinstance(constraint, Gaussian) and bool((constraint.widths == 1).all())
