"""One axis of a histogram, whatever library it came from."""

import re
from dataclasses import dataclass, replace
from typing import Any, Self

import boost_histogram as bh
import hist
import numpy as np
from numpy.typing import ArrayLike, NDArray

from finitemc._messages import listing
from finitemc._typing import Floats, Ints

# Two edges count as equal if they differ by no more than the sum of the first two of these.
#: A fraction of the edge's value, since ROOT may have stored it as a float32.
_FLOAT32_ROUNDING = 2.5e-7
#: A fraction of the narrower adjacent bin, for edges near zero or computed another way.
_EDGE_TOLERANCE = 1e-5
#: A fraction of that bin which is never allowed, however large the edge's value is.
_LARGEST_EDGE_TOLERANCE = 1e-2


@dataclass(frozen=True, eq=False)
class Axis:
    """An axis of bins. One with categories has the edges 0, 1, 2 and so on."""

    edges: Floats
    categories: tuple[str, ...] | None = None
    underflow: bool = False
    overflow: bool = False
    name: str = ""
    label: str = ""
    #: The boost-histogram axis that this was read from, if any. It decides a value's bin.
    original: Any = None

    @classmethod
    def of(cls, axis: Any, flow_bins: int) -> Self:
        """Read a UHI axis whose histogram has ``flow_bins`` more bins along it."""
        original = axis if isinstance(axis, bh.axis.Axis) else None
        categories = None
        if axis.traits.discrete and not getattr(axis.traits, "ordered", False):
            categories = tuple(str(category) for category in axis)
            edges = np.arange(len(axis) + 1.0)
        elif hasattr(axis, "edges"):
            given = axis.edges() if callable(axis.edges) else axis.edges
            edges = np.array(given, float)
        else:
            edges = np.array([axis[0][0], *(high for _, high in axis)], float)
        name, label = _name_and_label(axis)
        underflow = flow_bins == 2 or (
            flow_bins == 1 and getattr(axis.traits, "underflow", False)
        )
        overflow = flow_bins > underflow
        return cls(edges, categories, underflow, overflow, name, label, original)

    @property
    def size(self) -> int:
        """The number of bins without flow bins."""
        return len(self.edges) - 1

    @property
    def inner(self) -> slice:
        """The bins that are not flow bins."""
        return slice(int(self.underflow), self.underflow + self.size)

    @property
    def grows(self) -> bool:
        """True if filling adds categories, so that a missing category is just an empty one."""
        growing = self.original is not None and self.original.traits.growth
        return growing and self.categories is not None

    def grown_by(self, other: "Axis") -> "Axis":
        """Return this axis with the other's categories added, if it grows."""
        ours = self.categories or ()
        new = [each for each in other.categories or () if each not in ours]
        if not (self.grows and new):
            return self
        kind = int if isinstance(self.original, bh.axis.IntCategory) else str
        if kind is int and not all(re.fullmatch(r"-?\d+", each) for each in new):
            return self
        build: Any = hist.axis.IntCategory if kind is int else hist.axis.StrCategory
        labels = [*map(kind, ours), *map(kind, new)]
        original = build(labels, growth=True, name=self.name, label=self.label)
        edges = np.arange(len(labels) + 1.0)
        return replace(self, edges=edges, categories=(*ours, *new), original=original)

    def same_as(self, other: "Axis") -> bool:
        """Return true if the two axes are equal in every respect."""
        ours, theirs = (
            {**vars(axis), "edges": axis.edges.tobytes()} for axis in (self, other)
        )
        return type(self.original) is type(other.original) and ours == theirs

    def order_in(self, other: "Axis") -> Ints:
        """Return the index on ``other`` of each of these bins, or −1 where it lacks one.

        If the axes do not match, a ``ValueError`` says what ``other`` has instead.
        """
        if (self.categories is None) != (other.categories is None):
            raise ValueError("categories on one side and edges on the other")
        if self.categories is not None and other.categories is not None:
            return _match_categories(self.categories, other.categories, other.grows)
        if self.size != other.size:
            raise ValueError(f"{other.size} bins against the data's {self.size}")
        if not np.array_equal(self.edges, other.edges):
            self._compare_edges(other.edges)
        return np.arange(self.size)

    def _compare_edges(self, edges: Floats) -> None:
        widths = np.diff(self.edges)
        width = np.minimum(np.r_[widths[0], widths], np.r_[widths, widths[-1]])
        rounding = _FLOAT32_ROUNDING * np.abs(self.edges) + _EDGE_TOLERANCE * width
        allowed = np.minimum(rounding, _LARGEST_EDGE_TOLERANCE * width)
        with np.errstate(invalid="ignore"):
            close = np.abs(edges - self.edges) <= np.nan_to_num(allowed, posinf=0.0)
        wrong = np.flatnonzero(~close & (edges != self.edges))
        if wrong.size:
            i = wrong[0]
            raise ValueError(
                f"edge {i} at {edges[i]} against the data's {self.edges[i]}"
            )

    def index(self, column: NDArray[Any]) -> Ints:
        """Return the bin of each value, which is −1 below the axis and ``size`` above it."""
        if self.categories is not None:
            bins = {category: i for i, category in enumerate(self.categories)}
            found, inverse = np.unique(column, return_inverse=True)
            lookup = [bins.get(_category(value), self.size) for value in found.tolist()]
            return np.array(lookup, np.int64)[inverse]
        if column.dtype.kind not in "buif":
            raise TypeError(
                f"An axis with edges takes numbers, and not a column of {column.dtype}. Text "
                "needs data with an axis of categories."
            )
        values: Any = np.asarray(column, np.float64)
        if isinstance(self.original, bh.axis.Regular | bh.axis.Variable):
            return np.asarray(self.original.index(values), np.int64)
        index: Ints = np.searchsorted(self.edges, values, "right") - 1
        if self.original is None and not self.overflow:
            index[values == self.edges[-1]] = self.size - 1  # as in numpy.histogram
        return index

    def describe(self, index: int) -> str:
        """Return a bin's edges or category as text."""
        if not 0 <= index < self.size:
            return "underflow" if index < 0 else "overflow"
        if self.categories is not None:
            return repr(self.categories[index])
        return f"[{self.edges[index]:.8g}, {self.edges[index + 1]:.8g})"

    def to_hist(self) -> Any:
        """Return the equivalent axis for a ``hist.Hist``."""
        if self.original is not None:
            return self.original
        if self.categories is not None:
            return hist.axis.StrCategory(
                self.categories, name=self.name, label=self.label
            )
        return hist.axis.Variable(self.edges, name=self.name, label=self.label)


