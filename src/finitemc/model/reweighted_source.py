"""Reweighted events, sorted into the data's bins."""

import itertools
import math
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from finitemc._typing import Bools, Floats, Ints
from finitemc.model.component import EventSource
from finitemc.model.event_weight import WeightChecks
from finitemc.model.parameters import describe
from finitemc.model.resampling import Lumps
from finitemc.model.weighers import Weigher

# The square of a larger weight overflows.
_LARGEST_WEIGHT = 1e150


class ReweightedSource(EventSource):
    """``order`` holds each sorted event's place in the user's columns."""

    def __init__(
        self,
        name: str,
        checks: WeightChecks,
        weigher: Weigher,
        order: NDArray[Any],
        offsets: Ints,
    ) -> None:
        self.name, self.parameters, self.offsets = (
            name,
            checks.parameters,
            offsets,
        )
        self._checks, self._weigher, self._order = checks, weigher, order
        self.exact_derivatives = weigher.exact_derivatives
        self.knows_bends = weigher.knows_bends
        self._count(None)

    def _count(self, multiplicity: Floats | None) -> None:
        self.multiplicity = multiplicity
        self.counts = (
            np.diff(self.offsets).astype(np.float64)
            if multiplicity is None
            else self._per_bin(multiplicity)
        )
        self.occupied = self.counts > 0
        #: The last call without and with derivatives.
        self._last: list[tuple[bytes | None, Floats]] = [(None, self.counts)] * 2

    def _per_bin(self, array: Floats) -> Floats:
        filled = self.offsets[1:] > self.offsets[:-1]
        sums = np.zeros((*array.shape[:-1], len(filled)))
        sums[..., filled] = np.add.reduceat(array, self.offsets[:-1][filled], axis=-1)
        return sums

    def weights(self, values: Floats, derivatives: bool = False) -> Floats:
        weights = self._weigher.weights(values, derivatives)
        bad = np.flatnonzero(~(np.abs(weights[0]) < _LARGEST_WEIGHT))
        if len(bad):
            first = bad[self._order[bad].argmin()]
            more = f", and {len(bad) - 1} more events are as bad" * (len(bad) > 1)
            raise ValueError(
                f"Event {self._order[first]} of sample {self.name!r} has the weight "
                f"{weights[0, first]} at {describe(self.parameters, values)}{more}. Cut such "
                "events, or limit the parameters to where the weight is defined."
            )
        return weights

    def evaluate(self, values: Floats, derivatives: bool = False) -> Floats:
        key, (last_key, result) = values.tobytes(), self._last[derivatives]
        if key == last_key:
            return result
        sums = self._weigher.sums(values, derivatives, self.multiplicity)
        if sums is None:
            weights = self.weights(values, derivatives)
            counted = (
                weights if self.multiplicity is None else weights * self.multiplicity
            )
            sums = np.stack(
                [self._per_bin(counted), self._per_bin(counted * weights[0])], axis=1
            )
            sums[1:, 1] *= 2
        if (
            self.exact_derivatives or not derivatives
        ):  # differences depend on the limits
            self._last[derivatives] = key, sums
        return sums

    def lumps(self, values: Floats) -> Lumps:
        weights = self.weights(values)[0]
        counted = weights if self.multiplicity is None else weights * self.multiplicity
        bins = np.repeat(np.arange(len(self.counts)), np.diff(self.offsets))
        return Lumps(bins, counted, counted * weights)

    def _with_multiplicity(self, multiplicity: Floats | None) -> Self:
        other = object.__new__(type(self))
        other.__dict__ = self.__dict__.copy()
        other._count(multiplicity)
        return other

    def renamed(self, name: str) -> Self:
        """The same events under another name."""
        other = self._with_multiplicity(self.multiplicity)
        other.name = name
        return other

    def repeated(self, factors: Floats) -> Self:
        before = 1.0 if self.multiplicity is None else self.multiplicity
        other = self._with_multiplicity(factors * before)
        other.generated = math.inf  # the factors are Poisson counts
        return other

    def event_counts(self, values: Floats) -> Floats:
        return (
            np.ones(len(self._order))
            if self.multiplicity is None
            else self.multiplicity
        )

    def left_occupied(self, factors: Floats) -> Bools:
        return self._per_bin(factors * self.event_counts(factors)) > 0

    def is_faithful(self, values: Floats) -> bool:
        return self._checks.passes(self.name, values)

    def may_jump(self) -> list[str]:
        return list(itertools.compress(self.parameters, self._weigher.may_jump()))

    def second_derivatives(self, values: Floats, slopes: Floats) -> Floats:
        return self._weigher.second_derivatives(values, slopes, self.multiplicity)

    def compiled(self, factors: Floats | None) -> tuple[int, Any] | None:
        if factors is None:
            return self._weigher.compiled(self.multiplicity, shared=True)
        return self._weigher.compiled(
            factors * self.event_counts(factors), shared=False
        )
