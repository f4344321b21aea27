"""What `fill_hist` can fill: one histogram, templates with their cross terms, or variations.

Several histograms are filled as one, along a further axis that numbers them. So an axis that
grows does so for all of them alike.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import hist
import numpy as np

from finitemc._typing import Floats, Ints
from finitemc.io.root.fill_entries import Entries, Selection

NOMINAL = "nominal"


class Filling(ABC):
    """The way from the entries of some ``selections`` to the result of `fill_hist`."""

    #: By the name that messages use for each.
    selections: Mapping[str, Selection]
    #: The length of the further axis, or zero if there is none.
    slots = 0

    def empty(self, axes: Sequence[Any]) -> hist.Hist[Any]:
        """Return the histogram to fill."""
        if self.slots:
            axes = [*axes, hist.axis.Integer(0, self.slots, flow=False)]
        return hist.Hist(*axes, storage=hist.storage.Weight())

    @abstractmethod
    def fill(self, histogram: hist.Hist[Any], entries: Iterator[Entries]) -> None:
        """Add one chunk's entries, which come for one selection at a time to save memory."""

    @abstractmethod
    def result(self, histogram: hist.Hist[Any]) -> Any:
        """Return what the user gets."""


class OneHistogram(Filling):
    """A histogram of one weight."""

    def __init__(self, selection: Selection) -> None:
        self.selections = {NOMINAL: selection}

    def fill(self, histogram: hist.Hist[Any], entries: Iterator[Entries]) -> None:
        own = next(entries)
        if len(own.events):
            histogram.fill(*own.coordinates, weight=own.weights[0])

    def result(self, histogram: hist.Hist[Any]) -> hist.Hist[Any]:
        return histogram


class CrossTerms(Filling):
    """A template for each weight. The slots hold each Σ wᵢ, and then Σ wᵢ wⱼ for i ≤ j."""

    def __init__(self, selection: Selection) -> None:
        self.selections = {NOMINAL: selection}
        self._size = len(selection.weights)
        self._pairs = np.triu_indices(self._size)
        self.slots = self._size + len(self._pairs[0])

    def fill(self, histogram: hist.Hist[Any], entries: Iterator[Entries]) -> None:
        own = next(entries)
        if not len(own.events):
            return
        coordinates = own.coordinates
        _make_room(histogram, coordinates)
        order, starts = _groups(_bin_labels(histogram, coordinates))
        weights = np.array([each[order] for each in own.weights])
        # One matrix product for each bin is far quicker than one fill for each pair.
        sums = [
            np.concatenate([block.sum(axis=1), (block @ block.T)[self._pairs]])
            for block in np.split(weights, starts[1:], axis=1)
        ]
        places = [each[order[starts]].repeat(self.slots) for each in coordinates]
        slots = np.tile(np.arange(self.slots), len(starts))
        histogram.fill(*places, slots, weight=np.concatenate(sums))

    def result(
        self, histogram: hist.Hist[Any]
    ) -> tuple[list[hist.Hist[Any]], list[list[hist.Hist[Any]]]]:
        axes = list(histogram.axes)[:-1]
        sums = np.moveaxis(histogram.values(flow=True), -1, 0)
        size = self._size
        products = np.empty((size, size, *sums.shape[1:]))
        products[self._pairs] = products[self._pairs[::-1]] = sums[size:]
        templates = [_weighted(axes, sums[i], products[i, i]) for i in range(size)]
        covariance = [[hist.Hist(*axes, data=each) for each in row] for row in products]
        return templates, covariance


