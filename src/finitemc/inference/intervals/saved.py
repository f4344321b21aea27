"""Saved scans, which have no model.

They store their intervals or contours at some levels, and interpolate those at other levels.
"""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from finitemc._messages import collecting, warn
from finitemc._typing import Floats
from finitemc.inference.coverage.calibration import Distribution
from finitemc.inference.estimates import (
    ONE_SIGMA,
    End,
    Interval,
    checked_level,
    wilks_threshold,
)
from finitemc.inference.intervals.line_scan import LineScan
from finitemc.inference.intervals.plane_scan import PlaneScan
from finitemc.inference.intervals.scan import Scan
from finitemc.inference.tolerances import (
    INNER_NEIGHBOUR_RANGE,
    LEAST_CONTOUR_POINTS,
    LONGEST_INTERPOLATED_STEP,
    OUTER_NEIGHBOUR_RANGE,
)
from finitemc.solver.exploring.survey import Survey
from finitemc.solver.result import Minimum
from finitemc.solver.tolerances import LARGEST_EXCESS

#: The confidence levels that every saved scan stores.
_USUAL_LEVELS = ONE_SIGMA, 0.683, 0.95
#: A scan in one parameter without toys stores these too, since each takes only a few fits.
_FURTHER_LEVELS = 0.9, 0.99, math.erf(3 / math.sqrt(2))
_COARSE = (
    "The saved scan's grid is too coarse to interpolate well at this level. Ask the scan for "
    "this level before you save it, or scan more points."
)


@dataclass
class Snapshot:
    """The contents of a saved scan. The order of the fields is part of the file format.

    Each fit is stored as a row, which holds its ``delta`` and then all parameters.
    """

    names: list[str]
    axes: list[int]
    bounds: Floats
    grids: list[Floats]
    #: The fits on the grid. The ``delta`` of a failed fit is NaN.
    points: Floats
    #: The parameters at the best fit, without a ``delta``.
    best: Floats
    rivals: Floats
    ridges: Floats
    #: Pairs of an index into ``points`` and the statistics of the toys there.
    toys: list[tuple[int, Floats]]
    #: Confidence levels, each with its interval or contour and the warnings that came with it.
    answers: list[tuple[float, Any, list[str]]]

    def scan(self) -> Scan:
        """Make a scan that answers from these contents."""
        if len(self.axes) == 1:
            return _SavedLine(self)
        return _SavedPlane(self)


def snapshot(scan: Any) -> Snapshot:
    """Collect the contents of a scan. Its intervals or contours take some more fits."""
    if isinstance(scan, _SavedScan):
        return scan.snapshot
    answers = _answers(scan)  # this may find a lower minimum, so it comes first
    return Snapshot(
        list(scan.values),
        list(scan._axes),
        scan._bounds,
        list(scan._grids),
        _to_rows(scan._fits, scan._best),
        scan._best.x,
        _to_rows(scan._landscape.rivals, scan._best),
        _to_rows(scan._landscape.ridges, scan._best),
        [(index, each.values) for index, each in scan._toys.items()],
        answers,
    )


def _answers(scan: LineScan | PlaneScan) -> list[tuple[float, Any, list[str]]]:
    """Find the intervals or contours at the usual levels, and at those requested so far."""
    levels = {*_USUAL_LEVELS, *scan._requested_levels}
    if isinstance(scan, LineScan) and not scan._toys:
        levels.update(_FURTHER_LEVELS)
    region = scan.interval if isinstance(scan, LineScan) else scan.contour
    answers = []
    # The widest goes first, as it may find a lower minimum.
    for cl in sorted(levels, reverse=True):
        with collecting() as messages, contextlib.suppress(ValueError):
            answers.append((cl, region(cl), list(map(str, messages))))
    return answers


def _to_rows(fits: Sequence[Minimum], best: Minimum) -> Floats:
    rows = np.empty((len(fits), 1 + len(best.x)))
    for row, fit in zip(rows, fits, strict=True):
        row[0] = fit.value - best.value if fit.valid else math.nan
        row[1:] = fit.x
    return rows


def _from_rows(rows: Floats) -> list[Minimum]:
    return [Minimum(row[1:], row[0], not math.isnan(row[0])) for row in rows]


class _SavedScan(Scan):
    """A scan that was loaded from a file. Its cost is zero at the best fit."""

    def __init__(self, saved: Snapshot) -> None:
        self.snapshot = saved
        best = Minimum(saved.best, 0.0, True)
        landscape = Survey(best, _from_rows(saved.rivals), _from_rows(saved.ridges))
        fits = _from_rows(saved.points)
        self._store(saved.names, saved.bounds, landscape, saved.axes, saved.grids, fits)
        self._toys = {index: Distribution(values) for index, values in saved.toys}

    def _answer(self, cl: float, interpolate: Callable[[float], Any]) -> Any:
        """Return the stored answer at a level and repeat its warnings, or else interpolate."""
        for level, found, messages in self.snapshot.answers:
            if level == checked_level(cl):
                for message in messages:
                    warn(message)
                return found
        return interpolate(cl)


