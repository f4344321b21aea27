"""Reweighted events, sorted into the data's bins."""

import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from finitemc._trace.checks import Checks
from finitemc._trace.running.evaluators import WeightEvaluator
from finitemc._trace.user.differences import bounds_in_force
from finitemc._typing import Bools, Floats, Ints
from finitemc.description.parameters import describe
from finitemc.model.resampling import ResamplingUnits
from finitemc.model.source import Events, Routine, Source

# The square of a larger weight overflows.
_LARGEST_WEIGHT = 1e150
# After so many values that were each followed by a gradient, one pass gives both.
_HABIT = 2


class ReweightedSource(Source):
    """``order`` holds each sorted event's place in the user's columns."""

    counts: Floats

    def __init__(
        self,
        name: str,
        checks: Checks,
        evaluator: WeightEvaluator,
        order: NDArray[Any],
        offsets: Ints,
    ) -> None:
        self.name, self.parameters, self.offsets = name, checks.parameters, offsets
        self.checks = [checks]
        self._evaluator = evaluator
        self._order = order
        self.exact_derivatives = evaluator.exact_derivatives
        self._count(evaluator.counts)

    def _count(self, multiplicity: Floats | None) -> None:
        #: How often each event counts; ``None`` means once.
        self.multiplicity = multiplicity
        self.counts = (
            np.diff(self.offsets).astype(np.float64)
            if multiplicity is None
            else self._per_bin(multiplicity)
        )
        self.occupied = self.counts > 0
        #: The last call without and with derivatives.
        self._last: list[tuple[bytes | None, object, Floats]] = [
            (None, None, self.counts)
        ] * 2
        self._awaited: bytes | None = None
        self._pairs = 0

    def _per_bin(self, array: Floats) -> Floats:
        filled = self.offsets[1:] > self.offsets[:-1]
        sums = np.zeros((*array.shape[:-1], len(filled)))
        sums[..., filled] = np.add.reduceat(array, self.offsets[:-1][filled], axis=-1)
        return sums

    def weights(self, values: Floats, derivatives: bool = False) -> Floats:
        weights = self._evaluator.weights(values, derivatives)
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
        key, (plain, full) = values.tobytes(), self._last
        limits = None if self.exact_derivatives else bounds_in_force()
        if derivatives:
            self._pairs, self._awaited = self._pairs + (key == self._awaited), None
        elif key == plain[0]:
            return plain[2]
        if key == full[0] and (limits is full[1] or not derivatives):
            return full[2] if derivatives else full[2][:1]
        if not derivatives:
            self._pairs, self._awaited = 0 if self._awaited else self._pairs, key
        wanted = derivatives or (self._pairs >= _HABIT and self.exact_derivatives)
        sums = self._sums(values, wanted)
        self._last[wanted] = key, limits, sums
        return sums if derivatives else sums[:1]

    def _sums(self, values: Floats, derivatives: bool) -> Floats:
        sums = self._evaluator.sums(values, derivatives, self.multiplicity)
        if sums is None:
            weights = self.weights(values, derivatives)
            counted = (
                weights if self.multiplicity is None else weights * self.multiplicity
            )
            sums = np.stack(
                [self._per_bin(counted), self._per_bin(counted * weights[0])], axis=1
            )
            sums[1:, 1] *= 2
        return sums

    def events(self, values: Floats, derivatives: bool = False) -> Events:
        return Events(
            self.offsets, self.weights(values, derivatives), self.event_counts(values)
        )

    def hides_samples(self, values: Floats, bins: Ints) -> bool:
        return False

    def resampling_units(self, values: Floats) -> ResamplingUnits:
        found = self.events(values)
        counted = found.weights[0] * found.times
        return ResamplingUnits(found.bins, counted, counted * found.weights[0])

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

    @property
    def hessian(self) -> Callable[[Floats, Floats], Floats] | None:
        return self._hessian if self._evaluator.has_hessian else None

    def _hessian(self, values: Floats, weights: Floats) -> Floats:
        return self._evaluator.second_derivatives(values, weights, self.multiplicity)

    def compiled(self, factors: Floats | None) -> Routine | None:
        return self._evaluator.compiled(
            self.multiplicity
            if factors is None
            else factors * self.event_counts(factors)
        )
