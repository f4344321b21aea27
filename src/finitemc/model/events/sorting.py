"""Sorting events into the data's bins, or into finer cells where a `Shift` moves them."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from finitemc._messages import listing, warn
from finitemc._typing import Bools, Floats, Ints
from finitemc.binning.columns import has_nan
from finitemc.binning.grid import Grid
from finitemc.model.events.cells import cell_edges, cell_of
from finitemc.model.events.migration import MovedSource
from finitemc.model.events.shift import Shift
from finitemc.model.source import Source

# With so many events next to an edge and none beyond it, the MC must have been cut there.
_CROWD = 20


class Sorting:
    """The bin of each event of the sample ``name``, on a grid that shifts may have refined.

    ``columns`` has the name and the values of each observable, in the order of the axes.
    Events that are not ``present`` are in no bin.
    """

    def __init__(
        self,
        name: str,
        grid: Grid,
        columns: Sequence[tuple[str, NDArray[Any]]],
        present: Bools,
        shifts: Mapping[str, Shift],
    ) -> None:
        self._grid = grid
        self._shifts = shifts
        self._names = [observable for observable, _ in columns]
        observables = [values for _, values in columns]
        unknown = has_nan(observables)
        _warn_of_lost(name, grid, observables, unknown)
        self._present = present & ~unknown
        self._shape = list(grid.shape)
        #: The edges of the cells, for each axis that has a shift.
        self._cells: dict[int, Floats] = {}
        indices = grid.indices(observables)
        for key, shift in shifts.items():
            at = self._names.index(shift.observable)
            subject = f"The Shift {key!r} of sample {name!r}"
            if grid.axes[at].categories is not None:
                raise ValueError(
                    f"{subject} needs an axis with edges, and {shift.observable!r} has "
                    "categories."
                )
            _warn_of_cut(
                subject, shift, grid.edges()[at], observables[at][self._present]
            )
            if at not in self._cells:
                self._cells[at] = self._cells_along(at, observables[at], indices)
        for at, cells in self._cells.items():
            axis = grid.axes[at]
            bins = axis.index(observables[at])
            indices[at] = cell_of(cells, axis.edges, observables[at], bins)
            self._shape[at] = len(cells) - 1
        self._bins = self._flat(indices)

    def _cells_along(
        self, at: int, column: NDArray[Any], indices: Sequence[Ints]
    ) -> Floats:
        """Return the edges of the cells along the axis ``at``."""
        shifts = [
            each for each in self._shifts.values() if each.observable == self._names[at]
        ]

        def reach(edges: Floats) -> Floats:
            return np.asarray(
                np.linalg.norm([each._reach(edges) for each in shifts], axis=0)
            )

        others = list(indices)
        others[at] = np.zeros_like(indices[at])
        rows = self._flat(others)
        inside = rows >= 0
        values = np.asarray(column, np.float64)[inside]
        return cell_edges(self._grid.axes[at].edges, reach, values, rows[inside])

    def _flat(self, indices: Sequence[Ints]) -> Ints:
        """Return each event's flat index from those along each axis, or −1 if it has none."""
        flat = np.zeros(len(self._present), np.int64)
        inside = self._present.copy()
        for index, size in zip(indices, self._shape, strict=True):
            inside &= (index >= 0) & (index < size)
            flat *= size
            flat += index
        flat[~inside] = -1
        return flat

    def ordered(self, patterns: Ints | None) -> tuple[NDArray[Any], Ints]:
        """Return the events' indices by bin and then by pattern, and each bin's first position.

        Events in no bin are left out. This frees the bins, so it can be called only once.
        """
        size = math.prod(self._shape)
        offsets = np.cumsum(np.bincount(self._bins + 1, minlength=size + 1))
        # NumPy sorts 16-bit keys in linear time.
        keys = (self._bins + 1).astype(np.min_scalar_type(size))
        if patterns is None:
            order = np.argsort(keys, kind="stable")
        else:
            order = np.lexsort([patterns, keys])
        del self._bins, self._present  # ``moved`` needs neither
        outside = offsets[0]
        chosen = order[outside:].astype(np.min_scalar_type(len(keys)))
        return chosen, offsets - outside

    def moved(self, source: Source) -> Source:
        """Apply the shifts to a source on the cells, which gives one on the data's bins."""
        shape = list(self._shape)
        axes = [self._names.index(each.observable) for each in self._shifts.values()]
        for number, (key, shift) in enumerate(self._shifts.items()):
            at = axes[number]
            cells = self._cells[at]
            if at in axes[number + 1 :]:  # a later shift still needs these cells
                edges = np.r_[-np.inf, cells[1:-1], np.inf]
            else:
                edges = self._grid.edges()[at]
            source = MovedSource(source, key, shift, shape, at, cells, edges)
            shape[at] = len(edges) - 1
        return source


def _warn_of_lost(
    name: str, grid: Grid, observables: Sequence[NDArray[Any]], unknown: Bools
) -> None:
    """Warn of events that are in no bin for a reason that the user may not expect."""
    for axis, column in zip(grid.axes, observables, strict=True):
        if not axis.grows:
            continue
        lost = np.unique(column[axis.index(column) == axis.size])
        if lost.size:
            warn(
                f"Sample {name!r} has events in {listing(map(repr, lost.tolist()))}, which the "
                "data's growing axis never got. They are left out. To fit them against no "
                "data, give the axis these categories."
            )
    if unknown.any():
        warn(
            f"{np.count_nonzero(unknown)} of {len(unknown)} events of sample {name!r} have a "
            f"NaN observable, first event {unknown.argmax()}. They are in no bin; cut them."
        )


def _warn_of_cut(subject: str, shift: Shift, edges: Floats, column: Floats) -> None:
    """Warn if the MC ends at an outer edge, so that a shift cannot move events in."""
    for edge, side in ((edges[0], -1), (edges[-1], 1)):
        if not math.isfinite(edge):
            continue
        origins, _ = shift._origins(np.array([edge]), 1.0)
        reach = abs(origins[0] - edge)
        beyond = side * (column - edge)
        if not reach or (beyond > reach).any():
            continue
        if np.count_nonzero(np.abs(beyond + reach / 2) < reach) >= _CROWD:
            warn(
                f"{subject} should bring events in across {edge:g}, but the MC ends there. Keep "
                "the events beyond the bins, or mask the outer bin."
            )
