"""The full Barlow–Beeston cost."""

from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from finitemc._arguments import one_of
from finitemc._math.stirling import poisson_floors
from finitemc._messages import warn
from finitemc._typing import Floats
from finitemc.binning.moments import effective_counts
from finitemc.cost.base import BinnedCost, Empty, Flow, Variance
from finitemc.engine.channel import Channel
from finitemc.likelihoods.barlow_beeston import BARLOW_BEESTON
from finitemc.likelihoods.base import Likelihood
from finitemc.model.component import Source
from finitemc.model.model import Model
from finitemc.model.pseudo_events import PseudoEvents, mean_weight, squared


class BarlowBeestonNLL(BinnedCost):
    """−ln L with one nuisance per sample and bin, solved inside the kernel.

    See Barlow and Beeston, Comput. Phys. Commun. 77 (1993) 219. A sample with no MC in a
    bin can still contribute there, with its mean weight. A sample without variance is
    exact. Simulated samples must be positive in every bin.

    The value includes the Poisson normalisation of the MC counts. Where these follow the
    parameters, it is taken at the start values, since it would otherwise pull on the fit
    even with infinite MC.

    Parameters
    ----------
    data, model, empty, flow, weighted_data, verbose, name, mc_variance, blind
        As for every cost.
    counts
        ``"effective"`` takes a bin as sumw²/sumw2 events. ``"raw"`` takes its true number
        of events with their mean weight, which ignores the spread of the weights. It needs
        `Reweighted` events, or templates whose events all have one weight.
    """

    def __init__(
        self,
        data: Any,
        model: Any,
        *,
        counts: Literal["effective", "raw"] = "effective",
        empty: Empty = "warn",
        flow: Flow = "drop",
        weighted_data: bool | None = None,
        verbose: int = 0,
        name: str | None = None,
        mc_variance: Variance = "follow",
        blind: bool | ArrayLike = False,
    ) -> None:
        raw = one_of("counts", counts, "effective", "raw") == "raw"
        self._likelihood = _BarlowBeestonForm(BARLOW_BEESTON, raw=raw)
        super().__init__(
            data,
            model,
            empty=empty,
            flow=flow,
            weighted_data=weighted_data,
            verbose=verbose,
            name=name,
            mc_variance=mc_variance,
            blind=blind,
        )


@dataclass(frozen=True, eq=False)
class _BarlowBeestonForm(Likelihood):
    """Where a source has no MC, the kernel gets the square of its mean weight as sumw2."""

    raw: bool = False

    def checked(self, channel: Channel) -> Likelihood:
        samples = channel.samples
        for source, moments in zip(samples.sources, _own_moments(samples), strict=True):
            sumw, sumw2 = moments
            channel.refuse_negative(source.name, (sumw <= 0) & (sumw2 > 0), sumw)
            if not self.raw or source.counts is not None:
                continue
            weights = sumw2[sumw > 0] / sumw[sumw > 0]
            if not np.allclose(weights, weights[:1], rtol=1e-6, atol=0):
                raise ValueError(
                    f"counts='raw' needs the number of events of sample {source.name!r}, "
                    "but it is a histogram of unequal weights. Pass its events as "
                    "fm.Reweighted, or use counts='effective'."
                )
        return self

    def warn_at(self, channel: Channel, x: Floats, where: str) -> None:
        for name, (sumw, sumw2) in channel.by_sample(x).items():
            if (bad := channel.active & (sumw < 0) & (sumw2 > 0)).any():
                warn(
                    f"At {where}, sample {name!r} is negative in "
                    f"{channel.grid.list_bins(bad, sumw)}. BarlowBeestonNLL has no nuisance "
                    "for what is negative, and takes it as exact. ConwayChi2 keeps its variance."
                )

    def encoded_rows(self, rows: Floats) -> Floats:
        sumw, sumw2 = rows[:, :2].sum(axis=2, keepdims=True).swapaxes(0, 1)
        weight = sumw2 / np.where(sumw == 0, np.inf, sumw)
        rows = rows.copy()
        rows[:, 1] = np.where(rows[:, 0] == 0, weight**2, rows[:, 1])
        return rows

    def encoded(self, source: Source) -> Source:
        return (
            source if isinstance(source, PseudoEvents) else _Encoded(source, self.raw)
        )

    def constant(self, channel: Channel) -> float:
        total, model = super().constant(channel), channel.model
        for source, moments in zip(model.sources, _own_moments(model), strict=True):
            events = effective_counts(*moments)
            if self.raw and source.counts is not None:
                events = source.counts
            events = events[channel.bins]
            total += float(poisson_floors(events[np.isfinite(events)]).sum())
        return total


def _own_moments(model: Model) -> list[Floats]:
    """sumw and sumw2 of each source: a template's before its scale, others' at the start."""
    start = model.start
    return [
        source.unscaled(start[index])
        for source, index in zip(model.sources, model.indices, strict=True)
    ]


class _Encoded(Source):
    """A source in the terms of ``likelihoods.barlow_beeston``."""

    def __init__(self, source: Source, raw: bool) -> None:
        self.name, self.parameters = source.name, source.parameters
        self.occupied, self.exact_derivatives = (
            source.occupied,
            source.exact_derivatives,
        )
        self._source, self._raw = source, raw

    def evaluate(self, values: Floats, derivatives: bool = False) -> Floats:
        source = self._source
        moments = source.evaluate(values, derivatives).copy()
        empty = ~moments[0].any(axis=0)
        if source.counts is not None:
            empty = source.counts == 0
            if self._raw:
                moments[:, 1] = squared(moments[:, 0]) / np.where(
                    empty, 1.0, source.counts
                )
        moments[:, 1, empty] = squared(mean_weight(source, moments))[:, np.newaxis]
        return moments

    def repeated(self, factors: Floats) -> Self:
        return type(self)(self._source.repeated(factors), self._raw)
