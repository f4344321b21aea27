"""Refits with one parameter held close to the best fit, as for impacts."""

import numpy as np

from finitemc._typing import Bools, Floats, Ints
from finitemc.engine.objective import GRADIENT
from finitemc.solver.problem import REFIT, Problem

# From so many parameters on, a Hessian costs many gradients.
_MANY_PARAMETERS = 150
_STEPS = 8


def held_nearby(
    problem: Problem, best: Floats, covariance: Floats, held: Ints, values: Floats
) -> tuple[Floats, Bools]:
    """The fit with each parameter in ``held`` at its value in turn, and where it converged."""
    jobs, variances = np.arange(len(held)), covariance[held, held]
    # To first order, the covariance tells where the others go.
    ways = covariance[held] / np.where(variances > 0, variances, np.inf)[:, np.newaxis]
    x = (best + (values - best[held])[:, np.newaxis] * ways).clip(*problem.bounds)
    free = np.tile(problem.free, (len(held), 1))
    x[jobs, held], free[jobs, held] = values, False
    done = np.zeros(len(held), bool)
    if (
        len(best) >= _MANY_PARAMETERS
        and not problem.total.outside_costs
        and not problem.at_limit(best).any()
    ):
        with problem.confining():
            done[:] = [
                _chords(problem, x[j], covariance, held[j], ways[j]) for j in jobs
            ]
    if len(rest := np.flatnonzero(~done)):
        # Where errors are vast, first order can lead far astray. So also start from the best fit.
        plain = np.where(free[rest], best, x[rest])
        first, second = (
            problem.minimize_each(each, free[rest]) for each in (plain, x[rest])
        )
        lower = second.valid & ~(first.values < second.values + 1e-4)
        x[rest], done[rest] = (
            np.where(lower[:, np.newaxis], second.x, first.x),
            first.valid | second.valid,
        )
    return x, done


def _chords(
    problem: Problem, x: Floats, covariance: Floats, held: int, way: Floats
) -> bool:
    """Newton steps with the best fit's curvature, for as long as each gains what it predicts."""
    try:
        value, gradient, _ = problem.total.packed.expansion(x, GRADIENT)
        for _ in range(_STEPS):
            gradient = np.where(problem.free, gradient, 0.0)
            # BLAS would make the last digits depend on the threads.
            step = -np.einsum("ij,j", covariance, gradient)
            step -= way * step[held]
            if 0 <= (gain := -(step * gradient).sum() / 2) < REFIT.tolerance:
                x += step
                return True
            moved = x + step
            if not (moved == moved.clip(*problem.bounds)).all():
                return False
            lower, gradient, _ = problem.total.packed.expansion(moved, GRADIENT)
            if not abs(value - lower - gain) < 0.4 * gain:
                return False
            x[:], value = moved, lower
    except (ValueError, ArithmeticError):
        pass
    return False
