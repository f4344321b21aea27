"""Cells along an axis: the bins and what lies beyond them, halved where events cross an edge.

Narrower cells follow a sharp feature better, and make the slope noisier. So a cell is halved
the further, the more events it has, and the less evenly they lie in it.
"""

import itertools
from collections.abc import Callable

import numpy as np

from finitemc._typing import Floats, Ints

#: A cell is halved if it has so many events in a typical row, and is wider than so many σ.
_BY_CROWDING = (50, 20.0), (800, 5.0), (5000, 1.0)
#: Or if it has so many in all, is wider than so many σ, and one half has this share.
_BY_SHAPE = 30, 0.25, 0.8
#: In σ. Further from any edge, a cell may be as wide as its distance.
_NEAR = 3.0
_MOST_HALVINGS = 40


def cell_edges(
    edges: Floats, reach: Callable[[Floats], Floats], column: Floats, rows: Ints
) -> Floats:
    """For events in these ``rows`` of the other axes. The first and the last cell are empty."""
    edges, finite = edges[np.isfinite(edges)], np.isfinite(column)
    order = np.argsort(column[finite])
    values, rows, sigmas = column[finite][order], rows[finite][order], reach(edges)
    moving, sigmas = edges[sigmas > 0], sigmas[sigmas > 0]
    span = max(np.ptp(edges), 100 * sigmas.max(initial=0.0)) or 1.0
    low, high = values.min(initial=edges[0]), values.max(initial=edges[-1])
    # The outer cells end with their events, or they would dilute them.
    ends = np.array(
        [min(low, edges[0] - 1e-9 * span), max(high, edges[-1]) + 1e-9 * span]
    )
    found = [*edges, *ends, *ends.clip(edges[0] - span, edges[-1] + span)]

    def halve(left: float, right: float, depth: int) -> None:
        middle, width = (left + right) / 2, right - left
        first, split, stop = np.searchsorted(values, [left, middle, right])
        distances = np.maximum(np.maximum(left - moving, moving - right), 0.0)
        near = distances < np.maximum(_NEAR * sigmas, width)
        if (
            depth == _MOST_HALVINGS
            or stop - first < _BY_SHAPE[0]
            or not (near.any() and left < middle < right)
        ):
            return
        size, counts = width / sigmas[near].min(), np.bincount(rows[first:stop])
        crowding, share = (
            counts @ counts / (stop - first),
            max(split - first, stop - split) / (stop - first),
        )
        uneven = size > _BY_SHAPE[1] and share > _BY_SHAPE[2]
        if uneven or any(
            crowding >= events and size > least for events, least in _BY_CROWDING
        ):
            found.append(middle)
            halve(left, middle, depth + 1)
            halve(middle, right, depth + 1)

    coarse = np.unique(found)
    for left, right in itertools.pairwise(coarse.tolist()):
        halve(left, right, 0)
    outermost = coarse[[0, -1]]
    return np.unique(
        [*found, *(outermost + [-1, 1] * np.maximum(np.abs(outermost), span))]
    )


def cell_of(cells: Floats, edges: Floats, column: Floats, bins: Ints) -> Ints:
    """Each event's cell. It stays in the bin that the axis gave it, however that rounds."""
    firsts = np.concatenate([[0], np.searchsorted(cells, edges), [len(cells)]]).clip(
        1, len(cells) - 2
    )
    found = np.searchsorted(cells, column, "right") - 1
    return np.asarray(
        found.clip(firsts[bins + 1], firsts[bins + 2] - 1).clip(1, len(cells) - 3)
    )
