"""The unbiased estimating equation of a sum of channels and constraints.

The package ``kernel`` defines the equation and its symbols, and does the sums over bins.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from finitemc._messages import warn
from finitemc._typing import Bools, Floats, Ints
from finitemc.debiasing.double_count import remove_double_count
from finitemc.debiasing.kernel.channel import (
    EVENTS,
    INDICES,
    MOMENTS,
    OFFSETS,
    PARAMETERS,
    SUMMED,
    WEIGHTS,
    add_block,
    add_channel,
)
from finitemc.debiasing.kernel.records import NAIVE, VARIANCE
from finitemc.debiasing.parabola import expansion, is_gaussian
from finitemc.debiasing.tolerances import (
    LEAST_DATA_VARIANCE,
    SINGULARITY_OFFSET,
    TOLERATED_SCALE_SHIFT,
)
from finitemc.debiasing.variations import (
    KernelResults,
    NoiseAtPoint,
)
from finitemc.engine.channel import Channel
from finitemc.engine.terms import Total
from finitemc.model.source import Events

# By how many bins away a neighbour is: its weight when the MC's weights are smoothed.
_NEIGHBOUR_WEIGHTS = {1: 3, 2: 2, 3: 1}
# Two rows of the kernel's ``data``: the factor that makes the data a count, and the variance
# that the MC's events do not explain.
_SCALE, _EXTRA_VARIANCE = 1, 2


class Terms(NamedTuple):
    """The equation's value and derivatives at one point."""

    #: Two rows: the equation's value, and what that would be if the MC were exact.
    vectors: Floats
    #: Minus its Jacobian, its variance, and minus the Jacobian for exact MC; see ``kernel.records``.
    matrices: Floats
    #: For each fitted bin: g, which one data event adds, the factor on g³ in the skewness, and sumw2.
    rows: Floats


class _ChannelTerms(NamedTuple):
    """One channel's part of the equation, with its noisy variations if it has any."""

    terms: Terms
    noise: NoiseAtPoint | None


