"""The data's bins, to which everything else is aligned."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import hist
import numpy as np
from numpy.typing import ArrayLike, NDArray

from finitemc._arguments import one_of, wrong
from finitemc._messages import listing, nearest, warn
from finitemc._typing import Bools, Floats, Ints
from finitemc.binning.axis import Axis
from finitemc.binning.contents import Contents
from finitemc.binning.labels import Labels, labels_of, ordering


class Grid:
    """Axes and a rule for their flow bins. Arrays on it are flat, in C order."""

    #: The channel's.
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
            axis.size + keep * (axis.underflow + axis.overflow) for axis in axes
        )
        self.size = math.prod(self.shape)

    def same_as(self, other: "Grid") -> bool:
        """Whether both put every event into the same bin."""
        return (self.flow, self.has_edges, self.shape) == (
            other.flow,
            other.has_edges,
            other.shape,
        ) and all(a.same_as(b) for a, b in zip(self.axes, other.axes, strict=True))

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
        """Checked values and variances on this grid, which are zero where ``hidden``."""
        contents = self._by_labels(contents.split(len(self.axes), subject), subject)
        values = np.where(
            hidden, 0.0, self._arrange(contents.values, contents.axes, subject)
        )
        self.refuse(~np.isfinite(values), values, f"{subject} is not finite")
        if contents.variances is None:
            return values, None
        variances = np.where(
            hidden, 0.0, self._arrange(contents.variances, contents.axes, subject)
        )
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
        """From a pandas object's order to that of the data, or of their categories."""
        ours = self.labels or tuple(axis.categories for axis in self.axes)
        edges = self.has_edges and all(axis.categories is None for axis in self.axes)
        return ordering(
            labels, ours[: len(self.axes)], subject, edges, bool(self.labels)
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
                "Project one of them."
            )
        order = self.axis_order([axis.name for axis in axes])
        titles = [axis.label for axis in self.axes], [axes[i].label for i in order]
        if (
            titles[0] != titles[1]
            and sorted(titles[0]) == sorted(titles[1])
            and all(titles[0])
        ):
            warn(
                f"The axes of {subject} have the labels {titles[1]}, and the data's {titles[0]}. "
                "They are matched by name or position, not by label. Transpose one of them."
            )
        array = array.transpose(order)
        for dimension, (ours, place) in enumerate(zip(self.axes, order, strict=True)):
            try:
                along = self._along(array.swapaxes(0, dimension), ours, axes[place])
            except ValueError as error:
                raise ValueError(
                    f"{subject} does not match the data on axis {ours.name or dimension}: "
                    f"it has {error}. Fill or rebin both with the same axes and flow bins."
                ) from None
            array = along.swapaxes(0, dimension)
        return array.ravel()

    def axis_order(self, theirs: Sequence[str]) -> list[int]:
        """For each axis, its place among these names: the same name, or else the next."""
        ours = [axis.name for axis in self.axes]
        shared = (set(ours) & set(theirs)) - {""}
        rest = (i for i, name in enumerate(theirs) if name not in shared)
        return [theirs.index(name) if name in shared else next(rest) for name in ours]

    def _along(self, array: Floats, ours: Axis, theirs: Axis) -> Floats:
        """Reorder the first dimension, and apply the flow rule to it."""
        order = ours.order_in(theirs)
        inner = np.zeros((len(order), *array.shape[1:]))
        inner[order >= 0] = array[theirs.inner][order[order >= 0]]
        below, above = array[: theirs.inner.start], array[theirs.inner.stop :]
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
        return np.concatenate(
            [below[: +ours.underflow], inner, above[: +ours.overflow]]
        )

    def indices(self, columns: Sequence[NDArray[Any]]) -> list[Ints]:
        """Each event's place along each axis, given one column for each. It may lie outside."""
        found = []
        for axis, column, size, leading in zip(
            self.axes, columns, self.shape, self.leading, strict=True
        ):
            index, folds = (
                axis.index(column) + leading,
                self.flow == "fold" and axis.categories is None,
            )
            found.append(index.clip(0, size - 1) if folds else index)
        return found

    def edges(self) -> list[Floats]:
        """Per axis, the edges of all bins; infinite where flow is folded or kept."""
        result = []
        for axis in self.axes:
            edges = axis.edges.copy()
            if self.flow == "fold":
                edges[[0, -1]] = -np.inf, np.inf
            elif self.flow == "keep":
                edges = np.r_[
                    [-np.inf] * axis.underflow, edges, [np.inf] * axis.overflow
                ]
            result.append(edges)
        return result

    def selection(self, mask: ArrayLike) -> Bools:
        """The bins that a mask keeps: booleans of full shape, or as for the first axis."""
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
                f"The mask {listing(map(str, array))} is taken as the indices of the bins to keep. "
                "If it says yes or no for each bin, pass booleans."
            )
        return kept.ravel()

    def position(self, axis: int | str) -> int:
        """The place of an axis that is given by name or number."""
        if not isinstance(axis, str | int | np.integer):
            raise wrong("axis", "a position or a name", axis)
        names = [each.name for each in self.axes]
        if isinstance(axis, str) and axis not in names:
            raise ValueError(
                f"No axis is named {axis!r}. {nearest(axis, filter(None, names))}"
            )
        place = names.index(axis) if isinstance(axis, str) else int(axis)
        if not -len(names) <= place < len(names):
            raise ValueError(
                f"There is no axis {axis}; the histograms have {len(names)}."
            )
        return place % len(names)

    def describe(self, flat: int) -> str:
        """A bin's index and edges."""
        index = [int(i) for i in np.unravel_index(flat, self.shape)]
        name = f"bin {index[0] if len(index) == 1 else tuple(index)}"
        if not self.has_edges:
            return name
        places = zip(self.axes, index, self.leading, strict=True)
        return f"{name} " + " × ".join(axis.describe(i - n) for axis, i, n in places)

    def list_bins(self, chosen: Bools, values: Floats, unit: str = "") -> str:
        """The first few chosen bins with their values."""
        bins = np.flatnonzero(chosen)
        texts = (f"{self.describe(i)} ({values[i]:.8g}{unit})" for i in bins[:8])
        where = f" of channel {self.name!r}" * (self.name is not None and len(bins) > 0)
        return listing(texts, len(bins)) + where

    def to_hist(self, sumw: Floats, sumw2: Floats, name: str) -> hist.Hist[Any]:
        """A Weight-storage histogram on these axes."""
        axes = (axis.to_hist() for axis in self.axes)
        result = hist.Hist(*axes, storage=hist.storage.Weight(), name=name)
        view: Any = result.view(flow=True)
        places = []
        for axis, size, leading in zip(
            result.axes, self.shape, self.leading, strict=True
        ):
            index = np.arange(size) + axis.traits.underflow - leading
            places.append(index % axis.extent)  # categories have just one flow bin
        np.add.at(view.value, np.ix_(*places), sumw.reshape(self.shape))
        np.add.at(view.variance, np.ix_(*places), sumw2.reshape(self.shape))
        return result
