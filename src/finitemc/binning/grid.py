"""The data's bins, to which everything else is aligned."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import hist
import numpy as np
from numpy.typing import ArrayLike, NDArray

from finitemc._arguments import one_of, wrong
from finitemc._messages import listing, nearest, readable, warn
from finitemc._typing import Bools, Floats, Ints
from finitemc.binning.axis import Axis
from finitemc.binning.contents import Contents
from finitemc.binning.labels import Labels, labels_of, ordering

#: A message names at most so many bins.
_LISTED_BINS = 8


class Grid:
    """Axes and a rule for their flow bins. Arrays on a grid are flat, in C order."""

    #: The name of the channel, for messages and plots.
    name: str | None = None

    def __init__(
        self,
        axes: Sequence[Axis],
        flow: str,
        has_edges: bool = True,
        labels: Labels = (),
    ) -> None:
        one_of("flow", flow, "drop", "fold", "keep")
        self.axes = tuple(axes)
        self.flow = flow
        self.has_edges = has_edges
        #: The labels of the pandas object that the data came as.
        self.labels = labels
        keep = flow == "keep"
        #: Per axis, how many bins come before the first regular one.
        self.leading = tuple(int(keep and axis.underflow) for axis in axes)
        self.shape = tuple(
            axis.size + axis.underflow + axis.overflow if keep else axis.size
            for axis in axes
        )
        self.size = math.prod(self.shape)

    @classmethod
    def numbered(cls, size: int) -> Self:
        """So many bins, which have numbers and no edges."""
        return cls([Axis(np.arange(size + 1.0))], "drop", has_edges=False)

    def same_as(self, other: "Grid") -> bool:
        """Return true if both grids bin every event alike."""
        return (
            self.flow == other.flow
            and self.has_edges == other.has_edges
            and self.shape == other.shape
            and all(a.same_as(b) for a, b in zip(self.axes, other.axes, strict=True))
        )

    def require_edges(self, subject: str) -> None:
        """Refuse a component that cannot work on bare arrays."""
        if not self.has_edges:
            raise ValueError(
                f"{subject} needs bin edges, but the data are a bare array. Pass them as "
                "a histogram, or as a tuple (counts, edges)."
            )

    def align(
        self, contents: Contents, subject: str, hidden: Bools | bool = False
    ) -> tuple[Floats, Floats | None]:
        """Return checked values and variances on this grid, with zeros where ``hidden``."""
        contents = self._by_labels(contents.split(len(self.axes), subject), subject)
        values = self._arrange(contents.values, contents.axes, subject)
        values = np.where(hidden, 0.0, values)
        self.refuse(~np.isfinite(values), values, f"{subject} is not finite")
        if contents.variances is None:
            return values, None
        variances = self._arrange(contents.variances, contents.axes, subject)
        variances = np.where(hidden, 0.0, variances)
        self.refuse(
            ~(np.isfinite(variances) & (variances >= 0)),
            variances,
            f"The variance of {subject} is negative or not finite",
        )
        return values, variances

    def _by_labels(self, contents: Contents, subject: str) -> Contents:
        if not contents.labels:
            return contents
        order = self._ordering(contents.labels, subject)
        variances = None if contents.variances is None else order(contents.variances)
        return Contents(order(contents.values), variances)

    def _ordering(self, labels: Labels, subject: str) -> Callable[[Any], Any]:
        """Return a function that sorts a pandas object by the data's labels or categories."""
        ours = self.labels or tuple(axis.categories for axis in self.axes)
        edges = self.has_edges and all(axis.categories is None for axis in self.axes)
        return ordering(
            labels, ours[: len(self.axes)], subject, edges, exact=bool(self.labels)
        )

    def refuse(
        self,
        bad: Bools,
        values: Floats,
        problem: str,
        remedy: str = "Check the weights that went into it.",
    ) -> None:
        """Raise an error that names the ``bad`` bins, if there are any."""
        if bad.any():
            raise ValueError(f"{problem} in {self.list_bins(bad, values)}. {remedy}")

    def _arrange(
        self, array: Floats, axes: tuple[Axis, ...] | None, subject: str
    ) -> Floats:
        """Return an array on the given axes as a flat one on this grid."""
        if axes is None:
            if array.shape != self.shape:
                raise ValueError(
                    f"{subject} has the shape {array.shape}, but the data's bins have "
                    f"{self.shape}. Pass that shape, or {(*self.shape, 2)} with sumw2."
                )
            return array.ravel()
        if len(axes) != len(self.axes):
            raise ValueError(
                f"{subject} has {len(axes)} axes, but the data have {len(self.axes)}. "
                f"{_advice_on_extra_axes(axes, self.axes)}"
            )
        order = self.axis_order([axis.name for axis in axes])
        self._warn_if_transposed([axes[i].label for i in order], subject)
        array = array.transpose(order)
        for dimension, ours in enumerate(self.axes):
            theirs = axes[order[dimension]]
            try:
                along = self._along(array.swapaxes(0, dimension), ours, theirs)
            except ValueError as error:
                raise ValueError(
                    f"{subject} does not match the data on axis {ours.name or dimension}: "
                    f"it has {error}. Fill or rebin both with the same axes and flow bins."
                ) from None
            array = along.swapaxes(0, dimension)
        return array.ravel()

    def _warn_if_transposed(self, theirs: list[str], subject: str) -> None:
        ours = [axis.label for axis in self.axes]
        if ours != theirs and sorted(ours) == sorted(theirs) and all(ours):
            warn(
                f"The axes of {subject} have the labels {theirs}, and the data's {ours}. "
                "They are matched by name or position, not by label. Transpose one of them."
            )

    def axis_order(self, theirs: Sequence[str]) -> list[int]:
        """Return the index of each axis among these names. Unmatched axes pair up in order."""
        ours = [axis.name for axis in self.axes]
        shared = (set(ours) & set(theirs)) - {""}
        rest = (i for i, name in enumerate(theirs) if name not in shared)
        return [theirs.index(name) if name in shared else next(rest) for name in ours]

    def _along(self, array: Floats, ours: Axis, theirs: Axis) -> Floats:
        """Reorder the first dimension, and apply the flow rule to it."""
        order = ours.order_in(theirs)
        inner = np.zeros((len(order), *array.shape[1:]))
        inner[order >= 0] = array[theirs.inner][order[order >= 0]]
        below = array[: theirs.inner.start]
        above = array[theirs.inner.stop :]
        if self.flow == "fold":
            if ours.categories is not None and (below.any() or above.any()):
                raise ValueError(
                    "entries outside its categories, which cannot be folded"
                )
            inner[0] += below.sum(axis=0)
            inner[-1] += above.sum(axis=0)
        if self.flow != "keep":
            return inner
        if ours.underflow > theirs.underflow or ours.overflow > theirs.overflow:
            raise ValueError("no flow bins to keep")
        parts = [inner]
        if ours.underflow:
            parts.insert(0, below)
        if ours.overflow:
            parts.append(above)
        return np.concatenate(parts)

    def indices(self, columns: Sequence[NDArray[Any]]) -> list[Ints]:
        """Return each event's bin along each axis, given a column for each axis.

        An event that is in no bin has an index outside ``shape``.
        """
        found = []
        for axis, column, size, leading in zip(
            self.axes, columns, self.shape, self.leading, strict=True
        ):
            index = axis.index(column) + leading
            if self.flow == "fold" and axis.categories is None:
                index = index.clip(0, size - 1)
            found.append(index)
        return found

    def edges(self) -> list[Floats]:
        """Return each axis' edges. The outer ones are infinite if flow is folded or kept."""
        result = []
        for axis in self.axes:
            edges = axis.edges.copy()
            if self.flow == "fold":
                edges[[0, -1]] = -np.inf, np.inf
            elif self.flow == "keep":
                if axis.underflow:
                    edges = np.r_[-np.inf, edges]
                if axis.overflow:
                    edges = np.r_[edges, np.inf]
            result.append(edges)
        return result

    def selection(self, mask: ArrayLike) -> Bools:
        """Return a flat mask of the bins that a user's mask keeps.

        That may be booleans of the grid's shape, or booleans or indices along the first axis.
        """
        array = np.asarray(mask)
        if array.dtype == bool:
            array = self._ordering(labels_of(mask), "the mask")(array)
        kept = np.zeros(self.shape, bool)
        indices = array.ndim == 1 and (array.dtype.kind in "iu" or array.size == 0)
        try:
            if not (indices or (array.dtype == bool and array.ndim > 0)):
                raise IndexError(f"it has {array.ndim} dimensions of {array.dtype}")
            kept[array.astype(np.int64) if indices else array] = True
        except IndexError as error:
            raise ValueError(
                f"A mask must be booleans of shape {self.shape}, or booleans or indices "
                f"along the first axis. This one has the shape {array.shape}: {error}."
            ) from None
        if (
            indices
            and len(array) == self.shape[0] > 1
            and set(array.tolist()) <= {0, 1}
        ):
            warn(
                f"The mask {listing(map(str, array))} is taken as the indices of bins. "
                "If it says yes or no for each bin, pass booleans."
            )
        return kept.ravel()

    def position(self, axis: int | str) -> int:
        """Return the position of an axis that is given by name or number."""
        if not isinstance(axis, str | int | np.integer):
            raise wrong("axis", "a position or a name", axis)
        names = [each.name for each in self.axes]
        if isinstance(axis, str) and axis not in names:
            raise ValueError(
                f"No axis is named {axis!r}. {nearest(axis, filter(None, names))}"
            )
        index = names.index(axis) if isinstance(axis, str) else int(axis)
        if not -len(names) <= index < len(names):
            raise ValueError(
                f"There is no axis {axis}; the histograms have {len(names)}."
            )
        return index % len(names)

    def describe(self, flat: int) -> str:
        """Return a bin's index and edges as text."""
        index = [int(i) for i in np.unravel_index(flat, self.shape)]
        name = f"bin {index[0] if len(index) == 1 else tuple(index)}"
        if not self.has_edges:
            return name
        ranges = (
            axis.describe(i - leading)
            for axis, i, leading in zip(self.axes, index, self.leading, strict=True)
        )
        return f"{name} {' × '.join(ranges)}"

    def list_bins(self, chosen: Bools, values: Floats, unit: str = "") -> str:
        """Return the first few chosen bins with their values, for a message."""
        bins = np.flatnonzero(chosen)
        texts = (
            f"{self.describe(i)} ({readable(values[i])}{unit})"
            for i in bins[:_LISTED_BINS]
        )
        text = listing(texts, len(bins), _LISTED_BINS)
        if self.name is not None and len(bins):
            text += f" of channel {self.name!r}"
        return text

    def to_hist(self, sumw: Floats, sumw2: Floats, name: str) -> hist.Hist[Any]:
        """Return a Weight-storage histogram on these axes."""
        axes = (axis.to_hist() for axis in self.axes)
        result = hist.Hist(*axes, storage=hist.storage.Weight(), name=name)
        view: Any = result.view(flow=True)
        indices = []
        for axis, size, leading in zip(
            result.axes, self.shape, self.leading, strict=True
        ):
            index = np.arange(size) + axis.traits.underflow - leading
            indices.append(index % axis.extent)  # categories have just one flow bin
        np.add.at(view.value, np.ix_(*indices), sumw.reshape(self.shape))
        np.add.at(view.variance, np.ix_(*indices), sumw2.reshape(self.shape))
        return result


def _advice_on_extra_axes(theirs: Sequence[Axis], ours: Sequence[Axis]) -> str:
    """Say how to drop an axis. Categories may be variations or samples, which must not be summed."""
    shared = [(axis.name, axis.size) for axis in ours]
    for position, axis in enumerate(theirs):
        if axis.categories and (axis.name, axis.size) not in shared:
            key = axis.name or position
            nominal = (name for name in axis.categories if "nom" in name.lower())
            example = next(nominal, axis.categories[0])
            return (
                f"Its axis {key!r} has the categories {listing(map(repr, axis.categories), most=4)}. "
                f"Select one, as in h[{{{key!r}: {example!r}}}], and pass variations to fm.Morph. "
                "A projection would add them all up."
            )
    return "Project one of them."
