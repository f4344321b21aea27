"""The axes of `fill_hist`: reading them, feeding them, and joining those that have grown."""

from numbers import Integral
from typing import Any

import boost_histogram as bh
import hist
import numpy as np

from finitemc._arguments import numbers, wrong
from finitemc._messages import warn

_MOST_BINS = 1_000_000
# boost-histogram keeps whole numbers in 32 bits.
_LARGEST_LABEL = 2**31 - 1


def axis_of(given: Any) -> Any:
    """An axis, edges, or as in hist a tuple of bins, start and stop."""
    if isinstance(given, bh.axis.Axis):
        if given.traits.growth and isinstance(given, bh.axis.Variable):
            raise ValueError(
                "The edges of a growing Variable axis depend on the order of the entries. "
                "Give it all edges, or let a Regular axis grow."
            )
        return given
    edges = numbers("An axis, if it is not one of hist's,", given)
    rise = edges.ndim == 1 and len(edges) > 1 and bool(np.all(np.diff(edges) > 0))
    triple = type(given) is tuple and len(given) == 3 and isinstance(given[0], Integral)
    if triple and 0 < given[0] <= _MOST_BINS and -np.inf < given[1] < given[2] < np.inf:
        if not rise:
            return hist.axis.Regular(*given)
        warn(
            f"The axis {given} is taken as three edges, where hist would make {given[0]} bins. "
            f"Write hist.axis.Regular{given} for those, or a list for edges."
        )
    if not rise:
        raise wrong("An axis", "one of hist's, or rising edges", given)
    return hist.axis.Variable(edges)


def for_axis(axis: Any, values: Any) -> Any:
    """Values in the type that the axis takes."""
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
        category = isinstance(axis, bh.axis.IntCategory)
        reach = _LARGEST_LABEL if category else _MOST_BINS * axis.widths[0]
        if (far := np.abs(real - (0 if category else axis.edges[0])) > reach).any():
            raise ValueError(
                f"The axis {axis!r} cannot grow as far as {values[far][0]}. Cut it."
            )
    if not isinstance(axis, bh.axis.Integer | bh.axis.IntCategory):
        return real
    if (real != np.floor(real)).any():
        raise ValueError(
            f"The axis {axis} takes whole numbers. Apply floor(), or use a Regular axis."
        )
    reach = _LARGEST_LABEL if isinstance(axis, bh.axis.IntCategory) else 2**30
    return real.clip(-reach, reach).astype(np.int64)


def add(total: hist.Hist[Any], part: hist.Hist[Any]) -> None:
    """Add a histogram whose axes began as those of ``total``."""
    if not any(axis.traits.growth for axis in part.axes):
        total += part
        return
    marks = [list(a) if a.traits.discrete else a.centers.tolist() for a in part.axes]
    if not all(marks):
        return
    longest = max(map(len, marks))
    total.fill(*(each + each[-1:] * (longest - len(each)) for each in marks), weight=0)
    places = [
        np.atleast_1d(ours.index(own)) if ours.traits.growth else np.arange(ours.extent)
        for ours, own in zip(total.axes, marks, strict=True)
    ]
    inner = tuple(
        slice(+a.traits.underflow, a.traits.underflow + a.size)
        if a.traits.growth
        else slice(None)
        for a in part.axes
    )
    shifted = (
        p + (a.traits.growth and a.traits.underflow)
        for p, a in zip(places, total.axes, strict=True)
    )
    cells = np.ix_(*shifted)
    ours, theirs = (np.asarray(each.view(flow=True)) for each in (total, part))
    for field in ("value", "variance"):
        ours[field][cells] += theirs[field][inner]
