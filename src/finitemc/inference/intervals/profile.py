"""Profile-likelihood scans."""

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, overload

import numpy as np
from iminuit import Minuit

from finitemc import _arguments as given
from finitemc._execution import Runner
from finitemc._settings import isolated
from finitemc._typing import Floats
from finitemc.debiasing.methods import Method, surveyed, wants_debiasing
from finitemc.inference.coverage.calibration import Calibration, PointTest
from finitemc.inference.coverage.running import all_or_nothing
from finitemc.inference.intervals.line_scan import LineScan
from finitemc.inference.intervals.plane_scan import PlaneScan
from finitemc.inference.tolerances import (
    LEAST_DECORRELATION,
    PILOT_QUANTILE,
    SCAN_HEIGHT,
)
from finitemc.solver.exploring.walk import make_grid, walk
from finitemc.solver.problem import Problem
from finitemc.solver.result import Minimum

#: The default number of points per axis.
_POINTS = 41
#: The default if each point is costly, by the number of scanned parameters.
_FEW_POINTS = {1: 21, 2: 11}
#: A narrow valley gets about this many points across it, up to the most points per axis.
_POINTS_ACROSS_VALLEY = 10
_MOST_DEFAULT_POINTS = 201
_MOST_CELLS = 1_000_000


@overload
def profile(
    m: Minuit,
    parameters: str,
    grid: Any = ...,
    *,
    toys: int = ...,
    seed: int | None = ...,
    resample_mc: bool = ...,
    ncall: int | None = ...,
    executor: Executor | None = ...,
    method: Method = ...,
) -> LineScan: ...
@overload
def profile(
    m: Minuit,
    parameters: tuple[str, str],
    grid: Any = ...,
    *,
    toys: int = ...,
    seed: int | None = ...,
    resample_mc: bool = ...,
    ncall: int | None = ...,
    executor: Executor | None = ...,
    method: Method = ...,
) -> PlaneScan: ...
@isolated
def profile(
    m: Minuit,
    parameters: str | Sequence[str],
    grid: Any = None,
    *,
    toys: int = 0,
    seed: int | None = None,
    resample_mc: bool = True,
    ncall: int | None = None,
    executor: Executor | None = None,
    method: Method = "likelihood",
) -> LineScan | PlaneScan:
    """Scan one or two parameters, fitting all others at each point.

    It first looks for other minima along each of them, far beyond the grid. Each fit then
    starts from its neighbour. A warning tells of points that fail, and of a minimum lower
    than that of ``m``.

    Parameters
    ----------
    m
        Any fitted Minuit object. It is not changed.
    parameters
        A name, or a pair of names.
    grid
        The values to scan or a number of points, and for two parameters a pair of those.
        Unless values are given, the range reaches a little beyond 3σ, or to the bounds.
    toys
        The number of toys per point. If it is not zero, they give the thresholds in place of
        Wilks' theorem, in a Neyman construction with all nuisances at their conditional
        best fit.
    seed
        A seed makes the toys reproducible, with any executor.
    resample_mc
        Whether the toys also fluctuate the MC.
    ncall
        The largest number of calls in each attempt at a fit.
    executor
        The executor that runs the toys, and the rows of a two-parameter scan.
    method
        ``"debiased"`` scans the χ² of an unbiased test in place of −2Δln L, which covers with
        any amount of MC; see `debias`. Toys that resample the MC always calibrate that test.

    Examples
    --------
    >>> import finitemc as fm
    >>> m = fm.fit(fm.PoissonBinnedNLL([100], {"mc": fm.Template([50], variance="zero")}))
    >>> low, high = fm.profile(m, "mc").interval(0.95)
    >>> print(f"{low:.3f} to {high:.3f}")
    1.633 to 2.418
    """
    problem = Problem.of(m, ncall)
    names = given.names("parameters", parameters)
    toys = given.count("toys", 0 if toys is None else toys)
    axes = [problem.index(name) for name in names]
    if len(axes) not in (1, 2) or len(set(axes)) < len(axes):
        raise ValueError(f"Scan one parameter, or two different ones, not {names}.")
    debias = wants_debiasing(problem, method, toys, resample_mc)
    problem, landscape = surveyed(problem, axes, debias)
    best = landscape.best
    calibration = Calibration(problem, toys, seed, resample_mc) if toys else None

    if grid is None:
        grid = _default_points(m, problem, axes, toys)
    requests = _request_per_axis(grid, len(axes))
    height = SCAN_HEIGHT[len(axes)]
    if calibration and any(map(np.isscalar, requests)):
        height = max(height, _height_for_toys(calibration, best, axes, executor))
    grids = [
        make_grid(problem, best, i, request, height)
        for i, request in zip(axes, requests, strict=True)
    ]

    scan: LineScan | PlaneScan
    if len(axes) == 1:
        fits = walk(problem, best, axes[0], grids[0])
        scan = LineScan(problem, landscape, axes, grids, fits)
    else:
        fits = _fit_plane(problem, best, axes, grids, executor)
        scan = PlaneScan(problem, landscape, axes, grids, fits)
    if calibration:
        scan._calibrate(calibration, executor)
    return scan


