"""The source of a `Combination`, which treats its classes as reweighted events."""

import numpy as np

from finitemc._trace.event_weight import EventWeight
from finitemc._trace.running.evaluators import CompiledEvaluator
from finitemc._trace.user.linear_weight import LinearWeight
from finitemc._typing import Floats
from finitemc.description.parameters import point_text
from finitemc.model.combination.event_classes import EXACT_EVENTS, EventClasses
from finitemc.model.events.source import ReweightedSource
from finitemc.model.scaled.extra_variance import ExtraVariance
from finitemc.model.source import Events, Source
from finitemc.model.wrapper import Wrapper


class CombinationSource(ReweightedSource):
    """Classes of events with the weights Σ cᵢ aᵢ. Only their sumw and sumw2 are the real MC's."""

    def __init__(self, name: str, weight: LinearWeight, classes: EventClasses) -> None:
        order = np.arange(len(classes.sizes))
        columns = list(classes.totals)
        traced = EventWeight(weight, columns, len(order), classes.sizes)
        evaluator = traced.evaluator(order, classes.offsets)
        if isinstance(evaluator, CompiledEvaluator):
            # To condense the classes again would lose the noisy ones beside an exact one.
            evaluator.shortcut = None
        self._is_noisy = classes.sizes < EXACT_EVENTS
        self._is_rounding = classes.is_rounding
        super().__init__(name, traced.checks, evaluator, order, classes.offsets)

    def _set_multiplicity(self, multiplicity: Floats | None) -> None:
        super()._set_multiplicity(multiplicity)
        # As for any histogram, the number of real events is unknown.
        self.counts = None  # type: ignore[assignment]
        self._is_exact_bin = self._per_bin(self._times() * self._is_noisy) == 0

    def _sum_events(self, values: Floats, derivatives: bool) -> Floats:
        sums = super()._sum_events(values, derivatives)
        # Debiasing tells a bin without MC events by a variance of exactly zero.
        sums[:, 1, self._is_exact_bin] = 0.0
        return sums

    def weights(self, values: Floats, derivatives: bool = False) -> Floats:
        try:
            return super().weights(values, derivatives)
        except ValueError:
            self._evaluator.weights(
                values, False
            )  # the function's own errors come first
        raise ValueError(
            f"The coefficients of sample {self.name!r} are not finite at "
            f"{point_text(self.parameters, values)}. Limit the parameters to where they are "
            "defined."
        )

    def events(self, values: Floats, derivatives: bool = False) -> Events:
        # A bin without its last event must be empty, and not be left with a rounding error.
        found = super().events(values, derivatives)
        return found._replace(times=found.times * ~self._is_rounding)

    def event_counts(self, values: Floats) -> Floats:
        return super().event_counts(values) * self._is_noisy


def is_combination(source: Source) -> bool:
    """True for a `Combination` with any factors on it, whose single events mean nothing."""
    if isinstance(source, ExtraVariance):
        source = source._scaled
    if isinstance(source, Wrapper):
        return is_combination(source.inner)
    return isinstance(source, CombinationSource)
