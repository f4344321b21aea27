"""A scan in one parameter, and its intervals."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from finitemc._messages import listing, warn
from finitemc._typing import Floats
from finitemc.engine.checks import vanishing_bins
from finitemc.inference.coverage.calibration import Distribution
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
from finitemc.solver.result import Minimum
from finitemc.solver.tolerances import EQUALLY_LOW

_BISECTIONS = 5


class LineScan(Scan):
    """The result of `profile` in one parameter."""

    @property
    def grid(self) -> Floats:
        """The scanned values, in rising order."""
        return self._grids[0]

    def interval(self, cl: float = ONE_SIGMA) -> Interval:
        """The confidence interval ``(low, high)`` of level ``cl``.

        Ends are found by root finding with new fits, beyond the grid if need be. With toys,
        thresholds are known on the grid only, and are interpolated. It warns if an end is
        open or failed, or if the region is in several pieces; see `Interval`.
        """
        self._asked.add(checked_level(cl))
        if not self._toys:
            result = self._from_wilks(wilks_threshold(cl, 1))
        else:
            result = self._from_toys(cl)
            self._warn_of_rivals(cl)
            narrow, wide = map(self._from_toys, self._neighbouring_levels(cl))
            result.errors = tuple(  # type: ignore[assignment]
                abs(a - b) / 2 if a != b else 0.0
                for a, b in zip(narrow, wide, strict=True)
            )
        self._warn_of(result, cl)
        return result

    def _warn_of(self, result: Interval, cl: float) -> None:
        subject = f"{cl:.1%} interval of {self.parameters[0]!r}"
        for side, kind, end in zip(
            ("lower", "upper"), result.ends, result, strict=True
        ):
            if kind == "crossing" and (bins := self._pinched(end)):
                warn(
                    f"At the {side} end of the {subject}, the prediction is driven to zero or "
                    f"below in {bins}. The end depends on how that is treated; merge these bins."
                )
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
        if len(result.pieces) > 1:
            hint = " Limit a periodic parameter to one period." * (
                len(result.pieces) > 4
            )
            pieces = listing(f"({low:.5g}, {high:.5g})" for low, high in result.pieces)
            warn(
                f"The {subject} is in several pieces: {pieces}. The result spans them all.{hint}"
            )

    def _pinched(self, value: float) -> str:
        channels = self._problem.statistic.likelihood_channels(self._problem.total)
        if not channels:
            return ""
        index, valid = self._axes[0], (fit for fit in self._fits if fit.valid)
        closest = min([self._best, *valid], key=lambda fit: abs(fit.x[index] - value))
        x = self._problem.minimize(closest.x, {index: value}).x
        return listing(
            filter(None, (vanishing_bins(term, x[at]) for term, at in channels))
        )

    def _from_wilks(self, threshold: float) -> Interval:
        problem, index = self._problem, self._axes[0]
        fits = [fit for fit in self._fits if fit.valid]
        fits += [*self._landscape.rivals, *self._landscape.ridges]
        failed = [False, False]
        while True:
            best = self._best
            fits = sorted([*fits, best], key=lambda fit: fit.x[index])
            for side in (0, 1):
                more = outwards(
                    problem, fits[-side], index, side, best.value + threshold
                )
                failed[side] = bool(more) and not more[-1].valid
                more = [fit for fit in more if fit.valid]
                fits = [*fits, *more] if side else [*reversed(more), *fits]
            self._best = settle(problem, best, fits)
            if self._best.value > best.value - EQUALLY_LOW:
                break
        levels = [self._best.value + threshold] * len(fits)
        return self._region(fits, levels, failed, None)

    def _from_toys(self, cl: float) -> Interval:
        index, indices = self._axes[0], list(self._toys)
        fits = [self._fits[place] for place in indices]
        levels = [
            self._best.value + self._toys[place].threshold(cl) for place in indices
        ]
        if not any(fit.value <= level for fit, level in zip(fits, levels, strict=True)):
            raise ValueError(
                f"No point of the grid lies in the {cl:.1%} region. Scan a finer grid "
                f"around {self.parameters[0]} = {self._best.x[index]:.5g}."
            )
        toys = [self._toys[place] for place in indices]
        return self._region(
            fits, levels, [not self.valid[0], not self.valid[-1]], (toys, cl)
        )

    def _region(
        self,
        fits: Sequence[Minimum],
        levels: Sequence[float],
        failed: Sequence[bool],
        calibrated: tuple[Sequence[Distribution], float] | None,
    ) -> Interval:
        index = self._axes[0]
        inside = [fit.value <= level for fit, level in zip(fits, levels, strict=True)]
        bounds = [self._outer_end(fits[0], 0, failed[0])] if inside[0] else []
        for pair in itertools.pairwise(range(len(fits))):
            if inside[pair[0]] == inside[pair[1]]:
                continue
            a, b = pair if inside[pair[0]] else pair[::-1]
            if calibrated and calibrated[0][a].has_ties(
                fits[a].value - self._best.value
            ):
                found: Floats | None = self._bisect(fits[a], fits[b], calibrated[1])
            elif math.isinf(levels[a]):
                found = fits[b].x
            else:
                found = self._crossing(fits[a], fits[b], (levels[a], levels[b]))
            bounds.append(
                (math.nan, "failed") if found is None else (found[index], "crossing")
            )
        if inside[-1]:
            bounds.append(self._outer_end(fits[-1], 1, failed[1]))
        return Interval._of(bounds)

    def _crossing(
        self, inside: Minimum, outside: Minimum, levels: tuple[float, float]
    ) -> Floats | None:
        return crossing(self._problem, inside, outside, self._axes, levels)

    def _outer_end(self, fit: Minimum, side: int, failed: bool) -> tuple[float, End]:
        limit = self._limits[side, 0]
        if fit.x[self._axes[0]] == limit:
            return limit, "limit"
        return (math.nan, "failed") if failed else ((2 * side - 1) * math.inf, "open")

    def _bisect(self, inside: Minimum, outside: Minimum, cl: float) -> Floats | None:
        """With few counts the threshold jumps, so interpolating it would mislead."""
        index = self._axes[0]
        near, far = float(inside.x[index]), float(outside.x[index])
        for _ in range(_BISECTIONS):
            middle = (near + far) / 2
            if middle not in self._refined:
                fit = self._problem.minimize(inside.x, {index: middle})
                if not fit.valid:
                    return None
                self._refined[middle] = fit, self._calibration.run([self._case(fit)])[0]
            fit, toys = self._refined[middle]
            accepted = fit.value - self._best.value <= toys.threshold(cl)
            near, far = (middle, far) if accepted else (near, middle)
        return np.full(len(inside.x), (near + far) / 2)

    @functools.cached_property
    def _refined(self) -> dict[float, tuple[Minimum, Distribution]]:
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

        With a label or a colour it is one line, so that several scans overlay.
        """
        from finitemc.plot.scans import draw_line_scan

        marks = {
            cl: (self.threshold(cl), self.interval(cl)) for cl in checked_levels(levels)
        }
        return draw_line_scan(ax, self, marks, label, color)
