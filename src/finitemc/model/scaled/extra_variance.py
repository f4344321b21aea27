"""A scaled source with a further variance in each bin."""

import copy
from typing import Self, cast

from finitemc._typing import Bools, Floats, Ints
from finitemc.model.dual import SharedParameters, product, ratio
from finitemc.model.scaled.function import GridFunction
from finitemc.model.scaled.source import ScaledSource, compiled_product
from finitemc.model.source import Events, Routine, Source

_SCALED, _VARIANCE = 0, 1


class ExtraVariance(Source):
    """Toys redraw it bin by bin, and not event by event, so that they have that variance too."""

    def __init__(self, scaled: ScaledSource, variance: GridFunction) -> None:
        self._scaled = scaled
        self._variance = variance
        self._shared = SharedParameters([scaled.parameters, variance.parameters])
        #: In a toy, the factor on each bin.
        self._fluctuation: Floats | None = None
        self.name = scaled.name
        self.parameters = self._shared.merged
        self.occupied: Bools = scaled.occupied
        self.generated = scaled.generated
        self.keeps_total = scaled.keeps_total
        self.exact_derivatives = scaled.exact_derivatives and variance.exact_derivatives
        self.checks = [*scaled.checks, *variance.checks]

    @property
    def varied_template(self) -> Source | None:
        return self._scaled.varied_template

    def with_template(self, template: Source) -> Source:
        other = copy.copy(self)
        other._scaled = cast(ScaledSource, self._scaled.with_template(template))
        return other

    def _scaled_values(self, values: Floats) -> Floats:
        return values[self._shared.indices[_SCALED]]

    def _moments(self, values: Floats, derivatives: bool) -> Floats:
        moments = self._scaled.evaluate(self._scaled_values(values), derivatives)
        return self._shared.spread(moments, _SCALED, derivatives)

    def _variances(self, values: Floats, derivatives: bool) -> Floats:
        own = values[self._shared.indices[_VARIANCE]]
        rows = self._variance.evaluate(own, derivatives)[:, 0]
        self._variance.refuse(rows[0] < 0, rows[0], own, "negative")
        return self._shared.spread(rows, _VARIANCE, derivatives)

    def evaluate(self, values: Floats, derivatives: bool = False) -> Floats:
        variances = self._variances(values, derivatives)
        moments = self._moments(values, derivatives)
        moments[:, 1] += variances
        return moments if self._fluctuation is None else moments * self._fluctuation

    def events(self, values: Floats, derivatives: bool = False) -> Events | None:
        """Heavier events that count less often, so that sumw stays and sumw2 grows."""
        events = self._scaled.events(self._scaled_values(values), derivatives)
        if events is None:
            return None
        sumw2 = self._moments(values, derivatives)[:, 1]
        growth = ratio(sumw2 + self._variances(values, derivatives), sumw2)
        growth = growth[:, events.bins]
        weights = self._shared.spread(events.weights, _SCALED, derivatives)
        shares = self._shared.spread(events.share_rows, _SCALED, derivatives)
        times = events.times
        if self._fluctuation is not None:
            times = times * self._fluctuation[events.bins]
        return Events(
            events.offsets, product(weights, growth), times, ratio(shares, growth)
        )

    def looks_like_mixture(self, values: Floats, bins: Ints) -> bool:
        return self._scaled.looks_like_mixture(self._scaled_values(values), bins)

    def resampled(self, factors: Floats) -> Self:
        toy = copy.copy(self)
        if self._fluctuation is not None:
            factors = factors * self._fluctuation
        toy._fluctuation = factors
        toy.occupied = self._scaled.occupied & (factors > 0)
        toy.generated = Source.generated
        return toy

    def compiled(self, factors: Floats | None) -> Routine | None:
        if factors is not None or self._fluctuation is not None:
            return None
        others = [self._scaled.factor, self._variance]
        return compiled_product(self._scaled.inner, others, None)
