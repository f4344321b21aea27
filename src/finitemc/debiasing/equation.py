"""The unbiased estimating equation of a sum of channels and constraints."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from finitemc._messages import warn
from finitemc._typing import Bools, Floats, Ints
from finitemc.debiasing.kernel.channel import add_channel
from finitemc.debiasing.kernel.records import NAIVE, VARIANCE
from finitemc.debiasing.parabola import expansion, is_gaussian
from finitemc.engine.channel import Channel
from finitemc.engine.terms import Total
from finitemc.model.source import Events

# By the distance along an axis: how much a bin says about its neighbour's weights.
_SHARES = {1: 3, 2: 2, 3: 1}
# In errors.
_HAIR = 1e-6
# In errors: about the most that each bin's own scale may shift a fit to weighted data.
_TOLERATED_SHIFT = 0.1


class Terms(NamedTuple):
    """The equation at one point."""

    #: Its value, and what that would be if the MC were exact.
    vectors: Floats
    #: Its slope's negative, its variance and its naive slope; see ``debiasing.kernel.records``.
    matrices: Floats
    #: For each fitted bin, what one data event adds to it, its factor in the skewness, and sumw2.
    rows: Floats


class Equation:
    """It is zero on average at the true parameters, whichever likelihood the channels have."""

    def __init__(self, total: Total, bounds: Floats, errors: Floats) -> None:
        self._outside_costs, self._bounds, self._errors = (
            total.outside_costs,
            bounds,
            errors,
        )
        self._hair = np.minimum(_HAIR * errors, (bounds[1] - bounds[0]) / 2)
        self._inside = bounds[0] + self._hair, bounds[1] - self._hair
        self._size = len(total.parameters)
        self._channels = [
            (_ChannelEquation(channel), indices) for channel, indices in total.channels
        ]
        self._gaussians = total.gaussians
        self._alone = len(total.terms) == len(total.channels) == 1

    def __call__(self, x: Floats, tested: Bools | None = None) -> Terms:
        """On a limit, or where a tested parameter's slope vanishes, it is that from nearby."""
        x = np.minimum(np.maximum(x, self._inside[0]), self._inside[1])
        terms = self._at(x)
        if (
            tested is not None
            and not (slopes := terms.matrices[NAIVE].diagonal()).all()
        ):
            flat = tested & (slopes == 0)
            return self._at(x + self._hair * flat) if flat.any() else terms
        return terms

    @property
    def rescales_data(self) -> bool:
        """Whether it treats weighted data otherwise than a likelihood does."""
        return any(part.rescales_data for part, _ in self._channels)

    def check(self, x: Floats) -> None:
        """Refuse, or warn of, what it cannot see around ``x``."""
        for term, at in self._outside_costs:
            if not is_gaussian(term, x[at], self._errors[at], self._bounds[:, at]):
                raise ValueError(
                    "Debiasing takes a foreign cost only if it is nearly Gaussian, and this one "
                    "is not. Write counts as a PoissonBinnedNLL of finitemc."
                )
        for part, indices in self._channels:
            for name in part.mixtures(x[indices]):
                warn(
                    f"The events of {name!r} do not change alike, as if it held several samples. "
                    "Their noise is then hidden, and debiased results can be wrong. Pass each "
                    "sample as its own Template, or the events as Reweighted."
                )

    def _at(self, x: Floats) -> Terms:
        if self._alone:
            return self._channels[0][0](x)
        bins = sum(len(part.bins) for part, _ in self._channels)
        size, first = self._size, 0
        total = Terms(
            np.zeros((2, size)), np.zeros((3, size, size)), np.zeros((bins, size + 2))
        )
        for part, indices in self._channels:
            found, rows = (
                part(x[indices]),
                slice(first, first := first + len(part.bins)),
            )
            total.vectors[:, indices] += found.vectors
            total.matrices[:, indices[:, np.newaxis], indices] += found.matrices
            total.rows[rows, indices], total.rows[rows, size:] = (
                found.rows[:, :-2],
                found.rows[:, -2:],
            )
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
            slopes, bends = expansion(
                term, x[indices], self._errors[indices], self._bounds[:, indices]
            )
            total.vectors[:, indices] -= slopes
            total.matrices[:, indices[:, np.newaxis], indices] += bends
        return total