def _default_points(m: Minuit, problem: Problem, axes: Sequence[int], toys: int) -> int:
    """Choose the number of points per axis."""
    is_line = len(axes) == 1
    if toys or (is_line and problem.statistic.is_costly):
        return _FEW_POINTS[len(axes)]
    if is_line or m.covariance is None:
        return _POINTS
    # A coarse grid would break a narrow diagonal valley into islands.
    correlation = np.nan_to_num(m.covariance.correlation()[axes[0], axes[1]])
    width = math.sqrt(max(1 - correlation**2, LEAST_DECORRELATION))
    return int(np.clip(_POINTS_ACROSS_VALLEY / width, _POINTS, _MOST_DEFAULT_POINTS))


def _request_per_axis(grid: Any, dimensions: int) -> list[Any]:
    """Split the user's ``grid`` into a list of values or a number of points for each axis."""
    if dimensions == 1 or not np.iterable(grid):
        return [grid] * dimensions
    requests = list(grid)
    if len(requests) != dimensions:
        raise ValueError(
            "For two parameters, grid is a number of points or a pair (x, y)."
        )
    return requests


def _height_for_toys(
    calibration: Calibration,
    best: Minimum,
    axes: Sequence[int],
    executor: Executor | None,
) -> float:
    """Estimate how high a scan must reach, since toys may set thresholds far above Wilks'."""
    test = PointTest({i: float(best.x[i]) for i in axes})
    with all_or_nothing():
        pilot = calibration.distribution(best.x, test, executor).values
    return float(2 * np.quantile([0.0, *pilot[np.isfinite(pilot)]], PILOT_QUANTILE))


@dataclass
class _Row:
    """A task for an executor, which scans the second parameter at one value of the first."""

    problem: Problem
    axes: Sequence[int]
    grid: Floats

    def __call__(self, start: tuple[float, Minimum]) -> list[Minimum]:
        value, origin = start
        fixed = {self.axes[0]: value}
        return walk(self.problem, origin, self.axes[1], self.grid, fixed)


def _fit_plane(
    problem: Problem,
    best: Minimum,
    axes: Sequence[int],
    grids: Sequence[Floats],
    executor: Executor | None,
) -> list[Minimum]:
    """Fit every point of a plane: follow the valley along x, and from there each row along y."""
    if min(map(len, grids)) < 2 or math.prod(map(len, grids)) > _MOST_CELLS:
        raise ValueError(
            f"A scan in two parameters takes from 2 × 2 to {_MOST_CELLS:,} points, not "
            f"{len(grids[0])} × {len(grids[1])}."
        )
    valley = walk(problem, best, axes[0], grids[0])
    origins = [fit if fit.valid else best for fit in valley]
    starts = list(zip(grids[0].tolist(), origins, strict=True))
    rows = Runner(_Row(problem, axes, grids[1]), executor).ordered(starts, "scan")
    return [fit for row in rows for fit in row]
