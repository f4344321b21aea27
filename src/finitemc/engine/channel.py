"""Binned data with a model and a likelihood: what stands behind a cost."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from finitemc._typing import Bools, Floats, Ints
from finitemc.binning.grid import Grid
from finitemc.description.parameters import Parameter
from finitemc.engine import checks
from finitemc.engine.diagnosis import Diagnosis
from finitemc.engine.spectrum import Prediction, Spectrum
from finitemc.engine.table import Table
from finitemc.likelihoods.base import Likelihood
from finitemc.model.model import Model
from finitemc.model.pseudo_events import PseudoEvents


class NegativeWeightsError(ValueError):
    """A likelihood cannot take a sample's negative or cancelling weights."""


class Draws(NamedTuple):
    """Variants of a channel, such as toys, with one row for each."""

    counts: Floats
    #: For each source, how often its lumps count; ``None`` leaves it as it is.
    factors: Sequence[Floats | None]


@dataclass(frozen=True, eq=False)
class Channel:
    """It never changes, so a result that holds one stays true. Arrays are flat."""

    likelihood: Likelihood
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
    #: The bins that the user's mask keeps, and those whose data are hidden, and zero here.
    selected: Bools
    blind: Bools
    mc_variance: str = "follow"
    #: Whether it stands for a Poisson constraint, and not for the experiment's data.
    auxiliary: bool = False
    #: If its data are its own prediction, the parameters of that.
    truth: Floats | None = None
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
    def unmasked(self) -> Bools:
        """The bins that are neither masked nor blind."""
        return self.selected & ~self.blind

    def opened(self, if_masked: bool = False) -> Self:
        """Without blind bins, and on request without a mask that leaves no bin."""
        selected = (
            ~self.selected if if_masked and not self.selected.any() else self.selected
        )
        return self.but(selected=selected, blind=np.zeros_like(self.blind))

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
        return self.likelihood.constant(self) if self.draws is None else 0.0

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

    def toy(self, index: int) -> Self:
        """One of the draws as a channel of its own."""
        if self.draws is None:
            return self
        pairs = zip(self.samples.sources, self.draws.factors, strict=True)
        sources = [s if f is None else s.repeated(f[index]) for s, f in pairs]
        counts, samples = self.draws.counts[index], self.samples.with_sources(sources)
        likelihood = self.likelihood.toy(index)
        return self.but(
            likelihood=likelihood,
            counts=counts,
            samples=samples,
            empty="skip",
            draws=None,
        )

    def varied(self, draws: Draws) -> tuple[Self, Bools]:
        """The channel with variants, and in each of them the bins with data but no MC."""
        pairs = zip(self.samples.sources, draws.factors, strict=True)
        without_mc = (draws.counts > 0) & self.unmasked
        for source, factors in pairs:
            without_mc &= ~(
                source.occupied if factors is None else source.left_occupied(factors)
            )
        padding = self.empty == "pseudo_event" and without_mc.any()
        if padding and (donor := checks.donor_of(self.samples)):
            extra = PseudoEvents(donor, np.asarray(without_mc.any(axis=0)))
            draws = Draws(draws.counts, [*draws.factors, without_mc.astype(np.float64)])
            samples = Model([*self.samples.sources, extra])
            return self.but(samples=samples, draws=draws), np.zeros_like(without_mc)
        # With neither data nor a prediction, a bin adds nothing to any likelihood.
        counts = np.where(without_mc, 0.0, draws.counts)
        return self.but(draws=Draws(counts, draws.factors)), without_mc

    def on_data(self, counts: Floats, samples: Model) -> Self:
        """The same likelihood on other data or MC."""
        variances = None if self.data_scale is None else counts / self.data_scale
        return self.but(counts=counts, variances=variances, samples=samples, truth=None)

    def conditioned(self, x: Floats) -> Model:
        """The samples, with each bin's MC rates moved to their best fit to the data."""
        return self.samples.conditioned(x, self.counts, self.scale, self.active)

    @cached_property
    def fixed_variance(self) -> Floats | None:
        """Unless sumw2 follows the parameters: a and b in a + b sumw², by variant and bin."""
        if self.mc_variance == "follow":
            return None
        varies = self.draws is not None and any(
            f is not None for f in self.draws.factors
        )
        count = len(self.draws.counts) if self.draws is not None and varies else 0
        models = [self.toy(i).model for i in range(count)] or [self.model]
        sumw, sumw2 = np.swapaxes(
            [each.total(self.samples.start) for each in models], 0, 1
        )
        relative = (sumw > 0) & (self.mc_variance == "relative")
        share = np.divide(sumw2, sumw * sumw, out=np.zeros(sumw.shape), where=relative)
        return np.stack([sumw2 * self.scale**2 * ~relative, share], axis=-1)

    def moments(self, x: Floats) -> Floats:
        """sumw and sumw2 of all samples."""
        total = self.model.total(x)
        if self.fixed_variance is not None:
            fixed, share = self.fixed_variance[0].T
            total[1] = fixed / self.scale**2 + share * total[0] ** 2
        return total

    def variance_ratio(self, x: Floats) -> Floats | float:
        """The factor on each sample's sumw2 with which they add up to that."""
        if self.fixed_variance is None:
            return 1.0
        own = self.model.total(x)[1]
        return np.divide(self.moments(x)[1], own, out=np.ones(len(own)), where=own > 0)  # type: ignore[no-any-return]

    def by_sample(self, x: Floats) -> dict[str, Floats]:
        """sumw and sumw2 of each sample."""
        moments: dict[str, Floats] = {}
        for source, result in zip(self.model.sources, self.model.each(x), strict=True):
            moments[source.name] = result[0] + moments.get(source.name, 0.0)
        ratio = self.variance_ratio(x)
        for each in moments.values():
            each[1] *= ratio
        return moments

    def fitted(self, x: Floats) -> Floats:
        """sumw and sumw2 as the likelihood sees them: in its bins, and scaled as the data."""
        scale = self.scale[self.bins]
        return np.asarray(self.moments(x)[:, self.bins] * [scale, scale**2])

    def pinched(self, x: Floats) -> str:
        """The bins whose samples cancel or are negative at ``x``, where fits can stall."""
        sumw, sumw2 = self.moments(x)
        near_zero = (sumw < 0.01 * np.sqrt(sumw2)) & ~self._idle(sumw)
        return self.grid.list_bins(self.active & near_zero, sumw)

    def _idle(self, sumw: Floats) -> Bools:
        """The bins with neither data nor any sample's yield, which the kernels ignore."""
        idle: Bools = (sumw == 0) & (self.counts == 0)
        for source in self.model.sources if idle.any() else ():
            idle &= ~source.yielding
        return idle

    def warn_of_penalties(
        self, x: Floats, where: str, lifted: Bools | None = None
    ) -> None:
        """Warn if the cost at ``x`` is a wall. The likelihood's own nuisances may have ``lifted`` fitted bins off it."""
        sumw, sumw2 = self.moments(x)
        counted = self.active & ~self._idle(sumw)
        if lifted is not None:
            counted[self.bins] &= ~lifted
        elif self.likelihood.has_auxiliary_data:
            counted &= sumw2 == 0
        checks.warn_not_positive(self.grid, self.counts, sumw, sumw2, counted, where)

    def warn_of_escape(self, x: Floats, where: str) -> None:
        """Warn if the fit has made a bin stop counting."""
        if self.mc_variance == "follow" and self.likelihood.follows_sumw2:
            units = [self.scale, self.scale**2]
            start, now = (
                self.model.total(each) * units for each in (self.samples.start, x)
            )
            checks.warn_of_escape(
                self.grid, self.counts * self.scale, start, now, self.active, where
            )

    def diagnose(self, x: Floats) -> Diagnosis:
        """The MC's quality in each bin."""
        return Diagnosis(self, x)

    def spectrum(self, x: Floats) -> Spectrum:
        """The data and the prediction, with the MC's errors."""
        return Prediction(self, x).spectrum("MC uncertainty")

    def refuse_negative(self, name: str, bad: Bools, values: Floats) -> None:
        """For likelihoods that treat each sample as a count of its own."""
        if bad.any():
            raise NegativeWeightsError(
                f"{self.title} cannot take negative or cancelling weights, which sample {name!r} "
                f"has in {self.grid.list_bins(bad, values)}. Use EffectiveBinnedNLL or ConwayChi2, "
                "which need only a positive total. A variance without a yield counts as cancelling."
            )