class _SavedPlane(_SavedScan, PlaneScan):
    """A loaded scan in two parameters."""

    def contour(self, cl: float = ONE_SIGMA) -> list[Floats]:
        return [line.copy() for line in self._answer(cl, self._interpolated)]

    def _interpolated(self, cl: float) -> list[Floats]:
        if not self._toys:
            inside = np.count_nonzero(self.delta <= self.threshold(cl))
            if 0 < inside < LEAST_CONTOUR_POINTS:
                warn(_COARSE)
        return super().contour(cl)

    def _crossing(
        self, inside: Minimum, outside: Minimum, levels: tuple[float, float]
    ) -> None:
        """Find nothing, since that takes a model. The contour is then interpolated."""


class _SavedLine(_SavedScan, LineScan):
    """A loaded scan in one parameter."""

    def interval(self, cl: float = ONE_SIGMA) -> Interval:
        return self._answer(cl, super().interval)  # type: ignore[no-any-return]

    def _check_end(self, value: float, kind: End, where: str) -> None:
        """Check nothing, since the predictions are not saved."""

    def _point(self, position: float, delta: float) -> Minimum:
        """Make a point of the profile. Only the scanned parameter's value is meaningful."""
        return Minimum(np.full(len(self.values), position), delta, True)

    def _known_points(self) -> list[Minimum]:
        """List all known points of the profile, in rising order of the parameter."""
        landscape = self._landscape
        fits = [self._best, *self._fits, *landscape.rivals, *landscape.ridges]
        if not self._toys:
            fits += self._stored_crossings()
        valid = (fit for fit in fits if fit.valid)
        return sorted(valid, key=lambda fit: fit.x[self._axes[0]])

    def _stored_crossings(self) -> list[Minimum]:
        """List the ends of the stored intervals, at which the profile equals a threshold."""
        points = []
        for cl, interval, _ in self.snapshot.answers:
            for end in np.ravel(interval.pieces):
                if math.isfinite(end) and end not in self._bounds:
                    points.append(self._point(end, wilks_threshold(cl, 1)))
        return points

    def _from_wilks(self, threshold: float) -> Interval:
        points = self._known_points()
        below = self._points_beyond(points[0], 0, threshold)
        above = self._points_beyond(points[-1], 1, threshold)
        points = [*below, *points, *above]
        return self._region(points, [threshold] * len(points), (False, False))

    def _points_beyond(
        self, outermost: Minimum, side: int, threshold: float
    ) -> list[Minimum]:
        """Return a point on the bound if the interval is known to reach it, or else none.

        It raises an error if the interval's end on this side cannot be known.
        """
        bound = self._bounds[side, 0]
        if outermost.value > threshold or outermost.x[self._axes[0]] == bound:
            return []
        # An end that is at a bound or open at one level is so at all higher ones.
        kinds = {
            interval.ends[side]
            for cl, interval, _ in self.snapshot.answers
            if wilks_threshold(cl, 1) <= threshold
        }
        if "limit" in kinds:
            return [self._point(bound, outermost.value)]
        if "open" in kinds:
            return []
        raise ValueError(
            f"The saved scan in {self.parameters[0]!r} does not reach this level, and has no "
            "model to go further. Ask the scan for this interval before you save it."
        )

    def _bisect(self, inside: Minimum, outside: Minimum, cl: float) -> Floats | None:
        raise ValueError(
            "With so few counts, an interval at this level needs more toys, and a saved scan has no "
            "model. Ask the scan for this interval before you save it."
        )

    def _crossing(
        self, inside: Minimum, outside: Minimum, levels: tuple[float, float]
    ) -> Floats:
        """Find the end between two points, on the cubic through them and their neighbours."""
        from scipy.optimize import brentq

        if not self._toys:
            sigmas = math.sqrt(outside.value) - math.sqrt(max(inside.value, 0))
            if sigmas > LONGEST_INTERPOLATED_STEP:
                warn(_COARSE)
        positions, values = np.transpose(self._nodes(inside, outside))
        level_rise = min(levels[1], LARGEST_EXCESS) - levels[0]
        excess = values - levels[0] - positions * level_rise
        curve = np.polynomial.Polynomial.fit(positions, excess, len(positions) - 1)
        if curve(0) < 0 < curve(1):
            fraction = brentq(curve, 0, 1)
        else:  # the crossing is on one of the two points, within rounding
            fraction = 1.0 if curve(0) < 0 else 0.0
        return np.asarray(inside.x + fraction * (outside.x - inside.x))

    def _nodes(self, inside: Minimum, outside: Minimum) -> list[tuple[float, float]]:
        """List the position and cost of two points, and of up to one neighbour on each side.

        Positions run from 0 at ``inside`` to 1 at ``outside``.
        """
        index = self._axes[0]
        origin = inside.x[index]
        step = outside.x[index] - origin
        known = sorted(
            ((fit.x[index] - origin) / step, fit.value) for fit in self._known_points()
        )

        def within(low: float, high: float) -> list[tuple[float, float]]:
            return [
                (position, cost) for position, cost in known if low < position < high
            ]

        before = within(*INNER_NEIGHBOUR_RANGE)
        after = within(*OUTER_NEIGHBOUR_RANGE)
        return [(0.0, inside.value), (1.0, outside.value), *before[-1:], *after[:1]]
