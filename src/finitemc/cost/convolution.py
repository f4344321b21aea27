"""The cost that gives every MC event its own gamma distribution."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from finitemc._messages import warn
from finitemc._typing import Bools, Floats, Ints
from finitemc.cost.base import BinnedCost
from finitemc.cost.channel import Channel
from finitemc.cost.form import Form
from finitemc.kernels.convolution import convolve
from finitemc.model.component import EventSource, Source

_MOST_STEPS = 1e9
_MOST_COUNTS = 1e5


def _negative(channel: Channel, x: Floats) -> Iterator[tuple[str, Bools, Floats]]:
    """Per sample, the bins with a gamma that is not positive, and its mean."""
    samples, size = channel.samples, channel.grid.size
    for source, index in zip(samples.sources, samples.indices, strict=True):
        bins, sumw, sumw2 = source.lumps(x[index])
        bad, means = np.zeros(size, bool), np.zeros(size)
        wrong = (sumw < 0) | ((sumw == 0) & (sumw2 > 0))
        bad[bins[wrong]], means[bins[wrong]] = True, sumw[wrong]
        yield source.name, bad, means


class _ConvolutionForm(Form):
    def checked(self, channel: Channel) -> Form:
        for found in _negative(channel, channel.samples.start):
            channel.refuse_negative(*found)
        self.whole(channel)  # which refuses one that is too large
        return self

    def warn_at(self, channel: Channel, x: Floats, where: str) -> None:
        for name, bad, means in _negative(channel, x):
            if (bad := bad & channel.active).any():
                warn(
                    f"At {where}, sample {name!r} has negative weights in "
                    f"{channel.grid.list_bins(bad, means)}. L_G does not exist there, and the "
                    "cost is a wall. Limit the parameters, or use MeanBinnedNLL."
                )

    def constant(self, channel: Channel) -> float:
        return 0.0

    def whole(self, channel: Channel) -> "_Convolver":
        return _Convolver(channel)


class ConvolutionNLL(BinnedCost):
    """−ln L_G: each bin's expectation is a sum of independent gamma distributions.

    There is one per event of a `Reweighted` sample, and one per sample otherwise. See
    Glüsenkamp, Eur. Phys. J. Plus 133 (2018) 218. No weight may be negative.

    A bin with k data events and m gammas takes k × m steps. It refuses more than 10⁹
    steps in all, or k above 10⁵; `MeanBinnedNLL` is its close approximation.
    """

    _form = _ConvolutionForm(None, saturates=False, fits_asimov=False)


class _Terms(NamedTuple):
    """A source's gammas: means and scales, each followed by its derivatives."""

    sumw: Floats
    weight: Floats


def _terms(source: Source, values: Floats, derivatives: bool) -> _Terms:
    if isinstance(source, EventSource):
        weights = source.weights(values, derivatives)
        times = 1.0 if source.multiplicity is None else source.multiplicity
        return _Terms(weights * times, weights)
    sumw, sumw2 = source.evaluate(values, derivatives).swapaxes(0, 1)
    divisor = np.where(sumw[0] > 0, sumw[0], np.inf)
    weight = sumw2 / divisor
    weight[1:] -= weight[0] * sumw[1:] / divisor
    return _Terms(sumw, weight)


class _Convolver:
    def __init__(self, channel: Channel) -> None:
        model = self._model = channel.model
        self._counts = channel.fitted_counts
        place = np.full(channel.grid.size, -1)
        place[channel.bins] = np.arange(len(self._counts))
        places = [
            np.repeat(place, np.diff(source.offsets))
            if isinstance(source, EventSource)
            else place
            for source in model.sources
        ]
        self._splits = np.cumsum([len(each) for each in places])
        bins = np.concatenate(places)
        sizes = np.bincount(bins[bins >= 0], minlength=len(self._counts))
        steps, largest = self._counts @ sizes, self._counts.max(initial=0)
        if steps > _MOST_STEPS or largest > _MOST_COUNTS:
            raise ValueError(
                f"ConvolutionNLL would take {steps:.3g} steps a call (data × MC events, summed "
                f"over bins), with up to {largest:.6g} data events a bin. Its limits are "
                f"{_MOST_STEPS:.0e} and {_MOST_COUNTS:.0e}. Use MeanBinnedNLL, which is close to it."
            )
        self._order: Ints = np.argsort(bins, kind="stable")[
            np.count_nonzero(bins < 0) :
        ]
        self._offsets = np.concatenate([[0], np.cumsum(sizes)])
        self._bins, held = bins[self._order], channel.held_variance
        self._scale = channel.scale[channel.bins][self._bins]
        self._held = None if held is None else held[0, channel.bins].T

    def _run(self, x: Floats, slopes: Floats) -> tuple[float, list[_Terms]]:
        pairs = zip(self._model.sources, self._model.indices, strict=True)
        terms = [_terms(source, x[index], slopes.size > 0) for source, index in pairs]
        sumw, weight = (
            np.concatenate([rows[0] for rows in column])[self._order] * self._scale
            for column in zip(*terms, strict=True)
        )
        if self._held is None:
            return convolve(self._counts, self._offsets, sumw, weight, slopes), terms
        # All gammas of a bin get wider alike, until their variances add up to the held one.
        bins, (fixed, share) = self._bins, self._held
        mean, own = (
            np.bincount(bins, each, len(fixed)) for each in (sumw, sumw * weight)
        )
        held, own = fixed + share * mean**2, np.where(own > 0, own, np.inf)
        ratio = (held / own)[bins]
        value = convolve(self._counts, self._offsets, sumw, weight * ratio, slopes)
        if slopes.size:
            by_ratio = (np.bincount(bins, slopes[1] * weight, len(fixed)) / own)[bins]
            slopes[0] += by_ratio * ((2 * share * mean)[bins] - ratio * weight)
            slopes[1] = ratio * (slopes[1] - by_ratio * sumw)
        return value, terms

    def evaluate(self, x: Floats, derivatives: bool) -> Floats:
        """−ln L, and on request its derivatives."""
        if not derivatives:
            return np.array([self._run(x, np.empty((2, 0)))[0]])
        slopes, by_x = np.zeros((2, len(self._order))), np.zeros(len(x))
        value, terms = self._run(x, slopes)
        unsorted = np.zeros((2, self._splits[-1]))
        unsorted[:, self._order] = slopes * self._scale
        parts = np.split(unsorted, self._splits[:-1], axis=1)
        for index, (sumw, weight), part in zip(
            self._model.indices, terms, parts, strict=True
        ):
            if slopes.size:
                by_x[index] += sumw[1:] @ part[0] + weight[1:] @ part[1]
        return np.append(value, by_x)