class Equation:
    """An equation for the parameters that holds on average at their true values.

    It does so for any amount of MC, whichever likelihood the channels have.
    """

    def __init__(self, total: Total, bounds: Floats, errors: Floats) -> None:
        self._outside_costs = total.outside_costs
        self._bounds = bounds
        self._errors = errors
        low, high = bounds
        self._offsets = np.minimum(SINGULARITY_OFFSET * errors, (high - low) / 2)
        self._lowest = low + self._offsets
        self._highest = high - self._offsets
        self._size = len(total.parameters)
        self._channels = [
            (_ChannelEquation(channel), indices) for channel, indices in total.channels
        ]
        self._gaussians = total.gaussians
        self._is_one_channel = len(total.terms) == len(total.channels) == 1

    def __call__(
        self, x: Floats, tested: Bools | None = None, moving: Bools | None = None
    ) -> Terms:
        """Evaluate the equation at ``x``, for a solution in the ``moving`` parameters.

        On a bound, or where the prediction does not change with a ``tested`` parameter, a point
        close by is used.
        """
        x = np.minimum(np.maximum(x, self._lowest), self._highest)
        terms = self._at(x, moving)
        if tested is None:
            return terms
        information = terms.matrices[NAIVE].diagonal()
        if information.all():
            return terms
        flat = tested & (information == 0)
        return self._at(x + self._offsets * flat, moving) if flat.any() else terms

    @property
    def rescales_data(self) -> bool:
        """True if weighted data get a smoothed scale here, and not the likelihood's own."""
        return any(part.rescales_data for part, _ in self._channels)

    def check(self, x: Floats) -> None:
        """Refuse outside costs that are not Gaussian near ``x``, and warn of mixed samples."""
        for term, at in self._outside_costs:
            if not is_gaussian(term, x[at], self._errors[at], self._bounds[:, at]):
                raise ValueError(
                    "Debiasing takes a cost from outside finitemc only if it is nearly Gaussian, "
                    "and this one is not. Write counts as a PoissonBinnedNLL of finitemc."
                )
        for part, indices in self._channels:
            for name in part.mixtures(x[indices]):
                warn(
                    f"The events of {name!r} do not change alike, as if it contained several samples. "
                    "Their noise is then hidden, and debiased results can be wrong. Pass each "
                    "sample as its own Template, or the events as Reweighted."
                )

    def _at(self, x: Floats, moving: Bools | None) -> Terms:
        parts = [part(x[indices]) for part, indices in self._channels]
        if self._is_one_channel:
            total = parts[0].terms
        else:
            total = self._sum_of_channels(parts)
            self._add_constraints(total, x)
        if moving is not None and any(each.noise for each in parts):
            variances = self._derivative_variances(parts)
            remove_double_count(total.matrices, total.rows[:, :-2], variances, moving)
        return total

    def _derivative_variances(self, parts: Sequence[_ChannelTerms]) -> Floats:
        """By fitted bin and parameter, return the variance that variations give the derivative."""
        blocks = []
        for (terms, noise), (_, indices) in zip(parts, self._channels, strict=True):
            blocks.append(np.zeros((len(terms.rows), self._size)))
            if noise:
                blocks[-1][:, indices] = noise.derivative_variances
        return np.concatenate(blocks)

    def _sum_of_channels(self, parts: Sequence[_ChannelTerms]) -> Terms:
        bins = sum(len(part.bins) for part, _ in self._channels)
        size = self._size
        total = Terms(
            np.zeros((2, size)), np.zeros((3, size, size)), np.zeros((bins, size + 2))
        )
        first = 0
        for (found, _), (part, indices) in zip(parts, self._channels, strict=True):
            total.vectors[:, indices] += found.vectors
            add_block(total.matrices, indices, found.matrices)
            stop = first + len(part.bins)
            total.rows[first:stop, indices] = found.rows[:, :-2]
            total.rows[first:stop, size:] = found.rows[:, -2:]
            first = stop
        return total

    def _add_constraints(self, total: Terms, x: Floats) -> None:
        """Add the Gaussians and the outside costs. They have no MC, so their score is unbiased."""
        for gaussian, indices in self._gaussians:
            precision = gaussian.precision_at(x[indices])
            offsets = gaussian.centre - x[indices]
            if gaussian.is_correlated:
                total.vectors[:, indices] += np.einsum("ij,j", precision, offsets)
                total.matrices[:, indices[:, np.newaxis], indices] += precision
            else:
                total.vectors[:, indices] += precision * offsets
                total.matrices[:, indices, indices] += precision
        for term, indices in self._outside_costs:
            gradient, hessian = expansion(
                term, x[indices], self._errors[indices], self._bounds[:, indices]
            )
            total.vectors[:, indices] -= gradient
            total.matrices[:, indices[:, np.newaxis], indices] += hessian


