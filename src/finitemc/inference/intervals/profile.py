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
from finitemc._typing import Floats
from finitemc.debiasing.methods import Method, surveyed, wants_debiasing
from finitemc.inference.coverage.calibration import Calibration, PointTest
from finitemc.inference.intervals.line_scan import LineScan
from finitemc.inference.intervals.plane_scan import PlaneScan
from finitemc.solver.exploring.walk import make_grid, walk
from finitemc.solver.problem import Problem
from finitemc.solver.result import Minimum

# By the number of parameters: a little beyond 3σ, and the points per axis if each is costly.
_HEIGHT = {1: 10.0, 2: 13.0}
_FEW_POINTS = {1: 21, 2: 11}
_POINTS = 41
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
        Unless values are given, the range reaches a little beyond 3σ, or to the limits.
    toys
        If not zero, take thresholds from so many toys per point instead of Wilks' theorem:
        a Neyman construction with all nuisances at their conditional best fit.
    seed
        Makes the toys reproducible, with any executor.
    resample_mc
        Whether the toys also fluctuate the MC.
    ncall
        The call limit of each attempt at a fit.
    executor
        Runs the toys, and the rows of a two-parameter scan.
    method
        ``"debiased"`` scans the χ² of an unbiased test in place of −2Δln L, which covers with
        any amount of MC; see `debias`. Toys that resample the MC always calibrate that test.

    Examples
    --------
    >>> import finitemc as fm
    >>> m = fm.fit(fm.PoissonBinnedNLL([100], {"mc": [50]}))
    >>> low, high = fm.profile(m, "mc").interval(0.95)
    >>> print(f"{low:.3f} to {high:.3f}")
    1.633 to 2.418
    """
    problem = Problem.of(m, ncall)
    names, toys = (
        given.names("parameters", parameters),
        given.count("toys", 0 if toys is None else toys),
    )
    axes = [problem.index(name) for name in names]
    if len(axes) not in (1, 2) or len(set(axes)) < len(axes):
        raise ValueError(f"Scan one parameter, or two different ones, not {names}.")
    problem, landscape = surveyed(
        problem, axes, wants_debiasing(problem, method, toys, resample_mc)
    )
    best = landscape.best
    calibration = Calibration(problem, toys, seed, resample_mc) if toys else None

    if grid is None:
        costly = toys or (len(axes) == 1 and problem.statistic.is_costly)
        grid = _FEW_POINTS[len(axes)] if costly else _resolution(m, axes)
    wishes = (
        [grid] * len(axes) if len(axes) == 1 or not np.iterable(grid) else list(grid)
    )
    if len(wishes) != len(axes):
        raise ValueError(
            "For two parameters, grid is a number of points or a pair (x, y)."
        )
    height = _HEIGHT[len(axes)]
    if calibration and any(map(np.isscalar, wishes)):
        # Toys may set thresholds far above those of Wilks, so try them at the best fit.
        statistic = PointTest({i: float(best.x[i]) for i in axes})
        pilot = calibration.run([(best.x, statistic)], executor)[0].values
        height = max(height, 2 * np.quantile([0.0, *pilot[np.isfinite(pilot)]], 0.97))
    grids = [
        make_grid(problem, best, i, wish, height)
        for i, wish in zip(axes, wishes, strict=True)
    ]

    scan: LineScan | PlaneScan
    if len(axes) == 1:
        scan = LineScan(
            problem, landscape, axes, grids, walk(problem, best, axes[0], grids[0])
        )
    else:
        scan = PlaneScan(
            problem,
            landscape,
            axes,
            grids,
            _cover(problem, best, axes, grids, executor),
        )
    if calibration:
        scan._calibrate(calibration, executor)
    return scan


def _resolution(m: Minuit, axes: Sequence[int]) -> int:
    """More points for a narrow diagonal valley, which a coarse grid breaks into islands."""
    if len(axes) == 1 or m.covariance is None:
        return _POINTS
    correlation = np.nan_to_num(m.covariance.correlation()[axes[0], axes[1]])
    return int(np.clip(10 / math.sqrt(max(1 - correlation**2, 1e-6)), _POINTS, 201))


@dataclass
class _Row:
    problem: Problem
    axes: Sequence[int]
    grid: Floats

    def __call__(self, start: tuple[float, Minimum]) -> list[Minimum]:
        held = {self.axes[0]: start[0]}
        return walk(self.problem, start[1], self.axes[1], self.grid, held)


def _cover(
    problem: Problem,
    best: Minimum,
    axes: Sequence[int],
    grids: Sequence[Floats],
    executor: Executor | None,
) -> list[Minimum]:
    """Follow the valley along x, and from there walk each row along y."""
    if min(map(len, grids)) < 2 or math.prod(map(len, grids)) > _MOST_CELLS:
        raise ValueError(
            f"A scan in two parameters takes from 2 × 2 to {_MOST_CELLS:,} points, not "
            f"{len(grids[0])} × {len(grids[1])}."
        )
    valley = (
        fit if fit.valid else best for fit in walk(problem, best, axes[0], grids[0])
    )
    starts = list(zip(grids[0].tolist(), valley, strict=True))
    rows = Runner(_Row(problem, axes, grids[1]), executor).ordered(starts, "scan")
    return [fit for row in rows for fit in row]
