"""Binned data with a model and a likelihood: what stands behind a cost."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from finitemc._typing import Bools, Floats, Ints
from finitemc.binning.grid import Grid
from finitemc.cost import checks
from finitemc.cost.diagnosis import Diagnosis
from finitemc.cost.form import Form
from finitemc.cost.table import Table
from finitemc.model.model import Model
from finitemc.model.parameters import Parameter
from finitemc.model.pseudo_events import PseudoEvents


class Draws(NamedTuple):
    """Variants of a channel, such as toys, with one row for each."""

    counts: Floats
    #: For each source, how often its lumps count; ``None`` leaves it as it is.
    factors: Sequence[Floats | None]


@dataclass(frozen=True, eq=False)
class Channel:
    """It never changes, so a result that holds one stays true. Arrays are flat."""

    form: Form
    #: The name of the cost's class, for messages.
    title: str
    grid: Grid
    counts: Floats
    #: For weighted data, their variances, and the Bohm–Zech factor that makes each a count.
    variances: Floats | None
    data_scale: Floats | None
    #: The model as given; ``model`` adds pseudo-events to it.
    samples: Model
    empty: str
    unmasked: Bools
    draws: Draws | None = None

    def but(self, **changes: Any) -> Self:
        """The same with other fields."""
        return dataclasses.replace(self, **changes)

    def __reduce__(self) -> tuple[Any, ...]:
        # What is cached holds machine addresses.
        return Channel, tuple(getattr(self, f.name) for f in dataclasses.fields(self))

    @property
    def parameters(self) -> dict[str, Parameter]:
        """In the order of ``x`` in the methods here."""
        return self.samples.parameters

    @cached_property
    def model(self) -> Model:
        """The model that is fitted."""
        if self.draws is not None:
            return self.samples
        return checks.apply_empty_rule(self.empty, self.samples, self.counts, self.grid)

    @cached_property
    def active(self) -> Bools:
        """The bins that are fitted."""
        return self.model.occupied & self.unmasked

    @cached_property
    def bins(self) -> Ints:
        """Their numbers."""
        return np.flatnonzero(self.active)

    @cached_property
    def scale(self) -> Floats:
        """For every bin, the factor that makes its data a count."""
        return np.ones(self.grid.size) if self.data_scale is None else self.data_scale

    @cached_property
    def fitted_counts(self) -> Floats:
        """The data as the likelihood sees them: in its bins, and scaled."""
        return (self.counts * self.scale)[self.bins]

    @property
    def fittable(self) -> Self:
        """Itself. Weighted data may be negative until a mask is set, but no longer."""
        if self.variances is not None:
            self.grid.refuse(
                (self.counts < 0) & self.active,
                self.counts,
                "The weighted data are negative",
                "Merge bins until all are positive. Or leave these out with cost.mask, which "
                "biases a fit upwards if they are many.",
            )
        return self

    @cached_property
    def constant(self) -> float:
        """What the kernels leave out of −ln L. Variants go without."""
        return self.form.constant(self) if self.draws is None else 0.0

    @cached_property
    def table(self) -> Table:
        """The templates and the data, packed for the kernels."""
        return Table(self.fittable)

    @cached_property
    def inert(self) -> list[str]:
        """The parameters that belong only to samples without MC in the fitted bins."""
        useful = (s for s in self.model.sources if (s.occupied & self.active).any())
        used = {name for source in useful for name in source.parameters}
        return [name for name in self.parameters if name not in used]

    def variant(self, index: int) -> Self:
        """One of the draws as a channel of its own."""
        if self.draws is None:
            return self
        pairs = zip(self.samples.sources, self.draws.factors, strict=True)
        sources = [s if f is None else s.repeated(f[index]) for s, f in pairs]
        counts, samples = self.draws.counts[index], self.samples.with_sources(sources)
        return self.but(counts=counts, samples=samples, empty="skip", draws=None)

    def varied(self, draws: Draws) -> tuple[Self, Bools]:
        """The channel with variants, and in each of them the bins with data but no MC."""
        pairs = zip(self.samples.sources, draws.factors, strict=True)
        stranded = (draws.counts > 0) & self.unmasked
        for source, factors in pairs:
            stranded &= ~(
                source.occupied if factors is None else source.left_occupied(factors)
            )
        padding = self.empty == "pseudo_event" and stranded.any()
        if padding and (donor := checks.donor_of(self.samples)):
            extra = PseudoEvents(donor, np.asarray(stranded.any(axis=0)))
            draws = Draws(draws.counts, [*draws.factors, stranded.astype(np.float64)])
            samples = Model([*self.samples.sources, extra])
            return self.but(samples=samples, draws=draws), np.zeros_like(stranded)
        # With neither data nor a prediction, a bin adds nothing to any likelihood.
        counts = np.where(stranded, 0.0, draws.counts)
        return self.but(draws=Draws(counts, draws.factors)), stranded

    def on_data(self, counts: Floats, samples: Model) -> Self:
        """The same likelihood on other data or MC."""
        variances = None if self.data_scale is None else counts / self.data_scale
        return self.but(counts=counts, variances=variances, samples=samples)

    def conditioned(self, x: Floats) -> Model:
        """The samples, with each bin's MC rates moved to their best fit to the data."""
        return self.samples.conditioned(x, self.counts, self.scale, self.active)

    def by_sample(self, x: Floats) -> dict[str, Floats]:
        """sumw and sumw2 of each sample."""
        moments: dict[str, Floats] = {}
        for source, result in zip(self.model.sources, self.model.each(x), strict=True):
            moments[source.name] = result[0] + moments.get(source.name, 0.0)
        return moments

    def fitted(self, x: Floats) -> Floats:
        """sumw and sumw2 as the likelihood sees them: in its bins, and scaled as the data."""
        scale = self.scale[self.bins]
        return np.asarray(self.model.total(x)[:, self.bins] * [scale, scale**2])

    def pinched(self, x: Floats) -> str:
        """The bins whose samples cancel or are negative at ``x``, where fits can stall."""
        sumw, sumw2 = self.model.total(x)
        near_zero = (sumw < 0.01 * np.sqrt(sumw2)) & ~self._idle(sumw)
        return self.grid.list_bins(self.active & near_zero, sumw)

    def _idle(self, sumw: Floats) -> Bools:
        """The bins with neither data nor any sample's yield, which the kernels ignore."""
        idle: Bools = (sumw == 0) & (self.counts == 0)
        for source in self.model.sources if idle.any() else ():
            idle &= ~source.yielding
        return idle

    def warn_of_walls(self, x: Floats, where: str) -> None:
        """Warn if the cost at ``x`` is a wall, and no longer the likelihood."""
        sumw, sumw2 = self.model.total(x)
        counted = self.active & ~self._idle(sumw)
        checks.warn_not_positive(self.grid, self.counts, sumw, sumw2, counted, where)

    def diagnose(self, x: Floats) -> Diagnosis:
        """The MC's quality in each bin."""
        samples, occupied = self.by_sample(x), self.samples.occupied
        return Diagnosis(self.grid, self.counts, samples, occupied, self.unmasked)

    def draw(self, x: Floats, band_variance: Floats | None, ax: Any = None) -> Any:
        """Draw the data over the stacked samples, and return the axes."""
        from finitemc.plot.spectrum import draw_spectrum

        return draw_spectrum(
            ax,
            self.grid,
            self.counts,
            self.data_scale,
            self.by_sample(x),
            self.active,
            band_variance,
        )

    def refuse_negative(self, name: str, bad: Bools, values: Floats) -> None:
        """For likelihoods that treat each sample as a count of its own."""
        self.grid.refuse(
            bad,
            values,
            f"{self.title} cannot take negative or cancelling weights, which "
            f"sample {name!r} has",
            "Use EffectiveBinnedNLL or a lite form, which need only a positive total.",
        )
