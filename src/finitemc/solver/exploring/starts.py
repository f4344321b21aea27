"""A fit from a start that may be far off, repeated from other starts if it looks wrong."""

import math

import numpy as np

from finitemc._typing import Bools, Floats
from finitemc.solver.outcome import KINK
from finitemc.solver.problem import Problem
from finitemc.solver.result import FIT, ROUGH, Minima
from finitemc.solver.tolerances import LOWER_MINIMUM, NEGLIGIBLE_GAIN, PLATEAU_ERROR

_APPROACH = ROUGH._replace(most_steps=200)
# To leave a plateau, so many parameters at most are tried at these multiples of their start.
_MOST_RESCALED = 20
_START_MULTIPLES = 1.0, 0.3, 0.1, 1e-2, 1e-3, 1e-4, 3.0, 10.0, -1.0, 0.0


def fit_from(problem: Problem, start: Floats) -> Minima:
    """Find one minimum with its covariance, and try other starts if it is doubtful."""
    found = problem.minimize_each(start[np.newaxis], problem.free, FIT)
    if not problem.total.channels:
        return found

    outcome = found.outcome()
    if (
        outcome.status > KINK
        or problem.minimizer.came_from_afar(outcome.calls)
        or is_suspect(problem, found.x[0])
    ):
        found = _retry(problem, found, approach(problem, start))

    errors = found.errors[0]
    determined = (errors > 0) & (errors < PLATEAU_ERROR * problem.sizes)
    on_plateau = problem.free & ~determined
    if np.count_nonzero(on_plateau):
        moved = _off_plateau(problem, start, on_plateau)
        if moved is not start:
            found = _retry(problem, found, approach(problem, moved))
    return found


def is_suspect(problem: Problem, x: Floats) -> bool:
    """Whether a minimum lies on a bound, or predicts something far from the data."""
    on_bound = (problem.bounds == x) & problem.free
    return bool(np.count_nonzero(on_bound)) or not problem.total.stays_near_data(x)


def approach(problem: Problem, start: Floats) -> Floats:
    """Find a better start by a rough Poisson fit, with constrained parameters at their centres.

    A likelihood that includes the MC's noise is flat far above the data, and can have a local
    minimum where a scale is zero. Poisson's has neither. The constrained parameters are fixed
    because a poor start would pull them to absurd values.
    """
    centres = {
        i: centre
        for i, (centre, _) in problem.total.priors().items()
        if problem.free[i]
    }
    poisson = problem.but(total=problem.total.as_poisson)
    return poisson.minimize(start, centres, _APPROACH).x


def _retry(problem: Problem, found: Minima, start: Floats) -> Minima:
    """Fit from another start, and return the better of that fit and ``found``."""
    retried = problem.minimize_each(start[np.newaxis], problem.free, FIT)
    first = problem.first_of(found)
    second = problem.first_of(retried)
    # Of two fits that are about as low, the one that converged is better.
    margin = NEGLIGIBLE_GAIN
    if first.valid and not second.valid:
        margin += LOWER_MINIMUM
    elif second.valid and not first.valid:
        margin -= LOWER_MINIMUM
    if second.value < first.value - margin or math.isnan(first.value):
        return retried
    return found


def _off_plateau(problem: Problem, start: Floats, on_plateau: Bools) -> Floats:
    """Try the marked parameters at other orders of magnitude, one after another.

    Returns the lowest point, which is the very object ``start`` if nothing is lower.
    """
    best = start
    lowest = math.inf
    for i in np.flatnonzero(on_plateau)[:_MOST_RESCALED]:
        origin = best
        candidates = [start[i] * multiple for multiple in _START_MULTIPLES]
        candidates += [1.0, -1.0]
        for position in np.clip(candidates, *problem.bounds[:, i]).tolist():
            trial = origin if position == origin[i] else origin.copy()
            trial[i] = position
            try:
                with np.errstate(all="ignore"):
                    value = problem.value(trial)
            except (ValueError, ArithmeticError):
                continue
            if value < lowest - LOWER_MINIMUM:
                best = trial
                lowest = value
    return best
