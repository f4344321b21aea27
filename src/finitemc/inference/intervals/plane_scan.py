"""A scan in two parameters, and its contours."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from finitemc._messages import warn
from finitemc._typing import Floats
from finitemc.inference.estimates import ONE_SIGMA, checked_levels
from finitemc.inference.intervals.scan import Scan
from finitemc.solver.exploring.walk import crossing
from finitemc.solver.result import Minimum


class PlaneScan(Scan):
    """The result of `profile` in two parameters. ``delta[i, j]`` is at ``x[i], y[j]``."""

    @property
    def grid(self) -> tuple[Floats, Floats]:
        """The scanned values ``(x, y)``, each in rising order."""
        return self._grids[0], self._grids[1]

    def contour(self, cl: float = ONE_SIGMA) -> list[Floats]:
        """The boundary of the region of level ``cl``: an (n, 2) array for each line.

        Each island or hole is a closed line, whose last point repeats its first. A line
        ends where it meets a limit, the edge of the grid or a failed point; the last two
        give a warning. Without toys, each point is put on the boundary by root finding.
        """
        import contourpy

        threshold = self.threshold(cl)
        self._asked.add(float(cl))
        # The root of a parabola is a cone, which linear interpolation follows well.
        height = np.sqrt(self.delta.clip(0, 1e12)) - np.sqrt(threshold.clip(0, 1e6))
        # Lines in units of grid steps tell exactly which cell edge each point is on.
        tracer = contourpy.contour_generator(
            z=np.ma.masked_invalid(height.T), line_type="Separate", corner_mask=False
        )
        lines: Any = tracer.lines(0.0)
        if not (height <= 0).any():
            warn(
                f"No point of the grid lies in the {cl:.1%} region. Scan a finer grid."
            )
        elif self._is_cut(height <= 0):
            warn(
                f"The {cl:.1%} region reaches the edge of the grid or a failed point, so "
                "its contour is incomplete. Scan a wider grid, and look at scan.valid."
            )
        else:
            self._warn_of_rivals(cl)
        level = self._best.value + float(np.nanmax(threshold))
        return [
            np.array([self._place(point, level) for point in line]) for line in lines
        ]

    def _is_cut(self, inside: Any) -> bool:
        unknown = np.pad(~self.valid, 1)
        for dimension, grid in enumerate(self.grid):
            for side in (0, 1):
                if grid[-side] != self._limits[side, dimension]:
                    unknown.swapaxes(0, dimension)[-side] = True
        beside = (
            unknown[:-2, 1:-1]
            | unknown[2:, 1:-1]
            | unknown[1:-1, :-2]
            | unknown[1:-1, 2:]
        )
        return bool((inside & beside).any())

    def _crossing(
        self, inside: Minimum, outside: Minimum, levels: tuple[float, float]
    ) -> Floats | None:
        return crossing(self._problem, inside, outside, self._axes, levels, 1e-3)

    def _place(self, steps: Floats, level: float) -> Floats:
        """A contour's point in parameters, from its position in grid steps."""
        if not self._toys:
            ends = (np.floor(steps + 1e-9), np.ceil(steps - 1e-9))
            indices = (int(i) * len(self.grid[1]) + int(j) for i, j in ends)
            inside, outside = sorted(
                (self._fits[p] for p in indices), key=lambda f: f.value
            )
            if inside.value <= level < outside.value:
                found = self._crossing(inside, outside, (level, level))
                if found is not None:
                    return found[list(self._axes)]
        pairs = zip(steps, self.grid, strict=True)
        return np.array(
            [np.interp(step, np.arange(len(grid)), grid) for step, grid in pairs]
        )

    def plot(
        self,
        levels: float | Sequence[float] = (ONE_SIGMA, 0.95),
        *,
        ax: Any = None,
        label: str | None = None,
        color: Any = None,
    ) -> Any:
        """Draw the contours over a map of ``delta``, and return the axes.

        With a label or a colour there is no map, so that several scans overlay.
        """
        from finitemc.plot.scans import draw_plane_scan

        contours = {cl: self.contour(cl) for cl in checked_levels(levels)}
        return draw_plane_scan(ax, self, contours, label, color)
