"""Choosing the data's grid, with help from the samples where the data lack axes or names."""

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np

from finitemc._messages import warn
from finitemc.binning.axis import Axis
from finitemc.binning.contents import Contents
from finitemc.binning.grid import Grid


def grid_for(
    data: Contents,
    histograms: Sequence[Contents],
    flow: str,
    observables: Sequence[Sequence[str]] = (),
) -> Grid:
    """Return the data's grid. A bare array borrows the axes of the first histogram with any."""
    known = [each.axes for each in (data, *histograms) if each.axes is not None]
    if not known:
        shape = _bare_shape(data, histograms)
        labelled = (each.labels for each in (data, *histograms) if each.labels)
        numbered = [Axis(np.arange(size + 1.0)) for size in shape]
        return Grid(numbered, flow, has_edges=False, labels=next(labelled, ()))
    alike = [axes for axes in known if len(axes) == len(known[0])]
    grid = Grid(_named(data, alike, observables), flow, labels=data.labels)
    if not any(axis.grows for axis in grid.axes):
        return grid
    grown = list(grid.axes)
    for axes in alike:
        order = grid.axis_order([axis.name for axis in axes])
        grown = [ours.grown_by(axes[i]) for ours, i in zip(grown, order, strict=True)]
    return Grid(grown, flow, labels=data.labels)


def _bare_shape(data: Contents, histograms: Sequence[Contents]) -> tuple[int, ...]:
    """Return the shape of the bins of a bare array.

    A last axis of 2 holds values and variances, unless a sample shows that it is two bins.
    """
    shape = data.values.shape
    if len(shape) < 2 or shape[-1] != 2 or data.variances is not None:
        return shape
    for each in histograms:
        if each.values.shape == (*shape, 2):
            return shape
        if each.values.shape == shape and each.variances is not None:
            return shape
    return shape[:-1]


def _named(
    data: Contents,
    known: Sequence[tuple[Axis, ...]],
    observables: Sequence[Sequence[str]],
) -> tuple[Axis, ...]:
    """Return the first of the ``known`` sets of axes, with names if those are needed.

    They are needed if the samples order their axes differently. The data's axes then take
    the names of the only order that fits their bins.
    """
    ours = known[0]
    if len(ours) < 2 or (data.axes is not None and all(axis.name for axis in ours)):
        return ours
    clash = _conflicting_orders(known, observables)
    if clash is None:
        return ours
    full = next((axes for axes in known if all(axis.name for axis in axes)), ())
    fitting = [
        axes for axes in itertools.permutations(full) if axes and _matches(axes, data)
    ]
    if len(fitting) == 1:
        pairs = zip(ours if data.axes else fitting[0], fitting[0], strict=True)
        return tuple(dataclasses.replace(own, name=other.name) for own, other in pairs)
    problem = (
        f"The samples have their axes in the orders {clash[0]} and {clash[1]}, and the data's "
        "axes have no names to choose by. Pass the data as a hist.Hist with named axes"
    )
    if data.axes is not None:
        raise ValueError(f"{problem}, or give all samples the data's order.")
    warn(f"{problem}. They are taken to have the first order.")
    return ours


def _conflicting_orders(
    known: Sequence[tuple[Axis, ...]], observables: Sequence[Sequence[str]]
) -> tuple[list[str], list[str]] | None:
    """Return two samples' orders of axis names that put one name at different positions."""
    orders = [tuple(axis.name for axis in axes) for axes in known]
    names = {name for order in orders for name in order if name}
    orders += [tuple(each) for each in observables if len(each) == len(known[0])]
    positions = [
        {name: i for i, name in enumerate(order) if name in names}
        for order in dict.fromkeys(orders)
    ]
    for first, second in itertools.combinations(positions, 2):
        if any(first[name] != second[name] for name in first.keys() & second.keys()):
            return list(first), list(second)
    return None


def _matches(axes: Sequence[Axis], data: Contents) -> bool:
    """Return true if these axes, in this order, have the data's bins."""
    if data.axes is None:
        return data.values.shape[: len(axes)] == tuple(axis.size for axis in axes)
    try:
        for own, other in zip(data.axes, axes, strict=True):
            own.order_in(other)
    except ValueError:
        return False
    return True
