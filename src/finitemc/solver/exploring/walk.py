"""Walking along a profile, with each fit starting from its neighbour.

A ``side`` is 0 for the direction of the lower bound, and 1 for that of the upper bound.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from finitemc._arguments import count, numbers
from finitemc._messages import listing, warn
from finitemc._typing import Floats
from finitemc.solver.problem import Problem
from finitemc.solver.result import Minimum
from finitemc.solver.tolerances import (
    CROSSING_PRECISION,
    CROSSING_RESOLUTION,
    LARGEST_EXCESS,
    LOWER_VALLEY,
    RANGE_PRECISION,
)

_MOST_POINTS = 10_000
# So many doubling steps reach a million errors. A profile that is still low there is open.
_DOUBLINGS = 21
_MOST_FAILURES = 6
# An open profile is drawn over so many of those steps, which shows where it levels off.
_OPEN_DOUBLINGS = 4
# The trend of one step is extrapolated over at most so many times its length.
_EXTRAPOLATION = 3


def walk(
    problem: Problem,
    origin: Minimum,
    index: int,
    grid: Floats,
    fixed: Mapping[int, float] | None = None,
) -> list[Minimum]:
    """Fit at each value of a rising grid for one parameter, working outwards from ``origin``."""
    middle = int(np.searchsorted(grid, origin.x[index]))
    below = _follow(problem, origin, index, grid[:middle][::-1].tolist(), fixed or {})
    above = _follow(problem, origin, index, grid[middle:].tolist(), fixed or {})
    return [*reversed(below), *above]


def _follow(
    problem: Problem,
    last: Minimum,
    index: int,
    values: Iterable[float],
    fixed: Mapping[int, float],
) -> list[Minimum]:
    """Fit at each of ``values`` in turn, and then go back if a lower valley turns up."""
    fits = []
    trend = np.zeros(len(last.x))
    reach = 0.0
    for value in values:
        step = value - float(last.x[index])
        start = last.x + step * trend if abs(step) <= reach else last.x
        found = problem.minimize(start, {**fixed, index: value})
        fits.append(found)
        if found.valid and found.value < math.inf:
            if step:
                trend = (found.x - last.x) / step
                reach = _EXTRAPOLATION * abs(step)
            last = found

    # The walk may have stayed in a valley that is no longer the lowest. A second start at
    # the far end shows that, and the better valley is then followed back.
    refit = problem.minimize_twice
    for i in reversed(range(len(fits))):
        last = refit(last.x, {**fixed, index: float(fits[i].x[index])})
        if not (last.valid and last.value < fits[i].value - LOWER_VALLEY):
            break
        fits[i] = last
        refit = problem.minimize
    return fits


def outwards(
    problem: Problem, last: Minimum, index: int, side: int, level: float
) -> list[Minimum]:
    """Fit ever further to one side, until the cost passes ``level`` or the bound is met.

    The last fit is below ``level`` only at the bound, if the profile is open, or if it failed.
    """
    error = float(problem.errors[index])
    step = error if side else -error
    bound = problem.bounds[side, index]
    fits: list[Minimum] = []
    failures = 0
    while len(fits) < _DOUBLINGS:
        if last.x[index] == bound or last.value > level:
            break
        value = float(np.clip(last.x[index] + step, *problem.bounds[:, index]))
        found = problem.minimize_twice(last.x, {index: value})
        if found.valid:
            fits.append(found)
            last = found
            if not failures:
                step *= 2
        else:
            failures += 1
            if failures == _MOST_FAILURES:
                return [*fits, found]
            step = (value - last.x[index]) / 2
    return fits


def crossing(
    problem: Problem,
    inside: Minimum,
    outside: Minimum,
    axes: Sequence[int],
    levels: tuple[float, float],
    tolerance: float = CROSSING_PRECISION,
) -> Floats | None:
    """Find where the profile meets a level between two fits, or return ``None`` if a fit fails.

    ``axes`` are the scanned parameters. The level runs linearly between ``levels``.
    """
    from scipy.optimize import brentq

    def between(fraction: float) -> Floats:
        return inside.x + fraction * (outside.x - inside.x)

    def excess(fraction: float) -> float:
        if fraction == 0:
            found = inside
        elif fraction == 1:
            found = outside
        else:
            start = between(fraction)
            found = problem.minimize_twice(start, {i: start[i] for i in axes})
        if not found.valid:
            raise FloatingPointError
        level = levels[0] + fraction * (levels[1] - levels[0])
        return min(found.value - level, LARGEST_EXCESS)

    try:
        fraction = brentq(
            excess, 0.0, 1.0, xtol=CROSSING_RESOLUTION, rtol=tolerance, disp=False
        )
    except FloatingPointError:
        return None
    return between(fraction)


def _range_end(
    problem: Problem, best: Minimum, index: int, side: int, height: float
) -> float:
    """Find where a scan should end on one side, so that the profile rises by ``height``."""
    level = best.value + height
    fits = [best]
    fits += [fit for fit in outwards(problem, best, index, side, level) if fit.valid]
    end = fits[-1].x
    if fits[-1].value > level:
        levels = (level, level)
        found = crossing(problem, fits[-2], fits[-1], [index], levels, RANGE_PRECISION)
        if found is not None:
            end = found
    elif end[index] != problem.bounds[side, index]:
        end = fits[min(_OPEN_DOUBLINGS, len(fits) - 1)].x
    return float(end[index])


def make_grid(
    problem: Problem, best: Minimum, index: int, grid: int | ArrayLike, height: float
) -> Floats:
    """Make a rising grid from the user's values, or from a number of points.

    A number of points is spread over the range in which the profile rises by ``height``.
    """
    grid = numbers("grid", grid)
    if np.ndim(grid):
        _check_size(np.size(grid), least=1)
        return _within_bounds(problem, index, np.array(grid, np.float64))
    size = grid_size(grid)
    low = _range_end(problem, best, index, 0, height)
    high = _range_end(problem, best, index, 1, height)
    return np.unique(np.linspace(low, high, size))


def grid_size(grid: Any) -> int:
    """Check a grid that is given as a number of points, and return that number."""
    size = count("grid, as a number of points,", grid)
    _check_size(size, least=2)
    return size


def _check_size(size: int, least: int) -> None:
    if not least <= size <= _MOST_POINTS:
        raise ValueError(
            f"A grid has from 2 to {_MOST_POINTS:,} points per axis, not {size}."
        )


def _within_bounds(problem: Problem, index: int, values: Floats) -> Floats:
    """Sort the user's values, and drop with a warning those outside the parameter's bounds."""
    if values.ndim != 1 or not np.isfinite(values).all():
        raise ValueError("A grid is a number of points, or a list of finite values.")
    low, high = problem.bounds[:, index]
    inside = (low <= values) & (values <= high)
    bounds = f"the limits ({low:g}, {high:g}) of {problem.names[index]!r}"
    if not inside.any():
        raise ValueError(f"The grid lies outside {bounds}. Move it, or widen them.")
    if not inside.all():
        dropped = listing(f"{value:g}" for value in values[~inside])
        warn(f"The scan leaves out {dropped}, outside {bounds}.")
    return np.unique(values[inside])


def settle(problem: Problem, best: Minimum, fits: Iterable[Minimum]) -> Minimum:
    """Return the overall minimum: ``best``, or the end of a fit from a lower point of a scan."""
    valid = (fit for fit in fits if fit.valid)
    lowest = min(valid, key=lambda fit: fit.value, default=best)
    if lowest.value >= best.value:
        return best
    released = problem.minimize(lowest.x)
    return problem.lowest(best, released if released.value < lowest.value else lowest)