class Variations(Filling):
    """The nominal histogram and its variations, followed by each variation less the nominal.

    Such a difference gets one entry for each event and bin, so its variance is the noise.
    """

    def __init__(self, nominal: Selection, varied: Mapping[str, Selection]) -> None:
        self.selections = {NOMINAL: nominal, **varied}
        self._count = len(varied)
        self.slots = 1 + 2 * self._count

    def fill(self, histogram: hist.Hist[Any], entries: Iterator[Entries]) -> None:
        nominal = next(entries)
        if len(nominal.events):
            histogram.fill(*nominal.coordinates, 0, weight=nominal.weights[0])
        for slot, varied in enumerate(entries, 1):
            if len(varied.events):
                histogram.fill(*varied.coordinates, slot, weight=varied.weights[0])
            if len(varied.events) or len(nominal.events):
                coordinates, changes = _changes(histogram, nominal, varied)
                histogram.fill(*coordinates, slot + self._count, weight=changes)

    def result(
        self, histogram: hist.Hist[Any]
    ) -> tuple[dict[str, hist.Hist[Any]], dict[str, Floats]]:
        axes = list(histogram.axes)[:-1]
        view: Any = histogram.view(flow=True)
        names = list(self.selections)
        histograms = {
            name: _weighted(axes, view.value[..., slot], view.variance[..., slot])
            for slot, name in enumerate(names)
        }
        variances = np.asarray(histogram.variances())
        noise = {
            name: variances[..., slot].copy()
            for slot, name in enumerate(names[1:], len(names))
        }
        return histograms, noise


def _changes(
    histogram: hist.Hist[Any], nominal: Entries, varied: Entries
) -> tuple[list[Any], Floats]:
    """Return what each event adds to each bin in the variation, less that in the nominal."""
    if _differ_only_by_weight(nominal, varied):
        return nominal.coordinates, varied.weights[0] - nominal.weights[0]
    present = [each for each in (nominal, varied) if len(each.events)]
    by_axis = zip(*(each.coordinates for each in present), strict=True)
    coordinates = [np.concatenate(each) for each in by_axis]
    events = np.concatenate([each.events for each in present])
    weights = np.concatenate([-nominal.weights[0], varied.weights[0]])
    bins = _bin_labels(histogram, coordinates)
    order, starts = _groups(events * (bins.max() + 1) + bins)
    changes = np.add.reduceat(weights[order], starts)
    return [each[order[starts]] for each in coordinates], changes


def _differ_only_by_weight(first: Entries, second: Entries) -> bool:
    """True if both have the same events at the same places, each with one entry."""
    return bool(
        np.array_equal(first.events, second.events)
        and np.diff(first.events).all()
        and all(map(np.array_equal, first.coordinates, second.coordinates))
    )


def _make_room(histogram: hist.Hist[Any], coordinates: Sequence[Any]) -> None:
    """Let the axes that can grow cover these coordinates."""
    if any(axis.traits.growth for axis in histogram.axes):
        histogram.fill(*coordinates, 0, weight=0)


def _bin_labels(histogram: hist.Hist[Any], coordinates: Sequence[Any]) -> Ints:
    """Return a number for each entry, which is equal for those of one bin.

    Axes that can grow must have done so. Entries in the flow of a discrete axis may differ.
    """
    labels = np.zeros(len(coordinates[0]), np.int64)
    for axis, values in zip(histogram.axes, coordinates, strict=False):
        if axis.traits.discrete:
            index = np.unique(values, return_inverse=True)[1]
        else:
            index = axis.index(values) + 1  # underflow is −1
        labels = labels * (int(index.max()) + 1) + index
    return labels


def _groups(labels: Ints) -> tuple[Ints, Ints]:
    """Return the order that sorts the labels, and where each run of equal ones then starts."""
    order = np.argsort(labels, kind="stable")
    return order, np.flatnonzero(np.diff(labels[order], prepend=-1))


def _weighted(axes: Sequence[Any], sumw: Floats, sumw2: Floats) -> hist.Hist[Any]:
    """Return a Weight-storage histogram, given its sums with the flow bins."""
    data = np.stack([sumw, sumw2], axis=-1)
    return hist.Hist(*axes, storage=hist.storage.Weight(), data=data)
