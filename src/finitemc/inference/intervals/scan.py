"""What scans in one and in two parameters share."""

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

import hist
import numpy as np

from finitemc._messages import listing, warn
from finitemc._reports import Report, Table
from finitemc._typing import Bools, Floats
from finitemc.description.parameters import describe
from finitemc.inference.coverage.calibration import (
    Calibration,
    Distribution,
    PointTest,
)
from finitemc.inference.estimates import checked_level, wilks_threshold
from finitemc.solver.exploring.survey import Survey
from finitemc.solver.exploring.walk import settle
from finitemc.solver.problem import Problem
from finitemc.solver.result import Minimum


class Scan(Report):
    """A profile likelihood on a grid.

    Attributes
    ----------
    parameters
        The names of the scanned parameters.
    delta
        −2Δln L at each point, whatever the errordef. NaN where the fit failed.
    valid
        Where the fit converged.
    values
        By name, each parameter's value at each point.
    best
        By name, the parameters at the lowest minimum found.
    """

    def __init__(
        self,
        problem: Problem,
        landscape: Survey,
        axes: Sequence[int],
        grids: Sequence[Floats],
        fits: Sequence[Minimum],
    ) -> None:
        self._problem = problem
        self._hold(
            problem.names, problem.bounds[:, list(axes)], landscape, axes, grids, fits
        )
        self._best = settle(problem, landscape.best, fits)
        if failed := [fit for fit in fits if not fit.valid]:
            places = (", ".join(f"{fit.x[i]:.5g}" for i in axes) for fit in failed[:8])
            warn(
                f"The fit failed at {len(failed)} of {len(fits)} points of the scan in "
                f"{listing(self.parameters)}, even when retried: at "
                f"{listing((f'({place})' for place in places), len(failed))}. They are "
                "flagged in scan.valid, and enter no interval or contour."
            )

    def _hold(
        self,
        names: Sequence[str],
        limits: Floats,
        landscape: Survey,
        axes: Sequence[int],
        grids: Sequence[Floats],
        fits: Sequence[Minimum],
    ) -> None:
        """All that needs no model."""
        self._limits, self._axes, self._grids, self._fits = limits, axes, grids, fits
        self._landscape, self._best = landscape, landscape.best
        self._toys: dict[int, Distribution] = {}
        #: The levels of the intervals or contours so far.
        self._asked: set[float] = set()
        self.parameters = tuple(names[i] for i in axes)
        shape = tuple(map(len, grids))
        self.valid: Bools = np.array([fit.valid for fit in fits]).reshape(shape)
        self._costs = np.where(
            self.valid, np.reshape([f.value for f in fits], shape), np.nan
        )
        columns = np.array([fit.x for fit in fits]).T.reshape(-1, *shape)
        self.values = dict(zip(names, columns, strict=True))

    @property
    def delta(self) -> Floats:
        """−2Δln L at each point."""
        return self._costs - self._best.value

    @property
    def best(self) -> dict[str, float]:
        """The parameters at the lowest minimum found."""
        return dict(zip(self.values, self._best.x.tolist(), strict=True))

    def _warn_of_rivals(self, cl: float) -> None:
        """Tell of minima outside the grid that may belong to the region."""
        level = self._best.value + np.nanmax([0.0, *self.threshold(cl).flat])
        for rival in self._landscape.rivals:
            pairs = zip(rival.x[list(self._axes)], self._grids, strict=True)
            # In a plane, a mirror image such as −Δm² is no news.
            here, there = (
                np.abs(fit.x[list(self._axes)]) for fit in (self._best, rival)
            )
            mirror = np.allclose(there, here, rtol=1e-4, atol=0)
            twin = len(self._axes) > 1 and mirror
            if (
                not twin
                and rival.value < level
                and not all(grid[0] <= x <= grid[-1] for x, grid in pairs)
            ):
                warn(
                    f"The {cl:.1%} region lacks another minimum, only "
                    f"{rival.value - self._best.value:.3g} higher in −2 ln L, at "
                    f"{describe(self.values, rival.x)}. Scan a grid that reaches it."
                )

    def _case(self, fit: Minimum) -> tuple[Floats, PointTest]:
        return fit.x, PointTest({i: float(fit.x[i]) for i in self._axes})

    def _calibrate(self, calibration: Calibration, executor: Executor | None) -> None:
        indices = [i for i, fit in enumerate(self._fits) if fit.valid]
        cases = [self._case(self._fits[i]) for i in indices]
        self._toys = dict(zip(indices, calibration.run(cases, executor), strict=True))
        self._calibration = calibration

    def threshold(self, cl: float) -> Floats:
        """At each point, the largest ``delta`` that lies in the region of level ``cl``."""
        cl = checked_level(cl)
        if not self._toys:
            return np.full(self.valid.shape, wilks_threshold(cl, len(self._axes)))
        result = np.full(self.valid.shape, math.nan)
        for place, distribution in self._toys.items():
            result.flat[place] = distribution.threshold(cl)
        return result

    def _neighbouring_levels(self, cl: float) -> tuple[float, float]:
        """``cl`` less and plus the toys' binomial error."""
        toys = min(len(each.values) for each in self._toys.values())
        error = math.sqrt(cl * (1 - cl) / toys)
        return max(cl - error, cl / 2), min(cl + error, toys / (toys + 1))

    def threshold_error(self, cl: float) -> Floats:
        """The uncertainty of ``threshold`` from the number of toys; zero without toys."""
        if not self._toys:
            return np.zeros(self.valid.shape)
        low, high = map(self.threshold, self._neighbouring_levels(cl))
        with np.errstate(invalid="ignore"):
            return (high - low) / 2

    def to_hist(self) -> hist.Hist[Any]:
        """``delta`` as a histogram that uproot can write, with a bin around each point."""
        axes = [
            hist.axis.Variable(cell_edges(grid), label=name)
            for name, grid in zip(self.parameters, self._grids, strict=True)
        ]
        return hist.Hist(*axes, data=self.delta, label="-2 delta ln L")

    def _parts(self) -> list[str | Table]:
        rows = [
            [name, f"{self.best[name]:.5g}", f"{grid[0]:.5g} to {grid[-1]:.5g}"]
            for name, grid in zip(self.parameters, self._grids, strict=True)
        ]
        toys = (
            f", with {min(len(each.values) for each in self._toys.values()):,} toys each"
            if self._toys
            else ""
        )
        return [
            f"A scan of {self.valid.size:,} points{toys}, {np.count_nonzero(~self.valid)} failed",
            Table(["", "best", "grid"], rows),
        ]


def cell_edges(grid: Floats) -> Floats:
    """Edges halfway between the points of a grid."""
    if len(grid) == 1:
        return np.asarray(grid[0] + np.array([-0.5, 0.5]) * (abs(grid[0]) or 1.0))
    middles = (grid[1:] + grid[:-1]) / 2
    return np.concatenate(
        [[2 * grid[0] - middles[0]], middles, [2 * grid[-1] - middles[-1]]]
    )
