"""Reweighted events, sorted into the data's bins."""

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from finitemc._trace.checks import Checks
from finitemc._trace.running.evaluators import WeightEvaluator
from finitemc._trace.user.differences import bounds_in_force
from finitemc._typing import Bools, Floats, Ints
from finitemc.description.parameters import point_text
from finitemc.model.resampling import ResamplingUnits
from finitemc.model.source import Events, Routine, Source

# The square of a larger weight overflows.
_LARGEST_WEIGHT = 1e150
# Once so many values in a row were each followed by a gradient, one pass computes both.
_PAIRS_BEFORE_ONE_PASS = 2


class _RememberedSums(NamedTuple):
    """The result of an earlier pass over the events."""

    #: The parameters' values as bytes, or ``None`` before the first pass.
    point: bytes | None
    sums: Floats
    #: The bounds within which finite differences were taken, if any were.
    bounds: object = None


_NO_SUMS = _RememberedSums(None, np.empty(0))


class ReweightedSource(Source):
    """A sample of events that are sorted by bin, and whose weights follow the parameters.

    ``order`` holds each sorted event's index in the user's columns, and bin ``i`` has the
    sorted events ``offsets[i]:offsets[i + 1]``.

    A pass over the events is the slow part of a fit, so passes are saved in two ways. The last
    results are remembered, since a step often changes only other samples' parameters. And if the
    minimiser keeps asking for a value and then the gradient at that point, one pass gives both.
    """

    counts: Floats

    def __init__(
        self,
        name: str,
        checks: Checks,
        evaluator: WeightEvaluator,
        order: NDArray[Any],
        offsets: Ints,
    ) -> None:
        self.name = name
        self.parameters = checks.parameters
        self.offsets = offsets
        self.checks = [checks]
        self._evaluator = evaluator
        self._order = order
        self.exact_derivatives = evaluator.exact_derivatives
        self._set_multiplicity(evaluator.counts)

    def _set_multiplicity(self, multiplicity: Floats | None) -> None:
        """Set how often each event counts, and forget the results that depend on that."""
        #: How often each event counts; ``None`` means once.
        self.multiplicity = multiplicity
        if multiplicity is None:
            self.counts = np.diff(self.offsets).astype(np.float64)
        else:
            self.counts = self._per_bin(multiplicity)
        self.occupied = self.counts > 0
        # Threads share these two, so each is read once and replaced in one step.
        self._without_derivatives = _NO_SUMS
        self._with_derivatives = _NO_SUMS
        #: The point of the last new value, until a gradient is asked for.
        self._unpaired_point: bytes | None = None
        #: How many new values in a row were followed by a gradient at the same point.
        self._pairs = 0

    def _per_bin(self, array: Floats) -> Floats:
        """Sum an array over each bin's events, along its last axis."""
        filled = self.offsets[1:] > self.offsets[:-1]
        sums = np.zeros((*array.shape[:-1], len(filled)))
        sums[..., filled] = np.add.reduceat(array, self.offsets[:-1][filled], axis=-1)
        return sums

    def weights(self, values: Floats, derivatives: bool = False) -> Floats:
        """Return the sorted events' weights, and on request their derivatives, in rows."""
        weights = self._evaluator.weights(values, derivatives)
        bad = np.flatnonzero(~(np.abs(weights[0]) < _LARGEST_WEIGHT))
        if len(bad):
            first = bad[self._order[bad].argmin()]
            more = ""
            if len(bad) > 1:
                more = f", and {len(bad) - 1} more events are as bad"
            raise ValueError(
                f"Event {self._order[first]} of sample {self.name!r} has the weight "
                f"{weights[0, first]} at {point_text(self.parameters, values)}{more}. Cut such "
                "events, or limit the parameters to where the weight is defined."
            )
        return weights

    def evaluate(self, values: Floats, derivatives: bool = False) -> Floats:
        point = values.tobytes()
        if not derivatives:
            return self._sums_only(values, point)
        if point == self._unpaired_point:
            self._pairs += 1
        self._unpaired_point = None
        return self._sums_and_derivatives(values, point)

    def _sums_only(self, values: Floats, point: bytes) -> Floats:
        """Return sumw and sumw2, from memory if possible."""
        last = self._without_derivatives
        if point == last.point:
            return last.sums
        last = self._with_derivatives
        if point == last.point:
            return last.sums[:1]
        if self._unpaired_point is not None:  # no gradient followed the last value
            self._pairs = 0
        self._unpaired_point = point
        if self._pairs >= _PAIRS_BEFORE_ONE_PASS and self.exact_derivatives:
            return self._sums_and_derivatives(values, point)[:1]
        sums = self._sum_events(values, False)
        self._without_derivatives = _RememberedSums(point, sums)
        return sums

    def _sums_and_derivatives(self, values: Floats, point: bytes) -> Floats:
        """Return sumw, sumw2 and their derivatives, from memory if possible."""
        # Finite differences keep within the bounds, so other bounds give other derivatives.
        bounds = None if self.exact_derivatives else bounds_in_force()
        last = self._with_derivatives
        if point == last.point and bounds is last.bounds:
            return last.sums
        sums = self._sum_events(values, True)
        self._with_derivatives = _RememberedSums(point, sums, bounds)
        return sums

    def _sum_events(self, values: Floats, derivatives: bool) -> Floats:
        """Make one pass over the events, with the evaluator's own sums if it offers them."""
        sums = self._evaluator.sums(values, derivatives, self.multiplicity)
        if sums is not None:
            return sums
        weights = self.weights(values, derivatives)
        counted = weights if self.multiplicity is None else weights * self.multiplicity
        sumw = self._per_bin(counted)
        sumw2 = self._per_bin(counted * weights[0])
        sumw2[1:] *= 2  # ∂w² = 2 w ∂w
        return np.stack([sumw, sumw2], axis=1)

    def events(self, values: Floats, derivatives: bool = False) -> Events:
        return Events(self.offsets, self.weights(values, derivatives), self._times())

    def looks_like_mixture(self, values: Floats, bins: Ints) -> bool:
        return False

    def resampling_units(self, values: Floats) -> ResamplingUnits:
        found = self.events(values)
        counted = found.weights[0] * found.times
        return ResamplingUnits(found.bins, counted, counted * found.weights[0])

    def _with_multiplicity(self, multiplicity: Floats | None) -> Self:
        other = copy.copy(self)
        other._set_multiplicity(multiplicity)
        return other

    def renamed(self, name: str) -> Self:
        """Return a source of the same events under another name."""
        other = self._with_multiplicity(self.multiplicity)
        other.name = name
        return other

    def resampled(self, factors: Floats) -> Self:
        before = 1.0 if self.multiplicity is None else self.multiplicity
        other = self._with_multiplicity(factors * before)
        other.generated = math.inf  # the factors are Poisson counts
        return other

    def _times(self) -> Floats:
        """Return how often each event counts, as an array even if each counts once."""
        if self.multiplicity is None:
            return np.ones(len(self._order))
        return self.multiplicity

    def event_counts(self, values: Floats) -> Floats:
        return self._times()

    def left_occupied(self, factors: Floats) -> Bools:
        return self._per_bin(factors * self._times()) > 0

    @property
    def hessian(self) -> Callable[[Floats, Floats], Floats] | None:
        return self._hessian if self._evaluator.has_hessian else None

    def _hessian(self, values: Floats, weights: Floats) -> Floats:
        return self._evaluator.second_derivatives(values, weights, self.multiplicity)

    def compiled(self, factors: Floats | None) -> Routine | None:
        times = self.multiplicity if factors is None else factors * self._times()
        return self._evaluator.compiled(times)
