"""A cost from outside finitemc, approximated by a parabola so that it acts as a constraint."""

import itertools

import numpy as np

from finitemc._typing import Floats
from finitemc.debiasing.tolerances import (
    CURVATURE_RANGE,
    LARGEST_PULL,
    NEGLIGIBLE_LINEAR_SQUARE,
    PARABOLA_REACH,
    PARABOLA_STEP,
    PARABOLA_TOLERANCE,
)
from finitemc.description.constraints import Gaussian
from finitemc.engine.terms import OutsideCost, Total


def _value(term: OutsideCost, x: Floats) -> float:
    """Return the cost as −ln L, which is half its χ²."""
    return float(term.call(term.function, x).item() / 2)


def expansion(
    term: OutsideCost, x: Floats, errors: Floats, bounds: Floats
) -> tuple[Floats, Floats]:
    """Return the gradient and the Hessian of the cost's −ln L, by differences within the bounds."""
    steps = np.minimum(PARABOLA_STEP * errors, (bounds[1] - bounds[0]) / 2)
    centre = np.clip(x, bounds[0] + steps, bounds[1] - steps)
    at_centre = _value(term, centre)

    def differences(move: Floats) -> tuple[float, float]:
        """Return the first and the second central difference along ``move``."""
        up = _value(term, centre + move)
        down = _value(term, centre - move)
        return (up - down) / 2, up + down - 2 * at_centre

    moves = np.diag(steps)
    first, second = np.transpose([differences(move) for move in moves])
    hessian = np.diag(second)
    for i, j in itertools.combinations(range(len(x)), 2):
        _, along_both = differences(moves[i] + moves[j])
        hessian[i, j] = hessian[j, i] = (along_both - second[i] - second[j]) / 2
    divisors = np.where(steps > 0, steps, 1.0)
    hessian /= np.outer(divisors, divisors)
    return first / divisors + hessian @ (x - centre), hessian


def is_gaussian(term: OutsideCost, x: Floats, errors: Floats, bounds: Floats) -> bool:
    """True if the cost follows its parabola along each parameter, and has a minimum nearby."""
    gradient, hessian = expansion(term, x, errors, bounds)
    sides = -PARABOLA_REACH, PARABOLA_REACH
    for i, sigmas in itertools.product(range(len(x)), sides):
        moved = x.copy()
        moved[i] = np.clip(x[i] + sigmas * errors[i], *bounds[:, i])
        step = moved[i] - x[i]
        linear = gradient[i] * step
        quadratic = hessian[i, i] * step**2 / 2
        rest = _value(term, moved) - _value(term, x) - linear - quadratic
        if not abs(rest) < PARABOLA_TOLERANCE * max(quadratic, 1.0):
            return False
        # The square of the pull is linear²/(2 quadratic).
        if linear**2 > 2 * LARGEST_PULL**2 * quadratic + NEGLIGIBLE_LINEAR_SQUARE:
            return False
    return True


def _as_gaussian(
    term: OutsideCost, x: Floats, errors: Floats, bounds: Floats
) -> Gaussian:
    """Return a constraint that is centred on ``x`` and has the cost's curvature there."""
    units = np.outer(errors, errors)
    _, hessian = expansion(term, x, errors, bounds)
    scaled = np.nan_to_num(hessian * units, posinf=0.0, neginf=0.0)
    curvatures, axes = np.linalg.eigh(scaled)
    scaled_covariance = (axes / curvatures.clip(*CURVATURE_RANGE)) @ axes.T
    return Gaussian(x, scaled_covariance * units)


def without_outside_costs(
    total: Total, x: Floats, errors: Floats, bounds: Floats
) -> Total:
    """Return the sum with a Gaussian constraint in place of each cost from outside finitemc."""
    terms = []
    for term, indices in total.terms:
        if isinstance(term, OutsideCost):
            term = _as_gaussian(term, x[indices], errors[indices], bounds[:, indices])
        terms.append(term)
    return total.with_terms(terms)
