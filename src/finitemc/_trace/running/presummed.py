"""A few made-up events with the same sums as many, for a weight that is a sum of separate terms.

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

# For fewer events, it saves too little to pay for compiling.
_LEAST_EVENTS = 2000
_SLAB = 2**14


class Presummed(NamedTuple):
    """The events in order, the bins' offsets among them, and how often each counts."""

    trace: Trace
    offsets: Ints
    multiplicity: Floats


def presummed(
    trace: Trace, order: NDArray[np.integer], offsets: Ints, counts: Floats | None
) -> Presummed | None:
    """For the events ``order``, which count ``counts`` times; or ``None`` if it would not help."""
    if len(order) < _LEAST_EVENTS or not (
        parts := separate(trace.program, trace.parameters)
    ):
        return None
    # Events go together if they share their bin and all indices.
    bins = groups = np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))
    for place in parts.indices:
        index = trace.columns[place][order].astype(np.int64)
        groups = np.unique(groups * (index.max() + 1) + index, return_inverse=True)[1]
    sizes, width = (
        np.bincount(groups),
        1 + len(parts.factors.results) - len(parts.indices),
    )
    kept = np.minimum(sizes, width)
    if kept.sum() > len(order) * min(1 / 2, len(trace.program.nodes) / (2 * width)):
        return None
    if parts.indices:
        by_group = np.argsort(groups, kind="stable")
        order, groups, counts = (
            order[by_group],
            groups[by_group],
            None if counts is None else counts[by_group],
        )
    large, small = sizes > width, sizes[groups] <= width
    made, times = (
        np.repeat(large, kept),
        np.ones(len(order)) if counts is None else counts,
    )
    columns, multiplicity = (
        np.empty((len(parts.factors.results), len(made))),
        np.empty(len(made)),
    )
    columns[:, ~made], multiplicity[~made] = (
        _factors(parts, trace, order[small]),
        times[small],
    )
    owners = (np.cumsum(large) - 1)[groups[~small]]
    columns[:, made], multiplicity[made] = _stand_ins(
        parts, trace, order[~small], owners, times[~small]
    )
    if not np.isfinite(columns).all():
        return None
    homes = np.repeat(bins[(np.cumsum(sizes) - 1).clip(min=0)], kept)
    return Presummed(
        trace._replace(program=parts.weight, columns=list(columns), size=len(made)),
        np.searchsorted(homes, np.arange(len(offsets))),
        multiplicity,
    )


def _factors(parts: Separated, trace: Trace, events: NDArray[np.integer]) -> Floats:
    inputs = np.concatenate([np.zeros(trace.parameters), trace.constants])
    found = interpret(parts.factors, [each[events] for each in trace.columns], inputs)
    return np.array([np.broadcast_to(each, len(events)) for each in found])


def _stand_ins(
    parts: Separated,
    trace: Trace,
    events: NDArray[np.integer],
    owners: Ints,
    times: Floats,
) -> tuple[Floats, Floats]:
    """The columns and multiplicities of each owner's made-up events."""
    count = len(parts.indices)
    width = 1 + len(parts.factors.results) - count
    triangles = np.zeros((owners.max(initial=-1) + 1, width, width))
    indices = np.empty((count, len(triangles)))
    with np.errstate(all="ignore"):
        for first in range(0, len(events), _SLAB):
            slab = slice(first, first + _SLAB)
            factors, roots = _factors(parts, trace, events[slab]), np.sqrt(times[slab])
            indices[:, owners[slab]] = factors[:count]
            absorb(triangles, owners[slab], np.vstack([roots, factors[count:] * roots]))
        normal = np.eye(width)[0] - width**-0.5
        reflection = np.eye(width) - 2 * np.outer(normal, normal) / (normal @ normal)
        root = triangles[:, :1, :1] / np.sqrt(width)
        rows = (reflection @ triangles[..., 1:] / root).reshape(-1, width - 1)
    return np.vstack([indices.repeat(width, axis=1), rows.T]), (
        root.ravel() ** 2
    ).repeat(width)
