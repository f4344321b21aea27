"""The axes of `fill_hist`: reading them, feeding them, and joining those that have grown."""

from numbers import Integral
from typing import Any

import boost_histogram as bh
import hist
import numpy as np

from finitemc._arguments import numbers, wrong
from finitemc._messages import warn

# An axis with more bins is taken to be a mistake, which could exhaust the memory.
_MOST_BINS = 1_000_000
# boost-histogram keeps integers in 32 bits. An Integer axis also subtracts its start.
_LARGEST_LABEL = 2**31 - 1
_LARGEST_INTEGER = 2**30


def axis_of(given: Any) -> Any:
    """Return a hist axis, given one, or edges, or a tuple of bins, start and stop."""
    if isinstance(given, bh.axis.Axis):
        if given.traits.growth and isinstance(given, bh.axis.Variable):
            raise ValueError(
                "The edges of a growing Variable axis depend on the order of the entries. "
                "Give it all edges, or let a Regular axis grow."
            )
        return given
    edges = numbers("An axis, if it is not one of hist's,", given)
    rise = edges.ndim == 1 and len(edges) > 1 and bool(np.all(np.diff(edges) > 0))
    if _could_be_regular(given):
        if not rise:
            return hist.axis.Regular(*given)
        warn(
            f"The axis {given} is taken as three edges, where hist would make {given[0]} bins. "
            f"Write hist.axis.Regular{given} for those, or a list for edges."
        )
    if not rise:
        raise wrong("An axis", "one of hist's, or rising edges", given)
    return hist.axis.Variable(edges)


def _could_be_regular(given: Any) -> bool:
    """Return true if hist would read ``given`` as a number of bins, a start and a stop."""
    if type(given) is not tuple or len(given) != 3:
        return False
    bins, start, stop = given
    if not (isinstance(bins, Integral) and 0 < int(bins) <= _MOST_BINS):
        return False
    return bool(-np.inf < start < stop < np.inf)


def for_axis(axis: Any, values: Any) -> Any:
    """Convert values to the type that the axis takes, or refuse them."""
    if isinstance(axis, bh.axis.StrCategory) != (values.dtype.kind in "US"):
        raise TypeError(
            f"The axis {axis!r} cannot take values of {values.dtype}. Text needs a StrCategory."
        )
    if values.dtype.kind in "US":
        return values
    if isinstance(axis, bh.axis.Boolean):
        return values != 0
    real = values.astype(np.float64, copy=False)
    if axis.traits.growth:
        _refuse_far_growth(axis, values, real)
    if not isinstance(axis, bh.axis.Integer | bh.axis.IntCategory):
        return real
    if (real != np.floor(real)).any():
        raise ValueError(
            f"The axis {axis} takes integers. Apply floor(), or use a Regular axis."
        )
    reach = (
        _LARGEST_LABEL if isinstance(axis, bh.axis.IntCategory) else _LARGEST_INTEGER
    )
    return real.clip(-reach, reach).astype(np.int64)


def _refuse_far_growth(axis: Any, values: Any, real: Any) -> None:
    if isinstance(axis, bh.axis.IntCategory):
        far = np.abs(real) > _LARGEST_LABEL
    else:
        far = np.abs(real - axis.edges[0]) > _MOST_BINS * axis.widths[0]
    if far.any():
        raise ValueError(
            f"The axis {axis!r} cannot grow as far as {values[far][0]}. Cut it."
        )


def add(total: hist.Hist[Any], part: hist.Hist[Any]) -> None:
    """Add ``part`` to ``total``. Their axes began equal, but may have grown differently."""
    if not any(axis.traits.growth for axis in part.axes):
        total += part
        return
    centres = [list(a) if a.traits.discrete else a.centers.tolist() for a in part.axes]
    if not all(centres):
        return
    _grow(total, centres)
    sources = []
    targets = []
    for ours, theirs, own in zip(total.axes, part.axes, centres, strict=True):
        if ours.traits.growth:
            first = int(ours.traits.underflow)
            sources.append(slice(first, first + theirs.size))
            targets.append(first + np.atleast_1d(ours.index(own)))
        else:
            sources.append(slice(None))
            targets.append(np.arange(ours.extent))
    sums = np.asarray(total.view(flow=True))
    added = np.asarray(part.view(flow=True))
    for field in ("value", "variance"):
        sums[field][np.ix_(*targets)] += added[field][tuple(sources)]


def _grow(histogram: hist.Hist[Any], centres: list[list[Any]]) -> None:
    """Make each axis grow to cover its values, by filling them with zero weight."""
    longest = max(map(len, centres))
    padded = [each + [each[-1]] * (longest - len(each)) for each in centres]
    histogram.fill(*padded, weight=0)
