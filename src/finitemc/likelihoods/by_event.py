"""Likelihoods with a term for every MC event, and for every bin of a histogram."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from finitemc._jit.compilation import inline
from finitemc._messages import warn
from finitemc._typing import Bools, Floats, Ints
from finitemc.likelihoods.base import Likelihood
from finitemc.likelihoods.blocks import FLOOR
from finitemc.model.channel import ChannelModel
from finitemc.model.combination.source import is_combination
from finitemc.model.dual import product
from finitemc.model.source import Evaluable, Events, Source


@inline
def with_penalty(
    value: float, k: float, total: float, gradients: Floats, first: int, stop: int
) -> float:
    """Return ``value`` plus the penalty of a bin whose ``total`` prediction is below ``FLOOR``.

    The penalty's derivative is added to ``gradients`` of the bin's terms ``first:stop``. This
    is the logarithmic part of ``engine.kernel.penalty``; negative terms supply the linear part.
    """
    if total < FLOOR:
        height = 3 * k
        value += height * math.log(2 - total / FLOOR)
        if gradients.shape[1]:
            for j in range(first, stop):
                gradients[0, j] -= height / (2 * FLOOR - total)
    return value


def _real_events(source: Source, values: Floats, derivatives: bool) -> Events | None:
    """Return a source's events, if it has any. A `Combination` counts as one histogram."""
    return None if is_combination(source) else source.events(values, derivatives)


def _negative_terms(
    channel: ChannelModel, x: Floats
) -> Iterator[tuple[str, Bools, Floats]]:
    """Yield each sample's name, its bins with a negative term, and the means of those terms.

    A bin with a variance but no yield counts as negative too.
    """
    samples = channel.samples
    for source, index in zip(samples.sources, samples.indices, strict=True):
        means, sumw2 = source.evaluate(x[index])[0].copy()
        bad = (means < 0) | ((means == 0) & (sumw2 > 0))
        events = _real_events(source, x[index], False)
        if events is not None:
            sumw = events.weights[0] * events.share_rows[0] * events.times
            negative = sumw < 0
            bins = events.bins[negative]
            bad[bins] = True
            means[bins] = sumw[negative]
        yield source.name, bad, means


class EventLikelihood(Likelihood):
    """A likelihood whose prediction is a sum of terms, each with a mean μ and a weight w.

    ``kernel(counts, offsets, sumw, weight, gradients)`` returns −ln L of all bins, where bin
    ``i`` has the terms ``offsets[i]:offsets[i + 1]``. ``gradients`` has no columns, or is zeros
    of shape (2, terms) that get the derivatives by μ and w.

    A negative term is refused at the start values. Later, the kernel leaves such a term out
    and adds |μ|, so that the cost keeps rising.
    """

    kernel: Callable[..., float]

    def refuse_large(self, counts: Floats, sizes: Ints) -> None:
        """Refuse bins with these data and numbers of terms, if they would take too long."""

    def for_channel(self, channel: ChannelModel) -> Likelihood:
        for found in _negative_terms(channel, channel.samples.start):
            channel.refuse_negative(*found)
        # Arranging the terms refuses a channel that is too large.
        self.of_channel(channel).arranged(channel.samples.start, False)
        return self

    def warn_at(self, channel: ChannelModel, x: Floats, where: str) -> None:
        for name, bad, means in _negative_terms(channel, x):
            bad = bad & channel.active
            if bad.any():
                warn(
                    f"At {where}, sample {name!r} has negative weights in "
                    f"{channel.grid.list_bins(bad, means)}. {channel.title} does not exist there, and the "
                    "cost is a penalty. Limit the parameters, or use MeanBinnedNLL.",
                    channel.grid.name,
                )

    def of_channel(self, channel: ChannelModel) -> "ChannelValue":
        """Return −ln L of the channel, as a function of its parameters."""
        return ChannelValue(channel, self)


class _SourceTerms(NamedTuple):
    """A source's terms: their means and weights, each followed by its derivatives."""

    sumw: Floats
    weight: Floats
    #: ``None`` for one term in each bin.
    offsets: Ints | None


class _Layout(NamedTuple):
    """How the terms of all sources, joined end to end, are sorted into the fitted bins."""

    #: The indices of the terms that are in fitted bins, sorted by bin.
    order: Ints
    #: For each sorted term, the number of its bin among the fitted ones.
    bins: Ints
    #: Where each fitted bin's terms begin.
    offsets: Ints
    #: For each sorted term, the factor that makes its bin's data a count.
    scale: Floats


def _terms(source: Source, values: Floats, derivatives: bool) -> _SourceTerms:
    """Return a term for each of a source's events, or for each bin if it is a histogram."""
    events = _real_events(source, values, derivatives)
    if events is not None:
        in_bin = events.weights
        if events.shares is not None:
            in_bin = product(in_bin, events.shares)
        return _SourceTerms(in_bin * events.times, events.weights, events.offsets)
    sumw, sumw2 = source.evaluate(values, derivatives).swapaxes(0, 1)
    divisor = np.where(sumw[0] > 0, sumw[0], np.inf)
    weight = sumw2 / divisor
    weight[1:] -= weight[0] * sumw[1:] / divisor
    return _SourceTerms(sumw, weight, None)


