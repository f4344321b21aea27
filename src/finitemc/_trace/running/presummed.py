"""A few synthetic events with the same sums as many, for a weight that is a sum of separate terms.

Let C have a row of T column factors for each event of a bin. sumw and sumw2 need only C's column
sums and CᵀC, and the triangle of a QR decomposition of [1 C] has both in T + 1 rows. A reflection
turns those into events of one multiplicity. Squares are never subtracted, so no digits are lost.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from finitemc._math.tall_qr import absorb
from finitemc._trace.graph.program import interpret
from finitemc._trace.graph.separation import Separated, separate
from finitemc._trace.recording.trace import Trace
from finitemc._typing import Floats, Ints

# With fewer events, summing in advance saves too little to pay for compiling.
_LEAST_EVENTS = 2000
# It must also remove at least half of the events, and half of the operations.
_MOST_REMAINING = 0.5
# The factors are computed for this many events at a time, which caps their memory.
_EVENTS_PER_BATCH = 2**14


class Presummed(NamedTuple):
    """These events, sorted by bin, give the same sums as the original ones."""

    trace: Trace
    #: Bin i holds the events from ``offsets[i]`` up to ``offsets[i + 1]``.
    offsets: Ints
    #: This says how often each event counts.
    multiplicity: Floats


def presummed(
    trace: Trace, order: NDArray[np.integer], offsets: Ints, counts: Floats | None
) -> Presummed | None:
    """Condense the events ``order``, which count ``counts`` times, unless that would not help."""
    if len(order) < _LEAST_EVENTS:
        return None
    parts = separate(trace.program, trace.parameters)
    if parts is None:
        return None
    bins = np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))
    groups = _groups(bins, [trace.columns[i][order] for i in parts.indices])
    sizes = np.bincount(groups)
    width = _events_per_group(parts)
    kept = np.minimum(sizes, width)
    worthwhile = _MOST_REMAINING * min(1, len(trace.program.nodes) / width)
    if kept.sum() > len(order) * worthwhile:
        return None

    if counts is None:
        counts = np.ones(len(order))
    if parts.indices:
        by_group = np.argsort(groups, kind="stable")
        order = order[by_group]
        groups = groups[by_group]
        counts = counts[by_group]
    columns, multiplicity = _condensed(parts, trace, order, groups, sizes, counts)
    if not np.isfinite(columns).all():
        return None
    last_of_group = (np.cumsum(sizes) - 1).clip(min=0)
    new_bins = np.repeat(bins[last_of_group], kept)
    return Presummed(
        trace._replace(program=parts.weight, columns=list(columns), size=len(new_bins)),
        np.searchsorted(new_bins, np.arange(len(offsets))),
        multiplicity,
    )


def _groups(bins: Ints, index_columns: list[Floats]) -> Ints:
    """Number the groups of events that share their bin and all indices, in the order of bins."""
    groups = bins
    for column in index_columns:
        index = column.astype(np.int64)
        groups = np.unique(groups * (index.max() + 1) + index, return_inverse=True)[1]
    return groups


def _events_per_group(parts: Separated) -> int:
    """Return T + 1, the number of synthetic events that replace a group."""
    return 1 + len(parts.factors.results) - len(parts.indices)


def _condensed(
    parts: Separated,
    trace: Trace,
    events: NDArray[np.integer],
    groups: Ints,
    sizes: Ints,
    counts: Floats,
) -> tuple[Floats, Floats]:
    """Return the new columns and multiplicities. Small groups keep their own events."""
    width = _events_per_group(parts)
    is_large = sizes > width
    is_synthetic = np.repeat(is_large, np.minimum(sizes, width))
    columns = np.empty((len(parts.factors.results), len(is_synthetic)))
    multiplicity = np.empty(len(is_synthetic))
    replaced = is_large[groups]
    columns[:, ~is_synthetic] = _factors(parts, trace, events[~replaced])
    multiplicity[~is_synthetic] = counts[~replaced]
    renumbered = (np.cumsum(is_large) - 1)[groups[replaced]]
    columns[:, is_synthetic], multiplicity[is_synthetic] = _synthetic_events(
        parts, trace, events[replaced], renumbered, counts[replaced]
    )
    return columns, multiplicity


def _factors(parts: Separated, trace: Trace, events: NDArray[np.integer]) -> Floats:
    """Compute the indices and the column factors of these events, with a row for each."""
    inputs = np.concatenate([np.zeros(trace.parameters), trace.constants])
    found = interpret(parts.factors, [each[events] for each in trace.columns], inputs)
    return np.array([np.broadcast_to(each, len(events)) for each in found])


def _synthetic_events(
    parts: Separated,
    trace: Trace,
    events: NDArray[np.integer],
    groups: Ints,
    counts: Floats,
) -> tuple[Floats, Floats]:
    """Return the columns and the multiplicities of T + 1 synthetic events for each group."""
    index_count = len(parts.indices)
    width = _events_per_group(parts)
    triangles = np.zeros((groups.max(initial=-1) + 1, width, width))
    indices = np.empty((index_count, len(triangles)))
    with np.errstate(all="ignore"):
        for first in range(0, len(events), _EVENTS_PER_BATCH):
            batch = slice(first, first + _EVENTS_PER_BATCH)
            factors = _factors(parts, trace, events[batch])
            indices[:, groups[batch]] = factors[:index_count]
            roots = np.sqrt(counts[batch])
            block = np.vstack([roots, factors[index_count:] * roots])
            absorb(triangles, groups[batch], block)
        # This Householder reflection spreads a triangle's first column evenly over its rows.
        normal = np.eye(width)[0] - width**-0.5
        reflection = np.eye(width) - 2 * np.outer(normal, normal) / (normal @ normal)
        root = triangles[:, :1, :1] / np.sqrt(width)
        rows = (reflection @ triangles[..., 1:] / root).reshape(-1, width - 1)
    columns = np.vstack([indices.repeat(width, axis=1), rows.T])
    return columns, np.repeat(root.ravel() ** 2, width)
