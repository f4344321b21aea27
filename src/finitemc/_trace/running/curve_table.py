"""A trace's curves, laid out for ``curve_kernel.py``."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from finitemc._jit.compilation import address
from finitemc._jit.records import Records
from finitemc._trace.recording.trace import Trace, TracedCurve
from finitemc._trace.running import curve_kernel
from finitemc._trace.running.event_kernel import CHUNK
from finitemc._typing import Bools, Ints

# Starting a run costs about as much as this many events, so shorter gaps are filled.
_SHORTEST_GAP = 16


class CurveTable:
    """This holds the curves of the events ``order``, cut into runs of touched events."""

    def __init__(self, trace: Trace, order: NDArray[np.integer]) -> None:
        self._products = len(trace.products)
        #: Their ``rows`` are transposed in memory, and short gaps are filled.
        self.curves = tuple(_without_gaps(each.take(order)) for each in trace.curves)
        runs_of = [_runs(each.touched, len(order)) for each in self.curves]
        members = [(p, c) for p, curves in enumerate(trace.products) for c in curves]
        runs = [runs_of[c] for _, c in members]
        product, curve = np.repeat(members, list(map(len, runs)), axis=0).T
        first, size, at = np.concatenate(runs).T

        # The kernel takes the runs by chunk, and within a chunk by product.
        chunk = first // CHUNK
        key = chunk * self._products + product
        ranked = np.argsort(key, kind="stable")
        self._runs = np.stack([curve, first % CHUNK, size, at], axis=1)[ranked]
        key_count = math.ceil(len(order) / CHUNK) * self._products
        self._starts = np.searchsorted(key[ranked], np.arange(key_count + 1))
        most_per_chunk = int(np.bincount(chunk, size).max(initial=0))
        self._scratch = curve_kernel.STATE_SIZE * len(self.curves) + 2 * most_per_chunk

    def fields(self) -> dict[str, Any]:
        """Return the fields of a ``CompiledEvents`` record that concern curves."""
        curve_set = {
            "count": len(self.curves),
            "curves": Records(curve_kernel.CurveRecord, *map(_fields, self.curves)),
            "products": self._products,
            "runs": self._runs,
            "starts": self._starts,
        }
        return {
            "curves": Records(curve_kernel.CurveSet, curve_set),
            "multiply_curves": address(curve_kernel.multiply),
            "add_curves": address(curve_kernel.add_derivatives),
            "curve_scratch": self._scratch,
        }


def _fields(curve: TracedCurve) -> dict[str, Any]:
    """Return the fields of a ``CurveRecord``."""
    return {
        "knot_count": len(curve.basis.knots),
        "knots": curve.basis.knots,
        "chosen": np.ascontiguousarray(curve.basis.chosen),
        "polynomials": np.ascontiguousarray(curve.basis.polynomials),
        "rows": np.ascontiguousarray(curve.rows.T),
        "stride": len(curve.rows),
        "argument": curve.argument,
        "links": len(curve.chain),
        "chain": curve.chain,
    }


def _without_gaps(curve: TracedCurve) -> TracedCurve:
    """Give the events in short gaps a spline that is 1 everywhere."""
    if curve.touched is None:
        return curve._replace(rows=np.asfortranarray(curve.rows))
    events = np.flatnonzero(curve.touched)
    gaps = np.diff(events)
    covered = curve.touched.copy()
    for offset in range(1, _SHORTEST_GAP):
        is_inside = (offset < gaps) & (gaps <= _SHORTEST_GAP)
        covered[events[:-1][is_inside] + offset] = True
    rows = np.empty((np.count_nonzero(covered), curve.rows.shape[1]), order="F")
    rows[:] = curve.basis.flat
    rows[curve.touched[covered]] = curve.rows
    return curve._replace(touched=None if covered.all() else covered, rows=rows)


def _runs(touched: Bools | None, size: int) -> Ints:
    """List each run's first event, its length, and its start among the touched events."""
    if touched is None:
        touched = np.ones(size, bool)
    begins = touched.copy()
    begins[1:] &= ~touched[:-1]
    begins[::CHUNK] = touched[::CHUNK]  # no run crosses into the next chunk
    at = np.flatnonzero(begins[touched])
    lengths = np.diff(at, append=np.count_nonzero(touched))
    return np.stack([np.flatnonzero(begins), lengths, at], axis=1)
