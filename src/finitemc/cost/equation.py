"""The unbiased estimating equation of a sum of channels and constraints."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from finitemc._typing import Floats, Ints
from finitemc.cost.channel import Channel
from finitemc.cost.terms import Foreign, Total
from finitemc.kernels import unbiased
from finitemc.kernels.unbiased import VARIANCE
from finitemc.model.component import EventSource

# By the distance along an axis: how much a bin says about its neighbour's weights.
_SHARES = {1: 3, 2: 2, 3: 1}
# In errors, for the differences of foreign terms.
_STEP = 0.01


class Terms(NamedTuple):
    """The equation at one point."""

    #: Its value, and what that would be if the MC were exact.
    vectors: Floats
    #: Its slope's negative, its variance and its naive slope; see ``kernels.unbiased``.
    matrices: Floats
    #: For each fitted bin, what one data event adds to it, its factor in the skewness, and sumw2.
    rows: Floats


class Equation:
    """It is zero on average at the true parameters, whichever likelihood the channels have."""

    def __init__(self, total: Total, errors: Floats) -> None:
        self._foreign, self._steps = total.foreign, _STEP * errors
        self._size = len(total.parameters)
        self._channels = [
            (_Part(channel), places) for channel, places in total.channels
        ]
        self._precision, self._pulled = (
            np.zeros((self._size,) * 2),
            np.zeros(self._size),
        )
        for gaussian, places in total.gaussians:
            precision = gaussian.precision
            precision = precision if precision.ndim == 2 else np.diag(precision)
            self._precision[np.ix_(places, places)] += precision
            self._pulled[places] += precision @ gaussian.centre
        self._alone = len(total.terms) == len(total.channels) == 1

    def __call__(self, x: Floats) -> Terms:
        if self._alone:
            return self._channels[0][0](x)
        bins = sum(len(part.bins) for part, _ in self._channels)
        size, first = self._size, 0
        total = Terms(
            np.zeros((2, size)), np.zeros((3, size, size)), np.zeros((bins, size + 2))
        )
        for part, places in self._channels:
            found, rows = part(x[places]), slice(first, first := first + len(part.bins))
            total.vectors[:, places] += found.vectors
            total.matrices[:, places[:, np.newaxis], places] += found.matrices
            total.rows[rows, places], total.rows[rows, size:] = (
                found.rows[:, :-2],
                found.rows[:, -2:],
            )
        total.vectors[:] += self._pulled - np.einsum("ij,j", self._precision, x)
        total.matrices[:] += self._precision
        for term, places in self._foreign:
            slopes, bends = _expansion(term, x[places], self._steps[places])
            total.vectors[:, places] -= slopes
            total.matrices[:, places[:, np.newaxis], places] += bends
        return total


def _expansion(term: Foreign, x: Floats, steps: Floats) -> tuple[Floats, Floats]:
    """The gradient and the Hessian of a foreign −ln L, which counts as exact."""

    def at(shift: Floats) -> float:
        return float(term.call(term.function, x + shift).item() / 2)

    moves, centre = np.diag(steps), at(0 * x)
    up, down = (np.array([at(sign * move) for move in moves]) for sign in (1, -1))
    bends = np.diag(along := up + down - 2 * centre)
    for i, j in itertools.combinations(range(len(x)), 2):
        both = at(moves[i] + moves[j]) + at(-moves[i] - moves[j]) - 2 * centre
        bends[i, j] = bends[j, i] = (both - along[i] - along[j]) / 2
    return (up - down) / (2 * steps), bends / np.outer(steps, steps)


class _Part:
    """One channel, without its pseudo-events."""

    def __init__(self, channel: Channel) -> None:
        model, grid = channel.samples, channel.grid
        self._pairs = list(zip(model.sources, model.indices, strict=True))
        self._fixed_sizes = [
            (j, each.generated)
            for j, each in enumerate(model.sources)
            if each.generated < math.inf
        ]
        self.bins = np.flatnonzero(channel.unmasked & model.occupied)
        extra = channel.form.own_variance()
        self._data = np.array(
            [
                channel.counts * channel.scale,
                channel.scale,
                np.zeros(grid.size) if extra is None else extra * channel.scale**2,
            ]
        )
        self._neighbours = _neighbours(grid.shape)
        layout, wholes, at = [], [np.empty(0, np.int64)], 0
        for source, index in self._pairs:
            places, rows = sum(map(len, wholes)), 1 + len(index)
            weights, events = at + 2 * rows * grid.size, -1
            wholes.append(index)
            if isinstance(source, EventSource):
                events = source.lump_count
                wholes.append(source.offsets)
            summed = source.keeps_total or source.generated < math.inf
            layout.append(
                (at, places, weights, places + len(index), len(index), events, summed)
            )
            at = weights + (rows + 1) * max(events, 0)
        self._layout, self._wholes = np.array(layout, np.int64), np.concatenate(wholes)

    def __call__(self, x: Floats) -> Terms:
        numbers, normalised = [], []
        for j, (source, index) in enumerate(self._pairs):
            values = x[index]
            numbers.append(source.evaluate(values, True))
            if source.keeps_total:
                normalised.append((j, numbers[-1][0]))
            if isinstance(source, EventSource):
                numbers += source.weights(values, True), source.event_counts(values)
        size = len(x)
        vectors = np.zeros((2 + 2 * len(self._pairs), size))
        found = Terms(
            vectors[:2], np.zeros((3, size, size)), np.zeros((len(self.bins), size + 2))
        )
        unbiased.add_channel(
            self._layout,
            self._wholes,
            np.concatenate(numbers, axis=None),
            self._data,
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