class ChannelValue(Evaluable):
    """The −ln L of one channel under an `EventLikelihood`. The engine calls it through Python."""

    def __init__(self, channel: ChannelModel, likelihood: EventLikelihood) -> None:
        self._model = channel.model
        self._likelihood = likelihood
        self._counts = channel.fitted_counts
        self._scale = channel.scale[channel.bins]
        #: For each bin of the grid, its number among the fitted bins, or −1.
        self._fitted_index = np.full(channel.grid.size, -1)
        self._fitted_index[channel.bins] = np.arange(len(self._counts))
        #: If each bin's variance is fixed as a + b sumw², the rows a and b.
        self._fixed_variance: Floats | None = None
        if channel.fixed_variance is not None:
            self._fixed_variance = channel.fixed_variance[0, channel.bins].T
        self.parameters = channel.parameters
        self.exact_derivatives = all(
            each.exact_derivatives for each in channel.model.sources
        )
        #: The last layout, after the sources' offsets for which it was made.
        self._last_layout: tuple[object, _Layout] | None = None

    def arranged(
        self, x: Floats, derivatives: bool
    ) -> tuple[list[_SourceTerms], _Layout]:
        """Return each source's terms, and their layout, which is reused until events migrate."""
        pairs = zip(self._model.sources, self._model.indices, strict=True)
        terms = [_terms(source, x[index], derivatives) for source, index in pairs]
        key = [None if t.offsets is None else t.offsets.tobytes() for t in terms]
        last = self._last_layout
        if last is None or last[0] != key:
            last = key, self._layout_of(terms)
            self._last_layout = last
        return terms, last[1]

    def _layout_of(self, terms: list[_SourceTerms]) -> _Layout:
        bins_by_source = []
        for each in terms:
            per_bin = 1 if each.offsets is None else np.diff(each.offsets)
            bins_by_source.append(np.repeat(self._fitted_index, per_bin))
        bins = np.concatenate(bins_by_source)
        sizes = np.bincount(bins[bins >= 0], minlength=len(self._counts))
        self._likelihood.refuse_large(self._counts, sizes)
        not_fitted = np.count_nonzero(bins < 0)
        order = np.argsort(bins, kind="stable")[not_fitted:]
        offsets = np.concatenate([[0], np.cumsum(sizes)])
        return _Layout(order, bins[order], offsets, self._scale[bins[order]])

    def _run(
        self, terms: list[_SourceTerms], layout: _Layout, gradients: Floats
    ) -> float:
        """Return −ln L, and fill in ``gradients`` by the sorted terms if it has columns."""
        sumw = np.concatenate([t.sumw[0] for t in terms])[layout.order]
        weight = np.concatenate([t.weight[0] for t in terms])[layout.order]
        sumw = sumw * layout.scale
        weight = weight * layout.scale
        if self._fixed_variance is not None:
            return self._run_at_fixed_variance(sumw, weight, layout, gradients)
        return self._likelihood.kernel(
            self._counts, layout.offsets, sumw, weight, gradients
        )

    def _run_at_fixed_variance(
        self, sumw: Floats, weight: Floats, layout: _Layout, gradients: Floats
    ) -> float:
        """Scale each bin's weights so that their variances add up to the fixed one, and run."""
        assert self._fixed_variance is not None
        constant, relative = self._fixed_variance
        bins = layout.bins
        size = len(constant)
        mean = np.bincount(bins, sumw, size)
        own_variance = np.bincount(bins, sumw * weight, size)
        divisor = np.where(own_variance > 0, own_variance, np.inf)
        ratio = ((constant + relative * mean**2) / divisor)[bins]
        value = self._likelihood.kernel(
            self._counts, layout.offsets, sumw, weight * ratio, gradients
        )
        if gradients.size:
            # The ratio depends on every term of its bin.
            by_ratio = np.bincount(bins, gradients[1] * weight, size)
            by_variance = (by_ratio / divisor)[bins]
            gradients[0] += by_variance * ((2 * relative * mean)[bins] - ratio * weight)
            gradients[1] = ratio * (gradients[1] - by_variance * sumw)
        return value

    def evaluate(self, x: Floats, derivatives: bool = False) -> Floats:
        """Return −ln L, followed on request by its derivative by each parameter."""
        terms, layout = self.arranged(x, derivatives)
        if not derivatives:
            return np.array([self._run(terms, layout, np.zeros((2, 0)))])
        gradients = np.zeros((2, len(layout.order)))
        value = self._run(terms, layout, gradients)

        # Undo the sorting, and apply the chain rule source by source.
        ends = np.cumsum([each.sumw.shape[1] for each in terms])
        unsorted = np.zeros((2, ends[-1]))
        unsorted[:, layout.order] = gradients * layout.scale
        parts = np.split(unsorted, ends[:-1], axis=1)
        by_x = np.zeros(len(x))
        for index, own, part in zip(self._model.indices, terms, parts, strict=True):
            by_x[index] += own.sumw[1:] @ part[0] + own.weight[1:] @ part[1]
        return np.append(value, by_x)
