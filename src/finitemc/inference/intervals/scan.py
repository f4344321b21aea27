"""The base class of scans in one and in two parameters."""

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

import hist
import numpy as np

from finitemc._messages import listing, warn
from finitemc._reports import Report, Table
from finitemc._typing import Bools, Floats
from finitemc.description.parameters import point_text
from finitemc.inference.coverage.calibration import (
    Calibration,
    Distribution,
    PointTest,
)
from finitemc.inference.estimates import checked_level, wilks_threshold
from finitemc.inference.tolerances import (
    LEAST_TAIL_TOYS,
    MIRROR_MATCH,
    RELIABLE_TAIL_TOYS,
)
from finitemc.solver.exploring.survey import Survey
from finitemc.solver.exploring.walk import settle
from finitemc.solver.problem import Problem
from finitemc.solver.result import Minimum

#: A warning lists at most this many failed points.
_LISTED_FAILURES = 8


class Scan(Report):
    """A profile likelihood on a grid.

    Attributes
    ----------
    parameters
        The names of the scanned parameters.
    delta
        −2Δln L at each point, whatever the errordef. NaN where the fit failed.
    valid
        Whether the fit converged at each point.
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
        bounds = problem.bounds[:, list(axes)]
        self._store(problem.names, bounds, landscape, axes, grids, fits)
        self._best = settle(problem, landscape.best, fits)
        self._warn_of_failures()

    def _store(
        self,
        names: Sequence[str],
        bounds: Floats,
        landscape: Survey,
        axes: Sequence[int],
        grids: Sequence[Floats],
        fits: Sequence[Minimum],
    ) -> None:
        """Set the attributes that need no model, which a saved scan has too."""
        #: The indices of the scanned parameters, their bounds and their grids.
        self._axes = axes
        self._bounds = bounds
        self._grids = grids
        #: The fit at each point of the flattened grid.
        self._fits = fits
        self._landscape = landscape
        self._best = landscape.best
        #: By index into ``_fits``, the distribution of the test statistic in toys.
        self._toys: dict[int, Distribution] = {}
        #: The levels of the intervals or contours so far, which are saved with the scan.
        self._requested_levels: set[float] = set()
        self.parameters = tuple(names[i] for i in axes)
        shape = tuple(map(len, grids))
        self.valid: Bools = np.array([fit.valid for fit in fits]).reshape(shape)
        costs = np.reshape([fit.value for fit in fits], shape)
        self._costs = np.where(self.valid, costs, np.nan)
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

    def _warn_of_failures(self) -> None:
        failed = [fit for fit in self._fits if not fit.valid]
        if not failed:
            return
        points = []
        for fit in failed[:_LISTED_FAILURES]:
            coordinates = ", ".join(f"{fit.x[i]:.5g}" for i in self._axes)
            points.append(f"({coordinates})")
        warn(
            f"The fit failed at {len(failed)} of {len(self._fits)} points of the scan in "
            f"{listing(self.parameters)}, even when retried: at "
            f"{listing(points, len(failed))}. They are "
            "flagged in scan.valid, and enter no interval or contour."
        )

    def _warn_of_rivals(self, cl: float) -> None:
        """Warn of minima outside the grid that may belong to the region."""
        level = self._best.value + np.nanmax([0.0, *self.threshold(cl).flat])
        for rival in self._landscape.rivals:
            if self._is_within_grid(rival) or self._is_mirror_image(rival):
                continue
            if rival.value < level:
                warn(
                    f"The {cl:.1%} region lacks another minimum, only "
                    f"{rival.value - self._best.value:.3g} higher in −2 ln L, at "
                    f"{point_text(self.values, rival.x)}. Scan a grid that reaches it."
                )

    def _is_within_grid(self, fit: Minimum) -> bool:
        pairs = zip(self._axes, self._grids, strict=True)
        return all(grid[0] <= fit.x[i] <= grid[-1] for i, grid in pairs)

    def _is_mirror_image(self, fit: Minimum) -> bool:
        """Whether a minimum in a plane differs from the best only in signs, as −Δm² does."""
        if len(self._axes) == 1:
            return False
        axes = list(self._axes)
        best = np.abs(self._best.x[axes])
        return bool(np.allclose(np.abs(fit.x[axes]), best, rtol=MIRROR_MATCH, atol=0))

    def _toy_case(self, fit: Minimum) -> tuple[Floats, PointTest]:
        """Return the true parameters and the test for the toys at one point of the scan."""
        return fit.x, PointTest({i: float(fit.x[i]) for i in self._axes})

    def _calibrate(self, calibration: Calibration, executor: Executor | None) -> None:
        """Run toys at every valid point, whose thresholds then replace those of Wilks."""
        indices = [i for i, fit in enumerate(self._fits) if fit.valid]
        cases = [self._toy_case(self._fits[i]) for i in indices]
        self._toys = dict(
            zip(indices, calibration.distributions(cases, executor), strict=True)
        )
        self._calibration = calibration

    def _fewest_toys(self) -> int:
        """Return the least number of toys at any point, since an interrupt leaves them uneven."""
        return min(len(each.values) for each in self._toys.values())

    def threshold(self, cl: float) -> Floats:
        """Return, for each point, the largest ``delta`` that lies in the region of level ``cl``."""
        cl = checked_level(cl)
        if not self._toys:
            return np.full(self.valid.shape, wilks_threshold(cl, len(self._axes)))
        result = np.full(self.valid.shape, math.nan)
        for index, distribution in self._toys.items():
            result.flat[index] = distribution.threshold(cl)
        return result

    def _warn_of_few_toys(self, cl: float) -> None:
        toys = self._fewest_toys()
        if toys * (1 - cl) < LEAST_TAIL_TOYS:
            warn(
                f"The {cl:.1%} thresholds rest on fewer than {LEAST_TAIL_TOYS} of {toys:,} toys, so "
                f"they are rough. Use at least {math.ceil(RELIABLE_TAIL_TOYS / (1 - cl)):,} toys."
            )

    def _neighbouring_levels(self, cl: float) -> tuple[float, float]:
        """Return ``cl`` minus and plus its binomial error from the number of toys."""
        toys = self._fewest_toys()
        error = math.sqrt(cl * (1 - cl) / toys)
        return max(cl - error, cl / 2), min(cl + error, toys / (toys + 1))

    def threshold_error(self, cl: float) -> Floats:
        """Return the error of ``threshold`` from the number of toys, or zero without toys."""
        if not self._toys:
            return np.zeros(self.valid.shape)
        low, high = map(self.threshold, self._neighbouring_levels(cl))
        with np.errstate(invalid="ignore"):
            return (high - low) / 2

    def to_hist(self) -> hist.Hist[Any]:
        """Return ``delta`` as a histogram that uproot can write, with a bin around each point."""
        axes = [
            hist.axis.Variable(_edges_around(grid), label=name)
            for name, grid in zip(self.parameters, self._grids, strict=True)
        ]
        return hist.Hist(*axes, data=self.delta, label="-2 delta ln L")

    def _parts(self) -> list[str | Table]:
        rows = [
            [name, f"{self.best[name]:.5g}", f"{grid[0]:.5g} to {grid[-1]:.5g}"]
            for name, grid in zip(self.parameters, self._grids, strict=True)
        ]
        toys = f", with {self._fewest_toys():,} toys each" if self._toys else ""
        return [
            f"A scan of {self.valid.size:,} points{toys}, {np.count_nonzero(~self.valid)} failed",
            Table(["", "best", "grid"], rows),
        ]


def _edges_around(grid: Floats) -> Floats:
    """Return bin edges halfway between the points of a grid."""
    if len(grid) == 1:
        return np.asarray(grid[0] + np.array([-0.5, 0.5]) * (abs(grid[0]) or 1.0))
    middles = (grid[1:] + grid[:-1]) / 2
    return np.concatenate(
        [[2 * grid[0] - middles[0]], middles, [2 * grid[-1] - middles[-1]]]
    )
