"""Events into the data's bins, or into finer cells along the axes where they can move."""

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
from finitemc.model.events.shift import MovedSource, Shift
from finitemc.model.source import Source

# So many events next to an edge, and none beyond it, are no chance.
_CROWD = 20


class Sorting:
    """``columns`` has the observables by name, in the order of the axes."""

    def __init__(
        self,
        name: str,
        grid: Grid,
        columns: Sequence[tuple[str, NDArray[Any]]],
        present: Bools,
        shifts: Mapping[str, Shift],
    ) -> None:
        self._grid, self._shifts = grid, shifts
        self._names, observables = [n for n, _ in columns], [c for _, c in columns]
        _warn_of_lost(name, grid, observables, unknown := has_nan(observables))
        indices, self._shape = grid.indices(observables), list(grid.shape)
        self._cells: dict[int, Floats] = {}
        self._present = present & ~unknown
        for key, shift in shifts.items():
            at = self._names.index(shift.observable)
            if grid.axes[at].categories is not None:
                raise ValueError(
                    f"The Shift {key!r} of sample {name!r} needs an axis with edges, and {shift.observable!r} has categories."
                )
            _warn_of_cut(
                f"The Shift {key!r} of sample {name!r}",
                shift,
                grid.edges()[at],
                observables[at][self._present],
            )
            if at not in self._cells:
                self._cells[at] = self._cells_along(at, observables[at], indices)
        for at, cells in self._cells.items():
            axis, self._shape[at] = grid.axes[at], len(cells) - 1
            indices[at] = cell_of(
                cells, axis.edges, observables[at], axis.index(observables[at])
            )
        self._bins = self._flat(indices)

    def _cells_along(
        self, at: int, column: NDArray[Any], indices: Sequence[Ints]
    ) -> Floats:
        shifts = [
            each for each in self._shifts.values() if each.observable == self._names[at]
        ]
        rows = self._flat([each * (i != at) for i, each in enumerate(indices)])
        return cell_edges(
            self._grid.axes[at].edges,
            lambda edges: np.linalg.norm(
                [each._reach(edges) for each in shifts], axis=0
            ),
            np.asarray(column, np.float64)[rows >= 0],
            rows[rows >= 0],
        )

    def _flat(self, indices: Sequence[Ints]) -> Ints:
        """Each event's bin, or −1."""
        flat, inside = np.zeros(len(self._present), np.int64), self._present.copy()
        for index, size in zip(indices, self._shape, strict=True):
            inside &= (index >= 0) & (index < size)
            flat *= size
            flat += index
        flat[~inside] = -1
        return flat

    def ordered(self, patterns: Ints | None) -> tuple[NDArray[Any], Ints]:
        """Once: the events by bin and then by pattern, and where each bin begins among them."""
        size = math.prod(self._shape)
        offsets = np.cumsum(np.bincount(self._bins + 1, minlength=size + 1))
        # NumPy sorts 16-bit keys in linear time.
        keys = (self._bins + 1).astype(np.min_scalar_type(size))
        order = (
            np.argsort(keys, kind="stable")
            if patterns is None
            else np.lexsort([patterns, keys])
        )
        del self._bins, self._present  # ``moved`` needs neither
        return order[offsets[0] :].astype(
            np.min_scalar_type(len(keys))
        ), offsets - offsets[0]

    def moved(self, source: Source) -> Source:
        """The source of the events in that order, on the data's bins."""
        shape, axes = (
            list(self._shape),
            [self._names.index(each.observable) for each in self._shifts.values()],
        )
        for number, ((key, shift), at) in enumerate(
            zip(self._shifts.items(), axes, strict=True)
        ):
            cells = self._cells[at]
            edges = (
                np.r_[-np.inf, cells[1:-1], np.inf]
                if at in axes[number + 1 :]
                else self._grid.edges()[at]
            )
            source = MovedSource(source, key, shift, shape, at, cells, edges)
            shape[at] = len(edges) - 1
        return source


def _warn_of_lost(
    name: str, grid: Grid, observables: Sequence[NDArray[Any]], unknown: Bools
) -> None:
    for axis, column in zip(grid.axes, observables, strict=True):
        if (
            axis.grows
            and (lost := np.unique(column[axis.index(column) == axis.size])).size
        ):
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
    for edge, side in ((edges[0], -1), (edges[-1], 1)):
        if math.isfinite(edge) and (
            reach := abs(shift._origins(np.array([edge]), 1.0)[0][0] - edge)
        ):
            beyond = side * (column - edge)
            if (
                not (beyond > reach).any()
                and np.count_nonzero(np.abs(beyond + reach / 2) < reach) >= _CROWD
            ):
                warn(
                    f"{subject} should bring events in across {edge:g}, but the MC ends there. Keep "
                    "the events beyond the bins, or mask the outer bin."
                )
