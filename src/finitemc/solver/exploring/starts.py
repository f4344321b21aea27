"""A fit from a start that may be far off, with second starts where the first gives cause."""

import contextlib
import math

import numpy as np

from finitemc._typing import Bools, Floats
from finitemc.solver.problem import FIT, LOWER_MINIMUM, ROUGH, Problem
from finitemc.solver.result import Minima

# A fit that takes no more evaluations than this began near its minimum.
_DIRECT = 14
# An error of so many times a parameter's size means a plateau.
_VAST = 1e3
_FACTORS = 0.3, 0.1, 1e-2, 1e-3, 1e-4, 3.0, 10.0, -1.0, 0.0


def fit_from(problem: Problem, start: Floats) -> Minima:
    """One minimum with its covariance."""
    found = problem.minimize_each(start[np.newaxis], problem.free, FIT)
    first, total = problem.first_of(found), problem.total
    if not total.channels:
        return found
    direct = first.valid and (
        found.details()[3] <= _DIRECT or bool(total.outside_costs)
    )
    if not direct or is_suspect(problem, first.x):
        found = _better(problem, found, approach(problem, start))
    errors = found.errors[0]
    lost = problem.free & ~((errors > 0) & (errors < _VAST * problem.frame[2]))
    if (
        np.count_nonzero(lost)
        and (moved := _off_plateau(problem, start, lost)) is not start
    ):
        found = _better(problem, found, approach(problem, moved))
    return found


def is_suspect(problem: Problem, x: Floats) -> bool:
    """Whether a minimum lies on a limit, or far from the data."""
    on_limit = (problem.bounds == x) & problem.free
    return bool(np.count_nonzero(on_limit)) or not problem.total.stays_near_data(x)


def approach(problem: Problem, start: Floats) -> Floats:
    """Where Poisson's likelihood leads, while the constrained parameters stay put.

    A likelihood that knows the MC's noise is flat far above the data, and can have a pocket
    where a scale is zero. Poisson's has neither. Systematics would be pulled to absurd values.
    """
    held = {
        i: centre
        for i, (centre, _) in problem.total.priors().items()
        if problem.free[i]
    }
    plain = problem.but(total=problem.total.as_poisson)
    return plain.minimize(start, held, ROUGH._replace(most_steps=200)).x


def _better(problem: Problem, found: Minima, start: Floats) -> Minima:
    other = problem.minimize_each(start[np.newaxis], problem.free, FIT)
    first, second = problem.first_of(found), problem.first_of(other)
    # Of two that are about as low, the one that converged is better.
    margin = 1e-6 + (first.valid - second.valid) * LOWER_MINIMUM
    return (
        other
        if second.value < first.value - margin or math.isnan(first.value)
        else found
    )


def _off_plateau(problem: Problem, start: Floats, lost: Bools) -> Floats:
    """``start``, or a lower point with those parameters at other orders of magnitude."""
    best, lowest = start, math.inf
    for i in np.flatnonzero(lost)[:20]:
        origin, indices = best, [start[i] * factor for factor in (1.0, *_FACTORS)]
        for place in np.clip([*indices, 1.0, -1.0], *problem.bounds[:, i]).tolist():
            trial = origin if place == origin[i] else origin.copy()
            trial[i] = place
            with (
                contextlib.suppress(ValueError, ArithmeticError),
                np.errstate(all="ignore"),
            ):
                if (value := problem.value(trial)) < lowest - LOWER_MINIMUM:
                    best, lowest = trial, value
    return best
