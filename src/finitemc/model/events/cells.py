"""Cells that subdivide an axis, for events that a `Shift` moves across bin edges.

The cells start as the bins and the regions beyond them, and are halved near the edges.
Narrower cells follow a sharp feature better, but make the derivative by the shift noisier.
So a cell is halved more often if it has many events, or if they lie unevenly in it.

Here σ is how far the shifts move an event at one standard deviation. A row is one
combination of bins on the other axes.
"""

import itertools
from collections.abc import Callable

import numpy as np

from finitemc._typing import Floats, Ints

#: A cell is halved if, for one of these pairs, it has so many events in a typical row and
#: is wider than so many σ.
_BY_CROWDING = (50, 20.0), (800, 5.0), (5000, 1.0)
#: It is also halved if it is wider than so many σ, and one half has this share of its events.
_UNEVEN_WIDTH = 0.25
_UNEVEN_SHARE = 0.8
#: A cell with fewer events is never halved, since they would be uneven by chance.
_LEAST_EVENTS = 30
#: Few events move further than so many σ. A cell that is further from every edge is halved
#: only while it is wider than that gap.
_NEAR = 3.0
#: This ends the halving where many events have one value.
_MOST_HALVINGS = 40
#: A cell beyond the axis is cut after the axis' length, or after so many σ if that is more.
_LEAST_SPAN = 100
#: The outer cells are widened by this fraction of that span, so that none has zero width.
_MARGIN = 1e-9


def cell_edges(
    edges: Floats, reach: Callable[[Floats], Floats], column: Floats, rows: Ints
) -> Floats:
    """Return the edges of the cells, of which the first and the last have no events.

    ``reach(edges)`` gives σ at the bins' edges. ``column`` has each event's value on this
    axis, and ``rows`` the index of its row.
    """
    edges = edges[np.isfinite(edges)]
    finite = np.isfinite(column)
    order = np.argsort(column[finite])
    values = column[finite][order]
    halving = _Halving(values, rows[finite][order], edges, reach(edges))
    span = max(np.ptp(edges), _LEAST_SPAN * halving.sigmas.max(initial=0.0)) or 1.0

    # The outer cells end with their events, or they would dilute them.
    low = min(values.min(initial=edges[0]), edges[0] - _MARGIN * span)
    high = values.max(initial=edges[-1]) + _MARGIN * span
    ends = np.array([low, high])
    coarse = np.unique([*edges, *ends, *ends.clip(edges[0] - span, edges[-1] + span)])

    found = list(coarse)
    for left, right in itertools.pairwise(coarse.tolist()):
        found += halving.cuts(left, right)
    found.append(coarse[0] - max(abs(coarse[0]), span))
    found.append(coarse[-1] + max(abs(coarse[-1]), span))
    return np.unique(found)


class _Halving:
    """The rule for halving cells, given events that are sorted by their ``values``."""

    def __init__(
        self, values: Floats, rows: Ints, edges: Floats, sigmas: Floats
    ) -> None:
        self._values = values
        self._rows = rows
        # Only the edges that events can cross matter.
        self._edges = edges[sigmas > 0]
        self.sigmas = sigmas[sigmas > 0]

    def cuts(self, left: float, right: float, depth: int = 0) -> list[float]:
        """Return the points at which a cell, and then its halves, are halved."""
        middle = (left + right) / 2
        if depth == _MOST_HALVINGS or not self._should_halve(left, middle, right):
            return []
        below = self.cuts(left, middle, depth + 1)
        above = self.cuts(middle, right, depth + 1)
        return [*below, middle, *above]

    def _should_halve(self, left: float, middle: float, right: float) -> bool:
        first, split, stop = np.searchsorted(self._values, [left, middle, right])
        events = stop - first
        if events < _LEAST_EVENTS or not left < middle < right:
            return False
        width = right - left
        gaps = np.maximum(np.maximum(left - self._edges, self._edges - right), 0.0)
        near = gaps < np.maximum(_NEAR * self.sigmas, width)
        if not near.any():
            return False
        width_in_sigmas = width / self.sigmas[near].min()
        share = max(split - first, stop - split) / events
        if width_in_sigmas > _UNEVEN_WIDTH and share > _UNEVEN_SHARE:
            return True
        per_row = np.bincount(self._rows[first:stop])
        crowding = per_row @ per_row / events
        return any(
            crowding >= least_events and width_in_sigmas > least_width
            for least_events, least_width in _BY_CROWDING
        )


def cell_of(cells: Floats, edges: Floats, column: Floats, bins: Ints) -> Ints:
    """Return each event's cell, given its bin on the axis, which is −1 for underflow.

    An event stays within that bin's cells, even if the axis rounds differently at an edge.
    """
    first_cells = np.concatenate([[0], np.searchsorted(cells, edges), [len(cells)]])
    first_cells = first_cells.clip(1, len(cells) - 2)
    found = np.searchsorted(cells, column, "right") - 1
    found = found.clip(first_cells[bins + 1], first_cells[bins + 2] - 1)
    return np.asarray(found.clip(1, len(cells) - 3))  # the two outermost stay empty