class _ChannelEquation:
    """One channel's part of the equation. It uses the real samples, without pseudo-events."""

    def __init__(self, channel: Channel) -> None:
        model = channel.samples
        grid = channel.grid
        #: The index of each source whose number of simulated events is fixed, and that number.
        self._fixed_sizes = [
            (j, each.generated)
            for j, each in enumerate(model.sources)
            if each.generated < math.inf
        ]
        self.bins = np.flatnonzero(channel.unmasked & model.occupied)
        self._neighbours = _neighbours(grid.shape)
        if not channel.unmasked.all():  # a masked neighbour gets no weight
            self._neighbours = self._neighbours.copy()
            self._neighbours[..., 1] *= channel.unmasked[self._neighbours[..., 0]]
        scale = _data_scale(channel, self._neighbours)
        self.rescales_data = scale is not channel.scale
        extra = channel.likelihood.extra_variance
        extra_variance = np.zeros(grid.size) if extra is None else extra * scale**2
        self._data = np.array(
            [channel.counts * scale, scale, extra_variance, scale / channel.scale]
        )
        self._model = model
        #: Each source with smoothed variations, and the indices of its parameters.
        self._sources = list(model.with_smoothed_variations())
        #: The last layout, after the events' offsets for which it was made.
        self._last_layout: tuple[Any, tuple[Ints, Ints]] | None = None

    def _layout(self, events: Sequence[Events | None]) -> tuple[Ints, Ints]:
        """Return the kernel's ``layout`` and ``integers``, which are reused until events migrate."""
        key = [None if each is None else each.offsets.tobytes() for each in events]
        last = self._last_layout
        if last is None or last[0] != key:
            last = key, self._new_layout(events)
            self._last_layout = last
        return last[1]

    def _new_layout(self, events: Sequence[Events | None]) -> tuple[Ints, Ints]:
        layout = np.empty((len(events), SUMMED + 1), np.int64)
        arrays = [np.empty(0, np.int64)]
        numbers = integers = 0  # how many of each come before the next entry
        for row, (source, indices), own in zip(
            layout, self._sources, events, strict=True
        ):
            rows = 1 + len(indices)  # the value, and its derivatives
            row[PARAMETERS] = len(indices)
            row[SUMMED] = source.keeps_total or source.generated < math.inf
            row[MOMENTS] = numbers
            numbers += 2 * rows * self._data.shape[1]
            row[INDICES] = integers
            arrays.append(indices)
            integers += len(indices)
            row[WEIGHTS] = numbers
            row[OFFSETS] = integers
            row[EVENTS] = -1
            if own is not None:
                row[EVENTS] = len(own.times)
                numbers += (rows + 1) * len(own.times)
                arrays.append(own.offsets)
                integers += len(own.offsets)
        return layout, np.concatenate(arrays)

    def mixtures(self, x: Floats) -> list[str]:
        """Return the names of the sources that seem to be sums of several samples."""
        return [
            source.name
            for source, indices in self._sources
            if source.looks_like_mixture(x[indices], self.bins)
        ]

    def __call__(self, x: Floats) -> _ChannelTerms:
        numbers = []
        events = []
        normalised = []
        data = self._data
        all_moments = []
        noise = None
        if self._model.noisy_sources:
            noise = NoiseAtPoint(self._model, self.bins, data[_SCALE], x)
            data = data.copy()
            data[_EXTRA_VARIANCE] += noise.weighting_variance
        for j, (source, indices) in enumerate(self._sources):
            values = x[indices]
            moments = source.evaluate(values, True)
            numbers.append(moments)
            all_moments.append(moments)
            if source.keeps_total:
                normalised.append((j, moments[0]))
            own = source.events(values, True)
            events.append(own)
            if own is None:
                continue
            weights = own.weights
            if own.shares is not None:
                # Migration fractions are not random, so fold them into the event's weight.
                weights = _with_shares(own, moments[:, 0])
                data = _with_missing_variance(data, own, weights[0], moments[0, 1])
            numbers += weights, own.times

        size = len(x)
        vectors = np.zeros((2 + 2 * len(self._sources), size))
        matrices = np.zeros((3, size, size))
        rows = np.zeros((len(self.bins), size + 2))
        gains = np.zeros(len(self.bins))
        corrections = np.zeros(
            (len(self._sources) if noise else 0, len(self.bins), size)
        )
        layout, integers = self._layout(events)
        add_channel(
            layout,
            integers,
            np.concatenate(numbers, axis=None),
            data,
            self.bins,
            self._neighbours,
            vectors,
            matrices,
            rows,
            gains,
            corrections,
        )
        if noise:
            results = KernelResults(vectors, matrices, rows, gains, corrections)
            noise.correct(
                results, all_moments, self._data[0], self._data[_EXTRA_VARIANCE]
            )
        if self._fixed_sizes or normalised:
            self._allow_for_fixed_totals(matrices[VARIANCE], vectors[2:], normalised)
        return _ChannelTerms(Terms(vectors[:2], matrices, rows), noise)

    def _allow_for_fixed_totals(
        self, variance: Floats, sums: Floats, normalised: list[tuple[int, Floats]]
    ) -> None:
        """Correct the ``variance`` for samples whose number of events, or yield, is fixed.

        ``sums`` has the rows Σ w g and Σ w² g of each sample in turn. ``normalised`` has the
        index and the moments of each sample whose yield is fixed.
        """
        for j, generated in self._fixed_sizes:
            # If one more event falls here, one fewer falls elsewhere.
            summed = sums[2 * j]
            variance -= summed[:, np.newaxis] * (summed / generated)
        for j, moments in normalised:
            # With the total fixed, an event counts only as far as its g differs from the mean.
            scale = self._data[_SCALE]
            sumw, sumw2 = (moments * [scale, scale**2]).sum(axis=1).tolist()
            mean = sums[2 * j] / (sumw or 1.0)
            cross = mean[:, np.newaxis] * (sumw2 / 2 * mean - sums[2 * j + 1])
            variance += cross + cross.T


