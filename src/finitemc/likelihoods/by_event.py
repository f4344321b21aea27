"""Likelihoods with a term for every MC event, and for every bin of a histogram."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from finitemc._messages import warn
from finitemc._typing import Bools, Floats, Ints
from finitemc.likelihoods.base import Likelihood
from finitemc.model.channel import ChannelModel
from finitemc.model.dual import product
from finitemc.model.source import Evaluable, Source


def _negative(channel: ChannelModel, x: Floats) -> Iterator[tuple[str, Bools, Floats]]:
    """Per sample, the bins with a term that is not positive, and its mean."""
    samples = channel.samples
    for source, index in zip(samples.sources, samples.indices, strict=True):
        means, sumw2 = source.evaluate(x[index])[0].copy()
        bad = (means < 0) | ((means == 0) & (sumw2 > 0))
        if (events := source.events(x[index])) is not None:
            bins, sumw = (
                events.bins,
                events.weights[0] * events.share_rows[0] * events.times,
            )
            bad[bins[sumw < 0]], means[bins[sumw < 0]] = True, sumw[sumw < 0]
        yield source.name, bad, means


class EventLikelihood(Likelihood):
    """No term may be negative."""

    #: As ``likelihoods.convolution.convolve``.
    kernel: Callable[..., float]

    def refuse_large(self, counts: Floats, sizes: Ints) -> None:
        """Refuse bins with these data and numbers of terms, if they would take too long."""

    def for_channel(self, channel: ChannelModel) -> Likelihood:
        for found in _negative(channel, channel.samples.start):
            channel.refuse_negative(*found)
        self.of_channel(channel).arranged(channel.samples.start, False)
        return self

    def warn_at(self, channel: ChannelModel, x: Floats, where: str) -> None:
        for name, bad, means in _negative(channel, x):
            if (bad := bad & channel.active).any():
                warn(
                    f"At {where}, sample {name!r} has negative weights in "
                    f"{channel.grid.list_bins(bad, means)}. {channel.title} does not exist there, and the "
                    "cost is a penalty. Limit the parameters, or use MeanBinnedNLL."
                )

    def of_channel(self, channel: ChannelModel) -> "ChannelValue":
        """−ln L of a whole channel, as a function of its parameters."""
        return ChannelValue(channel, self)


class _SourceTerms(NamedTuple):
    """A source's terms: their means and weights, each followed by its derivatives."""

    sumw: Floats
    weight: Floats
    #: ``None`` for one term in each bin.
    offsets: Ints | None


class _Layout(NamedTuple):
    """The terms of the fitted bins in order, with their bins, and where each bin begins."""

    order: Ints
    bins: Ints
    offsets: Ints
    scale: Floats


def _terms(source: Source, values: Floats, derivatives: bool) -> _SourceTerms:
    if (events := source.events(values, derivatives)) is not None:
        counted = (
            events.weights
            if events.shares is None
            else product(events.weights, events.shares)
        )
        return _SourceTerms(counted * events.times, events.weights, events.offsets)
    sumw, sumw2 = source.evaluate(values, derivatives).swapaxes(0, 1)
    divisor = np.where(sumw[0] > 0, sumw[0], np.inf)
    weight = sumw2 / divisor
    weight[1:] -= weight[0] * sumw[1:] / divisor
    return _SourceTerms(sumw, weight, None)


class ChannelValue(Evaluable):
    """−ln L of one channel, which Python computes."""

    def __init__(self, channel: ChannelModel, likelihood: EventLikelihood) -> None:
        self._model, self._likelihood, self._counts = (
            channel.model,
            likelihood,
            channel.fitted_counts,
        )
        self._place, self._scale = (
            np.full(channel.grid.size, -1),
            channel.scale[channel.bins],
        )
        self._place[channel.bins] = np.arange(len(self._counts))
        held = channel.fixed_variance
        self._held = None if held is None else held[0, channel.bins].T
        self.parameters = channel.parameters
        self.exact_derivatives = all(
            each.exact_derivatives for each in channel.model.sources
        )
        self._known: tuple[object, _Layout] | None = None

    def arranged(
        self, x: Floats, derivatives: bool
    ) -> tuple[list[_SourceTerms], _Layout]:
        """Each source's terms, and their order. That changes only if events move between bins."""
        pairs = zip(self._model.sources, self._model.indices, strict=True)
        terms = [_terms(source, x[index], derivatives) for source, index in pairs]
        key, known = (
            [None if t.offsets is None else t.offsets.tobytes() for t in terms],
            self._known,
        )
        if known is None or known[0] != key:
            bins = np.concatenate(
                [
                    np.repeat(
                        self._place, 1 if t.offsets is None else np.diff(t.offsets)
                    )
                    for t in terms
                ]
            )
            sizes = np.bincount(bins[bins >= 0], minlength=len(self._counts))
            self._likelihood.refuse_large(self._counts, sizes)
            order = np.argsort(bins, kind="stable")[np.count_nonzero(bins < 0) :]
            layout = _Layout(
                order,
                bins[order],
                np.concatenate([[0], np.cumsum(sizes)]),
                self._scale[bins[order]],
            )
            known = self._known = key, layout
        return terms, known[1]

    def _run(self, terms: list[_SourceTerms], layout: _Layout, slopes: Floats) -> float:
        sumw, weight = (
            np.concatenate(column)[layout.order] * layout.scale
            for column in zip(*((t.sumw[0], t.weight[0]) for t in terms), strict=True)
        )
        if self._held is None:
            return self._likelihood.kernel(
                self._counts, layout.offsets, sumw, weight, slopes
            )
        # All terms of a bin get wider alike, until their variances add up to the held one.
        bins, (fixed, share) = layout.bins, self._held
        mean, own = (
            np.bincount(bins, each, len(fixed)) for each in (sumw, sumw * weight)
        )
        held, own = fixed + share * mean**2, np.where(own > 0, own, np.inf)
        ratio = (held / own)[bins]
        value = self._likelihood.kernel(
            self._counts, layout.offsets, sumw, weight * ratio, slopes
        )
        if slopes.size:
            by_ratio = (np.bincount(bins, slopes[1] * weight, len(fixed)) / own)[bins]
            slopes[0] += by_ratio * ((2 * share * mean)[bins] - ratio * weight)
            slopes[1] = ratio * (slopes[1] - by_ratio * sumw)
        return value

    def evaluate(self, x: Floats, derivatives: bool = False) -> Floats:
        """−ln L, and on request its derivatives."""
        terms, layout = self.arranged(x, derivatives)
        slopes, by_x = np.zeros((2, len(layout.order) * derivatives)), np.zeros(len(x))
        value = self._run(terms, layout, slopes)
        if not derivatives:
            return np.array([value])
        splits = np.cumsum([each.sumw.shape[1] for each in terms])
        unsorted = np.zeros((2, splits[-1]))
        unsorted[:, layout.order] = slopes * layout.scale
        parts = np.split(unsorted, splits[:-1], axis=1)
        for index, (sumw, weight, _), part in zip(
            self._model.indices, terms, parts, strict=True
        ):
            by_x[index] += sumw[1:] @ part[0] + weight[1:] @ part[1]
        return np.append(value, by_x)
