"""Errors that agree with the intervals of the test.

A covariance describes the test at the estimate alone, and leaves out the model's second
derivatives. With large or one-sided systematics, the interval can be quite another size.
"""

import math
from collections.abc import Sequence

import numpy as np

from finitemc._typing import Floats
from finitemc.debiasing.score_test import ScoreTest
from finitemc.debiasing.tolerances import END_TOLERANCE, ERROR_LEEWAY
from finitemc.solver.problem import Problem
from finitemc.solver.result import Minimum

# The search for an end of an interval gives up after so many fits.
_MOST_FITS = 8
# One of its steps multiplies the distance from the estimate by at most this.
_MOST_GROWTH = 3


def match_to_intervals(
    problem: Problem, x: Floats, covariance: Floats, indices: Sequence[int]
) -> None:
    """Rescale these parameters in ``covariance``, so that each error fits its 1σ interval."""
    for index in indices:
        error = math.sqrt(covariance[index, index])
        guess = error if 0 < error < math.inf else float(problem.errors[index])
        half_width = _half_width(_testing(problem, index), x, index, guess, covariance)
        if not half_width > 0:
            continue
        if guess != error:
            covariance[index] = covariance[:, index] = 0.0
            covariance[index, index] = half_width**2
            continue
        ratio = half_width / error
        factor = np.clip(1.0, ratio * (1 - ERROR_LEEWAY), ratio * (1 + ERROR_LEEWAY))
        covariance[index] *= factor
        covariance[:, index] *= factor


def _testing(problem: Problem, index: int) -> Problem:
    """Return the problem that tests this parameter alone."""
    if not isinstance(problem.statistic, ScoreTest):
        return problem
    return problem.but(statistic=ScoreTest(np.arange(len(problem.names)) == index))


def _half_width(
    problem: Problem, x: Floats, index: int, guess: float, covariance: Floats
) -> float:
    """Return the mean distance to those ends of the interval that no bound cuts off, or 0."""
    best = problem.minimize(x, {index: x[index]})
    # To first order, the other parameters follow this one along the covariance.
    with np.errstate(all="ignore"):
        slopes = np.nan_to_num(covariance[index] / covariance[index, index])
    slopes[index] = 1.0
    ends = (
        _distance_to_end(problem, best, index, slopes * side, guess) for side in (-1, 1)
    )
    distances = [each for each in ends if each > 0]
    return sum(distances) / len(distances) if best.valid and distances else 0.0


def _distance_to_end(
    problem: Problem, best: Minimum, index: int, direction: Floats, distance: float
) -> float:
    """Return how far along ``direction`` the test reaches 1σ, or 0 if that is not found."""
    side = direction[index]
    room = abs(problem.bounds[int(side > 0), index] - best.x[index])
    # The distances and the test's σ of the closest fits inside and outside the interval.
    inside, outside = (0.0, 0.0), None
    for _ in range(_MOST_FITS):
        distance = min(distance, room)
        start = (best.x + distance * direction).clip(*problem.bounds)
        fit = problem.minimize(start, {index: start[index]})
        if not fit.valid:
            distance = (inside[0] + distance) / 2
            continue
        direction = (fit.x - best.x) / distance
        sigmas = math.sqrt(max(fit.value - best.value, 0.0))
        if sigmas < 1 and distance == room:
            break
        if abs(sigmas - 1) < END_TOLERANCE:
            return distance / sigmas
        if sigmas > 1:
            outside = distance, sigmas
        else:
            inside = distance, sigmas
        if outside:
            distance = float(
                np.interp(1, [inside[1], outside[1]], [inside[0], outside[0]])
            )
        else:
            distance /= max(sigmas, 1 / _MOST_GROWTH)
    return 0.0
