"""Binned data beside the model that predicts them."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from finitemc._typing import Bools, Floats, Ints
from finitemc.binning.grid import Grid
from finitemc.description.analysis import ChannelDescription
from finitemc.description.parameters import Parameter
from finitemc.model.empty_bins import apply_empty_rule, donor_of
from finitemc.model.model import Model
from finitemc.model.pseudo_events import PseudoEvents


class NegativeWeightsError(ValueError):
    """A likelihood cannot take a sample's negative or cancelling weights."""


class Draws(NamedTuple):
    """A batch of toys of one channel, with a row for each toy."""

    counts: Floats
    #: For each source, how often its resampling units count. ``None`` leaves it as it is.
    factors: Sequence[Floats | None]


@dataclass(frozen=True, eq=False, kw_only=True)
class ChannelModel:
    """All of a channel but its likelihood. Arrays are flat.

    It never changes, so a result that holds one stays true.
    """

    #: The channel as it was built. Masks, toys and Asimov data change the fields below.
    description: ChannelDescription
    #: The name of the cost's class, for messages.
    title: str
    #: The description's samples, lowered. ``model`` adds pseudo-events to them.
    samples: Model
    counts: Floats
    #: For weighted data, their variances, and the Bohm–Zech factor that makes each a count.
    variances: Floats | None = None
    data_scale: Floats | None = None
    #: The bins that the user's mask keeps.
    selected: Bools
    #: The bins whose data are hidden, and are zero here.
    blind: Bools
    #: The cost's arguments of these names.
    empty: str
    mc_variance: str = "follow"
    #: If the data are the model's own prediction, the parameters of that.
    truth: Floats | None = None
    draws: Draws | None = None

    def but(self, **changes: Any) -> Self:
        """A copy with other fields."""
        return dataclasses.replace(self, **changes)

    def __getstate__(self) -> dict[str, Any]:
        # Cached properties are left out, as they hold machine addresses.
        return {
            each.name: getattr(self, each.name) for each in dataclasses.fields(self)
        }

    @property
    def grid(self) -> Grid:
        """The bins."""
        return self.description.grid

    @property
    def parameters(self) -> dict[str, Parameter]:
        """The parameters, in the order that ``x`` has in all methods."""
        return self.samples.parameters

    @cached_property
    def model(self) -> Model:
        """The model that is fitted."""
        if self.draws is not None:
            return self.samples
        return apply_empty_rule(self.empty, self.samples, self.counts, self.grid)

    @cached_property
    def unmasked(self) -> Bools:
        """The bins that are neither masked nor blind."""
        return self.selected & ~self.blind

    @cached_property
    def active(self) -> Bools:
        """The bins that are fitted."""
        return self.model.occupied & self.unmasked

    @cached_property
    def bins(self) -> Ints:
        """The numbers of the bins that are fitted."""
        return np.flatnonzero(self.active)

    @cached_property
    def scale(self) -> Floats:
        """For every bin, the factor that makes its data a count."""
        return np.ones(self.grid.size) if self.data_scale is None else self.data_scale

    @cached_property
    def fitted_counts(self) -> Floats:
        """The data as the likelihood sees them: in the fitted bins, and scaled."""
        return (self.counts * self.scale)[self.bins]

    @cached_property
    def inert(self) -> list[str]:
        """The parameters that belong only to samples without MC in the fitted bins."""
        useful = (s for s in self.model.sources if (s.occupied & self.active).any())
        used = {name for source in useful for name in source.parameters}
        return [name for name in self.parameters if name not in used]

    @cached_property
    def unit_count(self) -> int:
        """The number of resampling units in all samples."""
        start = self.samples.start
        return sum(len(source.event_counts(start[at])) for source, at in self.samples)

    def unblinded(self, if_masked: bool = False) -> Self:
        """The channel without blind bins, and on request without a mask that leaves no bin."""
        selected = self.selected
        if if_masked and not selected.any():
            selected = ~selected
        return self.but(selected=selected, blind=np.zeros_like(self.blind))

    def on_data(self, counts: Floats, samples: Model) -> Self:
        """The channel with other data or MC."""
        variances = None if self.data_scale is None else counts / self.data_scale
        return self.but(counts=counts, variances=variances, samples=samples, truth=None)

    def as_toy_batch(self, draws: Draws) -> tuple[Self, Bools]:
        """The channel as a batch of toys, and for each toy the bins with data but no MC."""
        without_mc = (draws.counts > 0) & self.unmasked
        for source, factors in zip(self.samples.sources, draws.factors, strict=True):
            left = source.occupied if factors is None else source.left_occupied(factors)
            without_mc &= ~left
        needs_events = self.empty == "pseudo_event" and without_mc.any()
        donor = donor_of(self.samples) if needs_events else None
        if donor is not None:
            extra = PseudoEvents(donor, np.asarray(without_mc.any(axis=0)))
            draws = Draws(draws.counts, [*draws.factors, without_mc.astype(np.float64)])
            samples = Model([*self.samples.sources, extra])
            return self.but(samples=samples, draws=draws), np.zeros_like(without_mc)
        # With neither data nor a prediction, a bin adds nothing to any likelihood.
        counts = np.where(without_mc, 0.0, draws.counts)
        return self.but(draws=Draws(counts, draws.factors)), without_mc

    def toy(self, index: int) -> Self:
        """One toy of a batch, as a channel of its own."""
        if self.draws is None:
            return self
        sources = [
            source if factors is None else source.resampled(factors[index])
            for source, factors in zip(
                self.samples.sources, self.draws.factors, strict=True
            )
        ]
        samples = self.samples.with_sources(sources)
        counts = self.draws.counts[index]
        return self.but(counts=counts, samples=samples, empty="skip", draws=None)

    def conditioned(self, x: Floats) -> Model:
        """The samples, with each bin's MC rates moved to their best fit to the data."""
        return self.samples.conditioned(x, self.counts, self.scale, self.active)

    @cached_property
    def fixed_variance(self) -> Floats | None:
        """Unless sumw2 follows the parameters, it is a + b sumw². Here are a and b by toy and bin."""
        if self.mc_variance == "follow":
            return None
        models = [self.model]
        if self.draws is not None and any(f is not None for f in self.draws.factors):
            models = [self.toy(i).model for i in range(len(self.draws.counts))]
        at_start = [model.total(self.samples.start) for model in models]
        sumw, sumw2 = np.swapaxes(at_start, 0, 1)
        relative = (sumw > 0) & (self.mc_variance == "relative")
        share = np.divide(sumw2, sumw * sumw, out=np.zeros(sumw.shape), where=relative)
        return np.stack([sumw2 * self.scale**2 * ~relative, share], axis=-1)

    def moments(self, x: Floats) -> Floats:
        """sumw and sumw2 of all samples together."""
        total = self.model.total(x)
        if self.fixed_variance is not None:
            constant, share = self.fixed_variance[0].T
            total[1] = constant / self.scale**2 + share * total[0] ** 2
        return total

    def variance_ratio(self, x: Floats) -> Floats | float:
        """The factor on each sample's sumw2 with which they add up to that of ``moments``."""
        if self.fixed_variance is None:
            return 1.0
        own = self.model.total(x)[1]
        ratio: Floats = np.divide(
            self.moments(x)[1], own, out=np.ones(len(own)), where=own > 0
        )
        return ratio

    def by_sample(self, x: Floats) -> dict[str, Floats]:
        """sumw and sumw2 of each sample, with its pseudo-events."""
        moments: dict[str, Floats] = {}
        for source, result in zip(self.model.sources, self.model.each(x), strict=True):
            moments[source.name] = result[0] + moments.get(source.name, 0.0)
        ratio = self.variance_ratio(x)
        for each in moments.values():
            each[1] *= ratio
        return moments

    def fitted(self, x: Floats) -> Floats:
        """sumw and sumw2 as the likelihood sees them: in the fitted bins, and scaled as the data."""
        scale = self.scale[self.bins]
        return np.asarray(self.moments(x)[:, self.bins] * [scale, scale**2])

    def refuse_negative_data(self) -> None:
        """Weighted data may be negative until a mask is set, but not in a fit."""
        if self.variances is not None:
            self.grid.refuse(
                (self.counts < 0) & self.active,
                self.counts,
                "The weighted data are negative",
                "Merge bins until all are positive. Or leave these out with cost.mask, which "
                "biases a fit upwards if they are many.",
            )

    def refuse_negative(self, name: str, bad: Bools, values: Floats) -> None:
        """Refuse a sample's ``bad`` bins, for a likelihood that treats each sample as a count."""
        if bad.any():
            raise NegativeWeightsError(
                f"{self.title} cannot take negative or cancelling weights, which sample {name!r} "
                f"has in {self.grid.list_bins(bad, values)}. Use EffectiveBinnedNLL or ConwayChi2, "
                "which need only a positive total. A variance without a yield counts as cancelling."
            )
