"""Which bins the data have, where they do not say it all themselves."""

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
    """The data's grid. A bare array borrows the axes of the first histogram with any."""
    known = [each.axes for each in (data, *histograms) if each.axes is not None]
    if not known:
        shape = _bare_shape(data, histograms)
        labelled = (each.labels for each in (data, *histograms) if each.labels)
        numbered = [Axis(np.arange(size + 1.0)) for size in shape]
        return Grid(numbered, flow, False, next(labelled, ()))
    alike = [axes for axes in known if len(axes) == len(known[0])]
    grid = Grid(_named(data, alike, observables), flow, True, data.labels)
    if not any(axis.grows for axis in grid.axes):
        return grid
    grown = list(grid.axes)
    for axes in alike:
        for i, place in enumerate(grid.axis_order([axis.name for axis in axes])):
            grown[i] = grown[i].grown_by(axes[place])
    return Grid(grown, flow, True, data.labels)


def _bare_shape(data: Contents, histograms: Sequence[Contents]) -> tuple[int, ...]:
    """A last axis of 2 holds variances, or else two bins."""
    shape = data.values.shape
    if len(shape) < 2 or shape[-1] != 2 or data.variances is not None:
        return shape
    shapes = [(each.values.shape, each.variances is not None) for each in histograms]
    if any(own == (*shape, 2) or (own == shape and split) for own, split in shapes):
        return shape
    return shape[:-1]


def _named(
    data: Contents,
    known: Sequence[tuple[Axis, ...]],
    observables: Sequence[Sequence[str]],
) -> tuple[Axis, ...]:
    """The first axes. If they lack names that the samples disagree on, they get them."""
    ours = known[0]
    if len(ours) < 2 or (data.axes is not None and all(axis.name for axis in ours)):
        return ours
    orders = [tuple(axis.name for axis in axes) for axes in known]
    names = {name for order in orders for name in order if name}
    orders += [tuple(each) for each in observables if len(each) == len(ours)]
    places = [
        {n: i for i, n in enumerate(order) if n in names}
        for order in dict.fromkeys(orders)
    ]
    clash = next(
        (
            (list(a), list(b))
            for a, b in itertools.combinations(places, 2)
            if any(a[name] != b[name] for name in a.keys() & b.keys())
        ),
        None,
    )
    if clash is None:
        return ours
    full = next((axes for axes in known if all(axis.name for axis in axes)), ())
    fitting = [
        axes for axes in itertools.permutations(full) if axes and _fit(axes, data)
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


def _fit(axes: Sequence[Axis], data: Contents) -> bool:
    if data.axes is None:
        return data.values.shape[: len(axes)] == tuple(axis.size for axis in axes)
    try:
        for own, other in zip(data.axes, axes, strict=True):
            own.order_in(other)
    except ValueError:
        return False
    return True
