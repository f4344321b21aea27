"""A scan in two parameters, and its contours."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from finitemc._messages import warn
from finitemc._typing import Bools, Floats
from finitemc.inference.estimates import ONE_SIGMA, checked_levels
from finitemc.inference.intervals.scan import Scan
from finitemc.inference.tolerances import CONTOUR_PRECISION, LARGEST_DELTA, ON_GRID_LINE
from finitemc.solver.exploring.walk import crossing
from finitemc.solver.result import Minimum
from finitemc.solver.tolerances import LARGEST_EXCESS


class PlaneScan(Scan):
    """The result of `profile` in two parameters. ``delta[i, j]`` is at ``x[i], y[j]``."""

    @property
    def grid(self) -> tuple[Floats, Floats]:
        """The scanned values ``(x, y)``, each in rising order."""
        return self._grids[0], self._grids[1]

    def contour(self, cl: float = ONE_SIGMA) -> list[Floats]:
        """Return the boundary of the region of level ``cl``, as an (n, 2) array for each line.

        Each island or hole is a closed line, whose last point repeats its first. A line
        ends where it meets a bound, the edge of the grid or a failed point; the last two
        give a warning. Without toys, each point is put on the boundary by root finding.
        """
        import contourpy

        threshold = self.threshold(cl)
        self._requested_levels.add(float(cl))
        # The square root of a parabola is a cone, which linear interpolation follows well.
        sigmas = np.sqrt(self.delta.clip(0, LARGEST_DELTA))
        height = sigmas - np.sqrt(threshold.clip(0, LARGEST_EXCESS))
        # Lines in units of grid steps tell exactly which cell edge each point is on.
        generator = contourpy.contour_generator(
            z=np.ma.masked_invalid(height.T), line_type="Separate", corner_mask=False
        )
        lines: Any = generator.lines(0.0)
        self._warn_of_region(height <= 0, cl)
        level = self._best.value + float(np.nanmax(threshold))
        return [
            np.array([self._position(point, level) for point in line]) for line in lines
        ]

    def _warn_of_region(self, inside: Bools, cl: float) -> None:
        if self._toys:
            self._warn_of_few_toys(cl)
        if not inside.any():
            warn(
                f"No point of the grid lies in the {cl:.1%} region. Scan a finer grid."
            )
        elif self._is_cut_off(inside):
            warn(
                f"The {cl:.1%} region reaches the edge of the grid or a failed point, so "
                "its contour is incomplete. Scan a wider grid, and look at scan.valid."
            )
        else:
            self._warn_of_rivals(cl)

    def _is_cut_off(self, inside: Bools) -> bool:
        """Whether the region touches a failed point, or an edge of the grid that is no bound."""
        unknown = np.pad(~self.valid, 1)
        for dimension, grid in enumerate(self.grid):
            for side, edge in enumerate((0, -1)):
                if grid[edge] != self._bounds[side, dimension]:
                    unknown.swapaxes(0, dimension)[edge] = True
        beside_unknown = (
            unknown[:-2, 1:-1]
            | unknown[2:, 1:-1]
            | unknown[1:-1, :-2]
            | unknown[1:-1, 2:]
        )
        return bool((inside & beside_unknown).any())

    def _crossing(
        self, inside: Minimum, outside: Minimum, levels: tuple[float, float]
    ) -> Floats | None:
        """Find the parameters at the boundary between two fits, or ``None`` if that fails."""
        return crossing(
            self._problem, inside, outside, self._axes, levels, CONTOUR_PRECISION
        )

    def _position(self, steps: Floats, level: float) -> Floats:
        """Convert a contour's point from grid steps to the values of the two parameters."""
        if not self._toys:
            inside, outside = self._fits_around(steps)
            if inside.value <= level < outside.value:
                found = self._crossing(inside, outside, (level, level))
                if found is not None:
                    return found[list(self._axes)]
        pairs = zip(steps, self.grid, strict=True)
        return np.array(
            [np.interp(step, np.arange(len(grid)), grid) for step, grid in pairs]
        )

    def _fits_around(self, steps: Floats) -> list[Minimum]:
        """Return the fits at both ends of the cell edge that a point is on, the lower first."""
        ends = (np.floor(steps + ON_GRID_LINE), np.ceil(steps - ON_GRID_LINE))
        columns = len(self.grid[1])
        fits = [self._fits[int(row) * columns + int(column)] for row, column in ends]
        return sorted(fits, key=lambda fit: fit.value)

    def plot(
        self,
        levels: float | Sequence[float] = (ONE_SIGMA, 0.95),
        *,
        ax: Any = None,
        label: str | None = None,
        color: Any = None,
    ) -> Any:
        """Draw the contours over a map of ``delta``, and return the axes.

        With a label or a colour there is no map, so that several scans can be overlaid.
        """
        from finitemc.plot.scans import draw_plane_scan

        contours = {cl: self.contour(cl) for cl in checked_levels(levels)}
        return draw_plane_scan(ax, self, contours, label, color)