class _ChannelEquation:
    """One channel, without its pseudo-events."""

    def __init__(self, channel: Channel) -> None:
        model, grid = channel.samples, channel.grid
        self._pairs = list(model)
        self._fixed_sizes = [
            (j, each.generated)
            for j, each in enumerate(model.sources)
            if each.generated < math.inf
        ]
        self.bins = np.flatnonzero(channel.unmasked & model.occupied)
        extra = channel.likelihood.extra_variance
        self._neighbours = _neighbours(grid.shape)
        if not channel.unmasked.all():
            self._neighbours = self._neighbours.copy()
            self._neighbours[..., 1] *= channel.unmasked[self._neighbours[..., 0]]
        scale = _steady_scale(channel, self._neighbours)
        self.rescales_data = scale is not channel.scale
        further = np.zeros(grid.size) if extra is None else extra * scale**2
        self._data = np.array(
            [channel.counts * scale, scale, further, scale / channel.scale]
        )
        self._layouts: dict[Any, tuple[Ints, Ints]] = {}

    def _layout(self, events: Sequence[Events | None]) -> tuple[Ints, Ints]:
        """As ``debiasing.kernel.channel`` wants it, and the whole numbers that it points into."""
        key = tuple(each and each.offsets.tobytes() for each in events)
        if key not in self._layouts:
            layout, integers, at = [], [np.empty(0, np.int64)], 0
            for (source, index), own in zip(self._pairs, events, strict=True):
                indices, rows = sum(map(len, integers)), 1 + len(index)
                weights, count = (
                    at + 2 * rows * self._data.shape[1],
                    len(own.times) if own else -1,
                )
                integers += [index, own.offsets] if own else [index]
                summed = source.keeps_total or source.generated < math.inf
                layout.append(
                    (
                        at,
                        indices,
                        weights,
                        indices + len(index),
                        len(index),
                        count,
                        summed,
                    )
                )
                at = weights + (rows + 1) * max(count, 0)
            self._layouts = {
                key: (np.array(layout, np.int64), np.concatenate(integers))
            }
        return self._layouts[key]

    def mixtures(self, x: Floats) -> list[str]:
        """The sources that seem to hold several samples."""
        return [
            source.name
            for source, index in self._pairs
            if source.hides_samples(x[index], self.bins)
        ]

    def __call__(self, x: Floats) -> Terms:
        numbers, normalised, events, data = [], [], [], self._data
        for j, (source, index) in enumerate(self._pairs):
            values = x[index]
            numbers.append(moments := source.evaluate(values, True))
            if source.keeps_total:
                normalised.append((j, moments[0]))
            events.append(own := source.events(values, True))
            if own and own.shares is None:
                numbers += own.weights, own.times
            elif own:
                # A share is no chance, so it belongs to the weight. What that leaves of sumw2 is further variance.
                numbers += (weights := _with_shares(own, moments[:, 0])), own.times
                rest = moments[0, 1] - np.bincount(
                    own.bins, own.times * weights[0] ** 2, data.shape[1]
                )
                data = data + np.outer([0, 0, 1, 0], rest.clip(min=0) * data[1] ** 2)
        size = len(x)
        vectors = np.zeros((2 + 2 * len(self._pairs), size))
        found = Terms(
            vectors[:2], np.zeros((3, size, size)), np.zeros((len(self.bins), size + 2))
        )
        add_channel(
            *self._layout(events),
            np.concatenate(numbers, axis=None),
            data,
            self.bins,
            self._neighbours,
            vectors,
            *found[1:],
        )
        for j, generated in self._fixed_sizes:
            # If one more event falls here, one fewer falls elsewhere.
            summed = vectors[2 + 2 * j]
            found.matrices[VARIANCE] -= summed[:, np.newaxis] * (summed / generated)
        for j, moments in normalised:
            sumw, sumw2 = (
                (moments * [scale := self._data[1], scale**2]).sum(axis=1).tolist()
            )
            # With the total fixed, an event counts only as far as its g differs from the mean.
            mean = vectors[2 + 2 * j] / (sumw or 1.0)
            cross = mean[:, np.newaxis] * (sumw2 / 2 * mean - vectors[3 + 2 * j])
            found.matrices[VARIANCE] += cross + cross.T
        return found


def _with_shares(events: Events, sumw: Floats) -> Floats:
    """The weights times their shares. What those add to a bin's slopes is smoothed, so all its events bear it alike."""
    weights, bins = events.weights * events.share_rows[0], events.bins
    sums = np.array(
        [np.bincount(bins, row * events.times, sumw.shape[1]) for row in weights]
    )
    rates = np.divide(
        sumw[1:] - sums[1:], sums[0], out=np.zeros(sums[1:].shape), where=sums[0] != 0
    )
    weights[1:] += weights[0] * rates[:, bins]
    return np.asarray(weights)


def _steady_scale(channel: Channel, neighbours: Ints) -> Floats:
    """The scale of weighted data. A bin's own falls when a large weight raises its count."""
    own, counts = channel.scale, channel.counts
    events = (counts * own)[channel.unmasked]
    if (own == own[0]).all() or len(events) < 2 * _TOLERATED_SHIFT * math.sqrt(
        events.sum()
    ):
        return own
    others, shares = neighbours[..., 0], neighbours[..., 1]
    sumw, sumw2 = (
        (each[others] * shares).sum(axis=1) for each in (counts, counts / own)
    )
    typical = np.full(len(own), counts.sum() / max((counts / own).sum(), 1e-300) or 1.0)
    return np.asarray(np.divide(sumw, sumw2, out=typical, where=sumw2 > 0))


@functools.lru_cache(maxsize=16)
def _neighbours(shape: tuple[int, ...]) -> Ints:
    """For each bin, the bins nearby along each axis with their shares, which are 0 off the edge."""
    numbers, pairs = np.arange(np.prod(shape)).reshape(shape), []
    for axis, length in enumerate(shape):
        for distance, share in _SHARES.items():
            for step in (distance, -distance) if distance < length else ():
                moved = np.indices(shape, sparse=True)[axis] + step
                inside = np.broadcast_to((moved >= 0) & (moved < length), shape)
                pairs.append(
                    [np.roll(numbers, -step, axis).ravel(), share * inside.ravel()]
                )
    return (
        np.array(pairs, np.int64).reshape(-1, 2, numbers.size).transpose(2, 0, 1).copy()
    )
