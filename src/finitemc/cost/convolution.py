"""The cost that gives every MC event its own gamma distribution."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from finitemc._messages import warn
from finitemc._typing import Bools, Floats, Ints
from finitemc.cost.base import BinnedCost
from finitemc.cost.evaluator import Evaluator, Selection
from finitemc.kernels.convolution import convolve
from finitemc.model.component import EventSource, Source
from finitemc.model.model import Model

_MOST_STEPS = 1e9
_MOST_COUNTS = 1e5


class ConvolutionNLL(BinnedCost):
    """−ln L_G: each bin's expectation is a sum of independent gamma distributions.

    There is one per event of a `Reweighted` sample, and one per sample otherwise. See
    Glüsenkamp, Eur. Phys. J. Plus 133 (2018) 218. No weight may be negative.

    A bin with k data events and m gammas takes k × m steps. It refuses more than 10⁹
    steps in all, or k above 10⁵; `MeanBinnedNLL` is its close approximation.
    """

    _fits_asimov = False

    def _negative(self, x: Floats) -> Iterator[tuple[str, Bools, Floats]]:
        """Per sample, the bins with a gamma that is not positive, and its mean."""
        for source, index in zip(
            self._samples.sources, self._samples.indices, strict=True
        ):
            bins, sumw, sumw2 = source.lumps(x[index])
            bad, means = np.zeros(self._grid.size, bool), np.zeros(self._grid.size)
            wrong = (sumw < 0) | ((sumw == 0) & (sumw2 > 0))
            bad[bins[wrong]], means[bins[wrong]] = True, sumw[wrong]
            yield source.name, bad, means

    def _check_model(self) -> None:
        for found in self._negative(self._samples.start):
            self._refuse_negative(*found)

    def _warn_at(self, x: Floats, where: str) -> None:
        super()._warn_at(x, where)
        for name, bad, means in self._negative(x):
            if (bad := bad & self._active).any():
                warn(
                    f"At {where}, sample {name!r} has negative weights in "
                    f"{self._grid.list_bins(bad, means)}. L_G does not exist there, and the "
                    "cost is a wall. Limit the parameters, or use MeanBinnedNLL."
                )

    def _evaluator(self) -> Evaluator:
        return _Convolver(self._model, self._selection, self._grid.size)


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
    def __init__(self, model: Model, selection: Selection, size: int) -> None:
        self._model, self._counts = model, np.array(selection.counts)
        place = np.full(size, -1)
        place[selection.bins] = np.arange(len(self._counts))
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
        self._scale = (
            1.0 if selection.scale is None else selection.scale[bins[self._order]]
        )

    def _run(self, x: Floats, slopes: Floats) -> tuple[float, list[_Terms]]:
        pairs = zip(self._model.sources, self._model.indices, strict=True)
        terms = [_terms(source, x[index], slopes.size > 0) for source, index in pairs]
        sumw, weight = (
            np.concatenate([rows[0] for rows in column])[self._order] * self._scale
            for column in zip(*terms, strict=True)
        )
        return convolve(self._counts, self._offsets, sumw, weight, slopes), terms

    def value(self, packed: bytes) -> float:
        return self._run(np.frombuffer(packed), np.empty((2, 0)))[0]

    def gradient(self, x: Floats) -> Floats:
        slopes, by_x = np.zeros((2, len(self._order))), np.zeros(len(x))
        terms = self._run(x, slopes)[1]
        unsorted = np.zeros((2, self._splits[-1]))
        unsorted[:, self._order] = slopes * self._scale
        parts = np.split(unsorted, self._splits[:-1], axis=1)
        for index, (sumw, weight), part in zip(
            self._model.indices, terms, parts, strict=True
        ):
            if slopes.size:
                by_x[index] += sumw[1:] @ part[0] + weight[1:] @ part[1]
        return by_x
