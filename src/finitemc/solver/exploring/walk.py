"""Walking along a profile, each fit starting from its neighbour."""

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from finitemc._arguments import count, numbers
from finitemc._messages import listing, warn
from finitemc._typing import Floats
from finitemc.solver.problem import Problem
from finitemc.solver.result import Minimum

_MOST_POINTS = 10_000
# Doubling steps reach a million errors; a profile that is still low there is open.
_DOUBLINGS = 21


def walk(
    problem: Problem,
    origin: Minimum,
    index: int,
    grid: Floats,
    held: Mapping[int, float] | None = None,
) -> list[Minimum]:
    """The fits at each value of a rising grid, outwards from ``origin``."""
    middle = int(np.searchsorted(grid, origin.x[index]))
    below, above = grid[:middle][::-1].tolist(), grid[middle:].tolist()
    return [
        *reversed(_follow(problem, origin, index, below, held or {})),
        *_follow(problem, origin, index, above, held or {}),
    ]


def _follow(
    problem: Problem,
    last: Minimum,
    index: int,
    values: Iterable[float],
    held: Mapping[int, float],
) -> list[Minimum]:
    results = []
    trend, reach = np.zeros(len(last.x)), 0.0
    for value in values:
        step = value - float(last.x[index])
        # Carry on as the last step went, unless that was too short to tell.
        start = last.x + step * trend if abs(step) <= reach else last.x
        found = problem.minimize(start, {**held, index: value})
        results.append(found)
        if found.valid and found.value < math.inf:
            if step:
                trend, reach = (found.x - last.x) / step, 3 * abs(step)
            last = found
    # The walk may have stayed in a valley that is no longer the lowest. Then go back along that.
    for place in reversed(range(len(results))):
        point = {**held, index: float(results[place].x[index])}
        refit = (
            problem.minimize_twice if place == len(results) - 1 else problem.minimize
        )
        last = refit(last.x, point)
        if not (last.valid and last.value < results[place].value - 1e-3):
            break
        results[place] = last
    return results


def outwards(
    problem: Problem, last: Minimum, index: int, side: int, level: float
) -> list[Minimum]:
    """Fits at growing distances, until the cost passes ``level`` or the limit is met.

    ``side`` is 0 to go down and 1 to go up. The last fit is below ``level`` only at the
    limit, if the profile is open, or if it failed.
    """
    step, limit = (
        (2 * side - 1) * float(problem.errors[index]),
        problem.bounds[side, index],
    )
    results: list[Minimum] = []
    failures = 0
    while len(results) < _DOUBLINGS and failures < 6:
        if last.x[index] == limit or last.value > level:
            break
        value = float(np.clip(last.x[index] + step, *problem.bounds[:, index]))
        found = problem.minimize_twice(last.x, {index: value})
        if found.valid:
            results.append(last := found)
            step *= 1 if failures else 2
        else:
            step, failures = (value - last.x[index]) / 2, failures + 1
    return results if failures < 6 else [*results, found]


def crossing(
    problem: Problem,
    inside: Minimum,
    outside: Minimum,
    axes: Sequence[int],
    levels: tuple[float, float],
    tolerance: float = 1e-5,
) -> Floats | None:
    """Where the profile meets a level between two fits, or ``None`` if a fit fails.

    ``axes`` are the scanned parameters. The level runs linearly between ``levels``.
    """
    from scipy.optimize import brentq

    def at(share: float) -> Floats:
        return inside.x + share * (outside.x - inside.x)

    def excess(share: float) -> float:
        found = {0.0: inside, 1.0: outside}.get(share)
        if found is None:
            start = at(share)
            found = problem.minimize_twice(start, {i: start[i] for i in axes})
        if not found.valid:
            raise FloatingPointError
        return min(found.value - (levels[0] + share * (levels[1] - levels[0])), 1e6)

    try:
        share = brentq(excess, 0.0, 1.0, xtol=1e-14, rtol=tolerance, disp=False)
    except FloatingPointError:
        return None
    return at(share)


def span(
    problem: Problem, best: Minimum, index: int, height: float
) -> tuple[float, float]:
    """A range over which the profile rises by ``height`` on both sides, within limits."""
    ends = []
    level = best.value + height
    for side in (0, 1):
        fits = [
            best,
            *(f for f in outwards(problem, best, index, side, level) if f.valid),
        ]
        end = fits[-1].x
        if fits[-1].value > level:
            found = crossing(problem, fits[-2], fits[-1], [index], (level, level), 1e-2)
            end = end if found is None else found
        elif end[index] != problem.bounds[side, index]:
            end = fits[min(4, len(fits) - 1)].x  # open: show where it levels off
        ends.append(float(end[index]))
    return ends[0], ends[1]


def make_grid(
    problem: Problem, best: Minimum, index: int, grid: int | ArrayLike, height: float
) -> Floats:
    """A rising grid from the user's values, or from a number of points."""
    grid = numbers("grid", grid)
    size = (
        np.size(grid) if np.ndim(grid) else count("grid, as a number of points,", grid)
    )
    if not 1 + (np.ndim(grid) == 0) <= size <= _MOST_POINTS:
        raise ValueError(
            f"A grid has from 2 to {_MOST_POINTS:,} points per axis, not {size}."
        )
    if np.ndim(grid) == 0:
        return np.unique(np.linspace(*span(problem, best, index, height), size))
    values = np.array(grid, np.float64)
    if values.ndim != 1 or not np.isfinite(values).all():
        raise ValueError("A grid is a number of points, or a list of finite values.")
    low, high = problem.bounds[:, index]
    inside = (low <= values) & (values <= high)
    limits = f"the limits ({low:g}, {high:g}) of {problem.names[index]!r}"
    if not inside.any():
        raise ValueError(f"The grid lies outside {limits}. Move it, or widen them.")
    if not inside.all():
        dropped = listing(f"{value:g}" for value in values[~inside])
        warn(f"The scan leaves out {dropped}, outside {limits}.")
    return np.unique(values[inside])


def settle(problem: Problem, best: Minimum, fits: Iterable[Minimum]) -> Minimum:
    """The overall minimum: ``best``, or what a fit from a lower point of a scan finds."""
    lowest = min((f for f in fits if f.valid), key=lambda f: f.value, default=best)
    if lowest.value >= best.value:
        return best
    released = problem.minimize(lowest.x)
    return problem.lowest(best, released if released.value < lowest.value else lowest)
