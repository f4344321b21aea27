"""Refits with one parameter fixed close to the best fit, as impacts need them."""

import numpy as np

from finitemc._typing import Bools, Floats, Ints
from finitemc.engine.objective import GRADIENT
from finitemc.solver.problem import Problem
from finitemc.solver.tolerances import CHORD_MISMATCH, EQUALLY_LOW, REFIT_EDM

# From so many parameters on, a Hessian costs many gradients.
_MANY_PARAMETERS = 150
_MOST_CHORD_STEPS = 8


def refit_nearby(
    problem: Problem, best: Floats, covariance: Floats, fixed: Ints, values: Floats
) -> tuple[Floats, Bools]:
    """Refit with each parameter in ``fixed`` at its entry of ``values``, one at a time.

    Returns the parameters of each fit in a row, and whether each fit converged.
    """
    rows = np.arange(len(fixed))
    # To first order, the covariance tells how the other parameters respond.
    variances = covariance[fixed, fixed]
    divisors = np.where(variances > 0, variances, np.inf)
    responses = covariance[fixed] / divisors[:, np.newaxis]
    shifts = values - best[fixed]
    x = (best + shifts[:, np.newaxis] * responses).clip(*problem.bounds)
    x[rows, fixed] = values
    free = np.tile(problem.free, (len(fixed), 1))
    free[rows, fixed] = False

    converged = np.zeros(len(fixed), bool)
    if (
        len(best) >= _MANY_PARAMETERS
        and problem.minimizer.has_compiled_derivatives
        and not problem.at_bound(best).any()
    ):
        with problem.confining():
            for row in rows:
                converged[row] = _chord_method(
                    problem, x[row], covariance, fixed[row], responses[row]
                )
    rest = np.flatnonzero(~converged)
    if len(rest):
        x[rest], converged[rest] = _full_refits(problem, best, x[rest], free[rest])
    return x, converged


def _full_refits(
    problem: Problem, best: Floats, guesses: Floats, free: Bools
) -> tuple[Floats, Bools]:
    """Fit from the best fit and from first-order guesses, which vast errors can lead astray."""
    from_best = problem.minimize_each(np.where(free, best, guesses), free)
    from_guess = problem.minimize_each(guesses, free)
    lower = from_guess.valid & ~(from_best.values < from_guess.values + EQUALLY_LOW)
    x = np.where(lower[:, np.newaxis], from_guess.x, from_best.x)
    return x, from_best.valid | from_guess.valid


def _chord_method(
    problem: Problem, x: Floats, covariance: Floats, fixed: int, response: Floats
) -> bool:
    """Move ``x`` by Newton steps with the best fit's Hessian, and return whether they converge.

    It gives up at a bound, or as soon as a step does not gain what it predicts.
    """
    try:
        value, gradient, _ = problem.total.packed.expansion(x, GRADIENT)
        for _ in range(_MOST_CHORD_STEPS):
            gradient = np.where(problem.free, gradient, 0.0)
            # BLAS would make the last digits depend on the threads.
            step = -np.einsum("ij,j", covariance, gradient)
            step -= response * step[fixed]
            predicted = -(step * gradient).sum() / 2
            if 0 <= predicted < REFIT_EDM:
                x += step
                return True
            moved = x + step
            if not (moved == moved.clip(*problem.bounds)).all():
                return False
            new_value, gradient, _ = problem.total.packed.expansion(moved, GRADIENT)
            if not abs(value - new_value - predicted) < CHORD_MISMATCH * predicted:
                return False
            x[:] = moved
            value = new_value
    except (ValueError, ArithmeticError):
        pass
    return False