def _name_and_label(axis: Any) -> tuple[str, str]:
    if hasattr(axis, "member"):  # uproot's
        return "", axis.member("fTitle") or ""
    label = getattr(axis, "label", "") or ""
    label = re.sub(r"^Axis \d+$", "", label)  # hist's placeholder
    return getattr(axis, "name", "") or "", label


def _match_categories(
    ours: tuple[str, ...], theirs: tuple[str, ...], may_lack: bool
) -> Ints:
    """Return the index among ``theirs`` of each of ``ours``, or −1 for one that they lack."""
    if ours == theirs:
        return np.arange(len(ours))
    indices = {category: i for i, category in enumerate(theirs)}
    distinct = len(indices) == len(theirs) and len(set(ours)) == len(ours)
    fits = set(theirs) <= set(ours) if may_lack else set(theirs) == set(ours)
    if not (distinct and fits):
        raise ValueError(
            f"the categories {listing(map(repr, theirs))} "
            f"against the data's {listing(map(repr, ours))}"
        )
    return np.array([indices.get(each, -1) for each in ours], np.int64)


def _category(value: object) -> str:
    """Return a column's value as a category, so that 1, 1.0 and True are one category."""
    if isinstance(value, bool) or (isinstance(value, float) and value.is_integer()):
        value = int(value)
    return value.decode() if isinstance(value, bytes) else str(value)


def from_edges(edges: ArrayLike, subject: str) -> Axis:
    """Make an axis from the edges of ``numpy.histogram``."""
    array = np.array(edges, np.float64)
    if not np.all(np.diff(array) > 0):
        raise ValueError(f"The bin edges of {subject} must rise, but they are {array}.")
    return Axis(array)
