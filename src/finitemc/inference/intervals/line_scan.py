"""A scan in one parameter, and its intervals."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from finitemc._messages import listing, one_warning_per_kind, warn
from finitemc._typing import Floats
from finitemc.engine.checks import vanishing_bins, warn_of_escapes
from finitemc.inference.coverage.calibration import Distribution
from finitemc.inference.coverage.running import all_or_nothing
from finitemc.inference.estimates import (
    ONE_SIGMA,
    End,
    Interval,
    checked_level,
    checked_levels,
    wilks_threshold,
)
from finitemc.inference.intervals.scan import Scan
from finitemc.solver.exploring.walk import crossing, outwards, settle
from finitemc.solver.file_bounds import warn_of_file_bounds
from finitemc.solver.result import Minimum
from finitemc.solver.tolerances import EQUALLY_LOW

#: An end between two points with discrete toys is bisected this often, with new toys each time.
_BISECTIONS = 5
#: An interval in more pieces than this probably belongs to a periodic parameter.
_MANY_PIECES = 4


class LineScan(Scan):
    """The result of `profile` in one parameter."""

    @property
    def grid(self) -> Floats:
        """The scanned values, in rising order."""
        return self._grids[0]

    @one_warning_per_kind()
    def interval(self, cl: float = ONE_SIGMA) -> Interval:
        """Return the confidence interval ``(low, high)`` of level ``cl``.

        Ends are found by root finding with new fits, beyond the grid if need be. With toys,
        thresholds are known on the grid only, and are interpolated. It warns if an end is
        open or failed, or if the region is in several pieces; see `Interval`.
        """
        self._requested_levels.add(checked_level(cl))
        if not self._toys:
            result = self._from_wilks(wilks_threshold(cl, 1))
        else:
            result = self._from_toys(cl)
            self._warn_of_rivals(cl)
            self._warn_of_few_toys(cl)
            narrow, wide = map(self._from_toys, self._neighbouring_levels(cl))
            low_error, high_error = map(_half_difference, narrow, wide)
            result.errors = low_error, high_error
        subject = f"{cl:.1%} interval of {self.parameters[0]!r}"
        self._warn_of_ends(result, subject)
        _warn_of_pieces(result, subject)
        return result

    def _warn_of_ends(self, result: Interval, subject: str) -> None:
        sides = ("lower", "upper")
        for side, kind, end in zip(sides, result.ends, result, strict=True):
            if kind in ("crossing", "limit"):
                self._check_end(end, kind, f"the {side} end of the {subject}")
            elif kind == "open":
                cause = "within the grid; widen it" if self._toys else "at all"
                warn(
                    f"The {side} end of the {subject} is open: the profile does not reach "
                    f"its threshold {cause}."
                )
            elif kind == "failed":
                warn(
                    f"The {side} end of the {subject} is unknown, because the fits near it "
                    "failed. Limit the parameters to where the model is defined."
                )

    def _check_end(self, value: float, kind: End, where: str) -> None:
        """Warn of whatever, besides the data, decides an end."""
        problem = self._problem
        if not problem.total.channels:
            return
        index = self._axes[0]
        valid = [fit for fit in self._fits if fit.valid]
        closest = min([self._best, *valid], key=lambda fit: abs(fit.x[index] - value))
        x = problem.minimize(closest.x, {index: value}).x
        warn_of_file_bounds(problem, x, where)
        channels = problem.statistic.likelihood_channels(problem.total)
        if kind == "limit" or not channels:
            return
        warn_of_escapes(problem.total, x, where)
        found = (vanishing_bins(channel, x[indices]) for channel, indices in channels)
        if bins := listing(filter(None, found), most=2):
            warn(
                f"At {where}, the prediction is driven to zero or below in {bins}. The end "
                "depends on how that is treated; merge these bins."
            )

    def _from_wilks(self, threshold: float) -> Interval:
        """Find the interval for a fixed threshold, with new fits beyond the grid if need be."""
        problem = self._problem
        index = self._axes[0]
        fits = [fit for fit in self._fits if fit.valid]
        fits += [*self._landscape.rivals, *self._landscape.ridges]
        # The new fits may find a lower minimum, which moves the level for all.
        while True:
            best = self._best
            fits = sorted([*fits, best], key=lambda fit: fit.x[index])
            level = best.value + threshold
            below, failed_below = self._extend(fits[0], 0, level)
            above, failed_above = self._extend(fits[-1], 1, level)
            fits = [*reversed(below), *fits, *above]
            self._best = settle(problem, best, fits)
            if self._best.value > best.value - EQUALLY_LOW:
                break
        levels = [self._best.value + threshold] * len(fits)
        return self._region(fits, levels, (failed_below, failed_above))

    def _extend(
        self, last: Minimum, side: int, level: float
    ) -> tuple[list[Minimum], bool]:
        """Fit outwards up to a level, and return the valid fits and whether the last failed."""
        fits = outwards(self._problem, last, self._axes[0], side, level)
        failed = bool(fits) and not fits[-1].valid
        return [fit for fit in fits if fit.valid], failed

    def _from_toys(self, cl: float) -> Interval:
        """Find the interval for the thresholds that the toys give at the grid's points."""
        fits = [self._fits[i] for i in self._toys]
        toys = list(self._toys.values())
        levels = [self._best.value + each.threshold(cl) for each in toys]
        if not any(fit.value <= level for fit, level in zip(fits, levels, strict=True)):
            raise ValueError(
                f"No point of the grid lies in the {cl:.1%} region. Scan a finer grid "
                f"around {self.parameters[0]} = {self._best.x[self._axes[0]]:.5g}."
            )
        failed = (not self.valid[0], not self.valid[-1])
        return self._region(fits, levels, failed, toys, cl)

    def _region(
        self,
        fits: Sequence[Minimum],
        levels: Sequence[float],
        failed: tuple[bool, bool],
        toys: Sequence[Distribution] = (),
        cl: float = math.nan,
    ) -> Interval:
        """Find the ends of all stretches in which the sorted fits lie below their levels.

        ``failed`` says whether fits failed beyond the first fit, and beyond the last. If the
        levels come from toys, ``toys`` has each fit's distribution and ``cl`` is their level.
        """
        is_inside = [
            fit.value <= level for fit, level in zip(fits, levels, strict=True)
        ]
        ends = []
        if is_inside[0]:
            ends.append(self._outer_end(fits[0], 0, failed[0]))
        for left, right in itertools.pairwise(range(len(fits))):
            if is_inside[left] == is_inside[right]:
                continue
            i, j = (left, right) if is_inside[left] else (right, left)
            inside = fits[i]
            outside = fits[j]
            if toys and toys[i].has_ties(inside.value - self._best.value):
                found = self._bisect(inside, outside, cl)
            elif math.isinf(levels[i]):  # too many toys failed to exclude anything here
                found = outside.x
            else:
                found = self._crossing(inside, outside, (levels[i], levels[j]))
            if found is None:
                ends.append((math.nan, "failed"))
            else:
                ends.append((found[self._axes[0]], "crossing"))
        if is_inside[-1]:
            ends.append(self._outer_end(fits[-1], 1, failed[1]))
        return Interval._of(ends)

    def _crossing(
        self, inside: Minimum, outside: Minimum, levels: tuple[float, float]
    ) -> Floats | None:
        """Find the parameters at the end between two fits, or ``None`` if that fails."""
        return crossing(self._problem, inside, outside, self._axes, levels)

    def _outer_end(self, fit: Minimum, side: int, failed: bool) -> tuple[float, End]:
        """Return the lower (``side`` 0) or upper end, if the outermost fit is still inside."""
        bound = self._bounds[side, 0]
        if fit.x[self._axes[0]] == bound:
            return bound, "limit"
        if failed:
            return math.nan, "failed"
        return (math.inf if side else -math.inf), "open"

    def _bisect(self, inside: Minimum, outside: Minimum, cl: float) -> Floats | None:
        """Find an end with new toys, since with few counts the threshold jumps between points."""
        index = self._axes[0]
        accepted = float(inside.x[index])
        rejected = float(outside.x[index])
        for _ in range(_BISECTIONS):
            middle = (accepted + rejected) / 2
            if middle not in self._bisected:
                fit = self._problem.minimize(inside.x, {index: middle})
                if not fit.valid:
                    return None
                with all_or_nothing():
                    toys = self._calibration.distribution(*self._toy_case(fit))
                self._bisected[middle] = fit, toys
            fit, toys = self._bisected[middle]
            if fit.value - self._best.value <= toys.threshold(cl):
                accepted = middle
            else:
                rejected = middle
        return np.full(len(inside.x), (accepted + rejected) / 2)

    @functools.cached_property
    def _bisected(self) -> dict[float, tuple[Minimum, Distribution]]:
        """The fit and the toys at each value that a bisection has tried."""
        return {}

    def plot(
        self,
        levels: float | Sequence[float] = (ONE_SIGMA, 0.95),
        *,
        ax: Any = None,
        label: str | None = None,
        color: Any = None,
    ) -> Any:
        """Draw the profile with its thresholds and intervals, and return the axes.

        With a label or a colour only the line is drawn, so that several scans can be overlaid.
        """
        from finitemc.plot.scans import draw_line_scan

        marks = {
            cl: (self.threshold(cl), self.interval(cl)) for cl in checked_levels(levels)
        }
        return draw_line_scan(ax, self, marks, label, color)


def _half_difference(first: float, second: float) -> float:
    """Return half the distance between two ends, which is zero if both are infinite."""
    if first == second:
        return 0.0
    return abs(first - second) / 2


def _warn_of_pieces(result: Interval, subject: str) -> None:
    if len(result.pieces) <= 1:
        return
    pieces = listing(f"({low:.5g}, {high:.5g})" for low, high in result.pieces)
    message = (
        f"The {subject} is in several pieces: {pieces}. The result spans them all."
    )
    if len(result.pieces) > _MANY_PIECES:
        message += " Limit a periodic parameter to one period."
    warn(message)