def _with_shares(events: Events, sumw: Floats) -> Floats:
    """Return the weights times their migration fractions, with derivatives.

    The fractions' derivatives are smoothed, and belong to no single event. So what they add
    to the gradient of a bin's ``sumw`` is spread over its events in proportion to their weights.
    """
    weights = events.weights * events.share_rows[0]
    bins = events.bins
    sums = np.array(
        [np.bincount(bins, row * events.times, sumw.shape[1]) for row in weights]
    )
    missing = sumw[1:] - sums[1:]
    rates = np.divide(missing, sums[0], out=np.zeros(missing.shape), where=sums[0] != 0)
    weights[1:] += weights[0] * rates[:, bins]
    return np.asarray(weights)


def _with_missing_variance(
    data: Floats, events: Events, weights: Floats, sumw2: Floats
) -> Floats:
    """Return ``data`` with the part of ``sumw2`` that the weights lack as extra variance."""
    explained = np.bincount(events.bins, events.times * weights**2, len(sumw2))
    data = data.copy()
    data[_EXTRA_VARIANCE] += (sumw2 - explained).clip(min=0) * data[_SCALE] ** 2
    return data


def _data_scale(channel: Channel, neighbours: Ints) -> Floats:
    """Return the factor that makes each bin of weighted data a count.

    A bin's own factor falls when a large weight raises its count, which biases a fit. Where
    that matters, the factor comes from the neighbouring bins.
    """
    own = channel.scale
    counts = channel.counts
    if (own == own[0]).all():
        return own
    # Each bin adds a bias of about half an event, and the error is the root of all events.
    events = (counts * own)[channel.unmasked]
    if len(events) < 2 * TOLERATED_SCALE_SHIFT * math.sqrt(events.sum()):
        return own
    others, weights = neighbours[..., 0], neighbours[..., 1]
    variances = counts / own
    sumw = (counts[others] * weights).sum(axis=1)
    sumw2 = (variances[others] * weights).sum(axis=1)
    overall = counts.sum() / max(variances.sum(), LEAST_DATA_VARIANCE)
    scale = np.full(len(own), overall or 1.0)
    return np.asarray(np.divide(sumw, sumw2, out=scale, where=sumw2 > 0))


@functools.lru_cache(maxsize=16)
def _neighbours(shape: tuple[int, ...]) -> Ints:
    """Return an index and a weight for each bin's neighbours along the axes.

    The result has the shape (bins, neighbours, 2). A neighbour beyond the edge has the weight 0.
    """
    indices = np.arange(np.prod(shape)).reshape(shape)
    pairs = []
    for axis, length in enumerate(shape):
        positions = np.indices(shape, sparse=True)[axis]
        for separation, weight in _NEIGHBOUR_WEIGHTS.items():
            if separation >= length:
                continue
            for step in (separation, -separation):
                moved = positions + step
                inside = np.broadcast_to((moved >= 0) & (moved < length), shape)
                neighbour = np.roll(indices, -step, axis)
                pairs.append([neighbour.ravel(), weight * inside.ravel()])
    table = np.array(pairs, np.int64).reshape(-1, 2, indices.size)
    return table.transpose(2, 0, 1).copy()
