"""A trace's curves, laid out for ``_trace.running.curve_kernel``."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from finitemc._jit.compilation import address
from finitemc._jit.records import Records
from finitemc._trace.recording.trace import Curve, Trace
from finitemc._trace.running import curve_kernel
from finitemc._trace.running.event_kernel import CHUNK
from finitemc._typing import Bools, Ints

# Starting a run costs about as much as so many events.
_SHORTEST_GAP = 16


class CurveTable:
    """For the events ``order``."""

    def __init__(self, trace: Trace, order: NDArray[np.integer]) -> None:
        self._products = len(trace.products)
        #: Their ``rows`` are transposed in memory, and short gaps are filled.
        self.curves = tuple(_without_gaps(each.take(order)) for each in trace.curves)
        own = [_runs(each.touched, len(order)) for each in self.curves]
        members = [(p, c) for p, product in enumerate(trace.products) for c in product]
        product, curve = np.repeat(members, [len(own[c]) for _, c in members], axis=0).T
        first, size, at = np.concatenate([own[c] for _, c in members]).T
        chunk, chunks = first // CHUNK, -(-len(order) // CHUNK)
        key = chunk * self._products + product
        ranked = np.argsort(key, kind="stable")
        self._runs = np.stack([curve, first % CHUNK, size, at], axis=1)[ranked]
        self._starts = np.searchsorted(
            key[ranked], np.arange(chunks * self._products + 1)
        )
        most = int(np.bincount(chunk, size).max(initial=0))
        self._room = curve_kernel.STATE * len(self.curves) + 2 * most

    def fields(self) -> dict[str, Any]:
        """Its part of an ``Events`` record."""
        curves = (
            {
                "knot_count": len(basis.knots),
                "knots": basis.knots,
                "chosen": np.ascontiguousarray(basis.chosen),
                "polynomials": np.ascontiguousarray(basis.polynomials),
                "rows": np.ascontiguousarray(rows.T),
                "stride": len(rows),
                "place": place,
                "links": len(chain),
                "chain": chain,
            }
            for basis, _, rows, place, chain, _ in self.curves
        )
        record = {
            "count": len(self.curves),
            "curves": Records(curve_kernel.Curve, *curves),
            "products": self._products,
            "runs": self._runs,
            "starts": self._starts,
        }
        return {
            "curves": Records(curve_kernel.Curves, record),
            "multiply_curves": address(curve_kernel.multiply),
            "add_curves": address(curve_kernel.add_derivatives),
            "curve_room": self._room,
        }


def _without_gaps(curve: Curve) -> Curve:
    if curve.touched is None:
        return curve._replace(rows=np.asfortranarray(curve.rows))
    events, covered = np.flatnonzero(curve.touched), curve.touched.copy()
    gaps = np.diff(events)
    for distance in range(1, _SHORTEST_GAP):
        covered[events[:-1][(distance < gaps) & (gaps <= _SHORTEST_GAP)] + distance] = (
            True
        )
    rows = np.empty((np.count_nonzero(covered), curve.rows.shape[1]), order="F")
    rows[:] = curve.basis.flat
    rows[curve.touched[covered]] = curve.rows
    return curve._replace(touched=None if covered.all() else covered, rows=rows)


def _runs(touched: Bools | None, size: int) -> Ints:
    """For each: its first event, its length, and its place among the touched events."""
    touched = np.ones(size, bool) if touched is None else touched
    begins = touched.copy()
    begins[1:] &= ~touched[:-1]
    begins[::CHUNK] = touched[::CHUNK]
    at = np.flatnonzero(begins[touched])
    return np.stack(
        [np.flatnonzero(begins), np.diff(at, append=np.count_nonzero(touched)), at],
        axis=1,
    )
