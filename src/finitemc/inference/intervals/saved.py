"""Scans without their model. They know their usual answers, and interpolate the others."""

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
    Interval,
    checked_level,
    wilks_threshold,
)
from finitemc.inference.intervals.line_scan import LineScan
from finitemc.inference.intervals.plane_scan import PlaneScan
from finitemc.inference.intervals.scan import Scan
from finitemc.solver.exploring.survey import Survey
from finitemc.solver.result import Minimum

_USUAL = ONE_SIGMA, 0.683, 0.95
# For a line without toys, where an answer takes only a few fits.
_FURTHER = 0.9, 0.99, math.erf(3 / math.sqrt(2))
# Within a contour, and in σ between a line's points: what interpolation needs.
_LEAST_POINTS, _LONGEST_STEP = 16, 0.5
_COARSE = (
    "The saved scan's grid is too coarse to interpolate well at this level. Ask the scan for "
    "this level before you save it, or scan more points."
)


@dataclass
class Snapshot:
    """All that a scan knows. A point is a row of its ``delta`` and all parameters."""

    names: list[str]
    axes: list[int]
    limits: Floats
    grids: list[Floats]
    #: Of the grid, with a NaN where the fit failed.
    points: Floats
    best: Floats
    rivals: Floats
    ridges: Floats
    #: For points of the grid, by place, the toys' statistics.
    toys: list[tuple[int, Floats]]
    #: Levels with their interval or contour, and the warnings that came with it.
    answers: list[tuple[float, Any, list[str]]]

    def scan(self) -> Scan:
        """A scan that answers from this."""
        return (_SavedLine if len(self.axes) == 1 else _SavedPlane)(self)


def snapshot(scan: Any) -> Snapshot:
    """It takes some more fits, for the usual levels and for those that the scan was asked."""
    if isinstance(scan, _Saved):
        return scan.snapshot
    levels, answers = {*_USUAL, *scan._asked}, []
    if isinstance(scan, LineScan) and not scan._toys:
        levels.update(_FURTHER)
    # The widest goes first, as it may find a lower minimum.
    for cl in sorted(levels, reverse=True):
        with collecting() as messages, contextlib.suppress(ValueError):
            found = (
                scan.interval(cl) if isinstance(scan, LineScan) else scan.contour(cl)
            )
            answers.append((cl, found, messages))

    def rows(fits: Sequence[Minimum]) -> Floats:
        found = [
            [f.value - scan._best.value if f.valid else math.nan, *f.x] for f in fits
        ]
        return np.reshape(found, (len(fits), 1 + len(scan.values)))

    return Snapshot(
        list(scan.values),
        list(scan._axes),
        scan._limits,
        list(scan._grids),
        rows(scan._fits),
        scan._best.x,
        rows(scan._landscape.rivals),
        rows(scan._landscape.ridges),
        [(place, each.values) for place, each in scan._toys.items()],
        answers,
    )


class _Saved(Scan):
    def __init__(self, known: Snapshot) -> None:
        def fits(rows: Floats) -> list[Minimum]:
            return [Minimum(row[1:], row[0], not math.isnan(row[0])) for row in rows]

        self.snapshot = known
        landscape = Survey(
            Minimum(known.best, 0.0, True), fits(known.rivals), fits(known.ridges)
        )
        self._hold(
            known.names,
            known.limits,
            landscape,
            known.axes,
            known.grids,
            fits(known.points),
        )
        self._toys = {place: Distribution(values) for place, values in known.toys}

    def _answer(self, cl: float, otherwise: Callable[[float], Any]) -> Any:
        for level, found, messages in self.snapshot.answers:
            if level == checked_level(cl):
                for message in messages:
                    warn(message)
                return found
        return otherwise(cl)


class _SavedPlane(_Saved, PlaneScan):
    def contour(self, cl: float = ONE_SIGMA) -> list[Floats]:
        return [line.copy() for line in self._answer(cl, self._interpolated)]

    def _interpolated(self, cl: float) -> list[Floats]:
        if (
            not self._toys
            and 0 < np.count_nonzero(self.delta <= self.threshold(cl)) < _LEAST_POINTS
        ):
            warn(_COARSE)
        return super().contour(cl)

    def _crossing(
        self, inside: Minimum, outside: Minimum, levels: tuple[float, float]
    ) -> None:
        return None


class _SavedLine(_Saved, LineScan):
    def interval(self, cl: float = ONE_SIGMA) -> Interval:
        return self._answer(cl, super().interval)  # type: ignore[no-any-return]

    def _pinched(self, value: float) -> str:
        return ""

    def _support(self) -> list[Minimum]:
        """All known points of the profile, in order."""
        fits = [
            self._best,
            *self._fits,
            *self._landscape.rivals,
            *self._landscape.ridges,
        ]
        for cl, found, _ in () if self._toys else self.snapshot.answers:
            ends = (
                x
                for x in np.ravel(found.pieces)
                if math.isfinite(x) and x not in self._limits
            )
            fits += [
                Minimum(np.full(len(self.values), x), wilks_threshold(cl, 1), True)
                for x in ends
            ]
        return sorted(
            (fit for fit in fits if fit.valid), key=lambda fit: fit.x[self._axes[0]]
        )

    def _from_wilks(self, threshold: float) -> Interval:
        fits = self._support()
        for side in (0, 1):
            # An end that is a limit or open at one level is so at all higher ones.
            ends = {
                found.ends[side]
                for cl, found, _ in self.snapshot.answers
                if wilks_threshold(cl, 1) <= threshold
            }
            if (
                fits[-side].value > threshold
                or fits[-side].x[self._axes[0]] == self._limits[side, 0]
            ):
                continue
            if "limit" in ends:
                at_limit = Minimum(
                    np.full(len(self.values), self._limits[side, 0]),
                    fits[-side].value,
                    True,
                )
                fits.insert(side * len(fits), at_limit)
            elif "open" not in ends:
                raise ValueError(
                    f"The saved scan in {self.parameters[0]!r} does not reach this level, and has no "
                    "model to go further. Ask the scan for this interval before you save it."
                )
        return self._region(fits, [threshold] * len(fits), (False, False), None)

    def _bisect(self, inside: Minimum, outside: Minimum, cl: float) -> Floats | None:
        raise ValueError(
            "With so few counts, an interval at this level needs more toys, and a saved scan has no "
            "model. Ask the scan for this interval before you save it."
        )

    def _crossing(
        self, inside: Minimum, outside: Minimum, levels: tuple[float, float]
    ) -> Floats:
        """On the cubic through the two and their neighbours."""
        from scipy.optimize import brentq

        index = self._axes[0]
        origin, step = inside.x[index], outside.x[index] - inside.x[index]
        if (
            not self._toys
            and math.sqrt(outside.value) - math.sqrt(max(inside.value, 0))
            > _LONGEST_STEP
        ):
            warn(_COARSE)
        ends = [(0.0, inside.value), (1.0, outside.value)]
        others = [
            ((fit.x[index] - origin) / step, fit.value) for fit in self._support()
        ]
        before, after = (
            [p for p in others if -3 < p[0] < -0.1],
            [p for p in others if 1.1 < p[0] < 4],
        )
        indices, values = np.transpose(ends + sorted(before)[-1:] + sorted(after)[:1])
        excess = values - levels[0] - indices * (min(levels[1], 1e6) - levels[0])
        curve = np.polynomial.Polynomial.fit(indices, excess, len(indices) - 1)
        share = brentq(curve, 0, 1) if curve(0) < 0 < curve(1) else float(curve(0) < 0)
        return np.asarray(inside.x + share * (outside.x - inside.x))
