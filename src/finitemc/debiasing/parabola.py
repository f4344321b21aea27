"""A foreign term as the parabola that it is nearby."""

import itertools

import numpy as np

from finitemc._typing import Floats
from finitemc.description.constraints import Gaussian
from finitemc.engine.terms import OutsideCost, Total

# In errors.
_STEP = 0.01
# Of −ln L, two errors away.
_TOLERANCE = 0.1


def _value(term: OutsideCost, x: Floats) -> float:
    return float(term.call(term.function, x).item() / 2)


def expansion(
    term: OutsideCost, x: Floats, errors: Floats, bounds: Floats
) -> tuple[Floats, Floats]:
    """The gradient and the Hessian of its −ln L, by differences within the limits."""
    steps = np.minimum(_STEP * errors, (bounds[1] - bounds[0]) / 2)
    middle, moves = np.clip(x, bounds[0] + steps, bounds[1] - steps), np.diag(steps)

    def bend(move: Floats) -> tuple[float, float]:
        up, down = _value(term, middle + move), _value(term, middle - move)
        return (up - down) / 2, up + down - 2 * centre

    centre = _value(term, middle)
    slopes, along = np.transpose([bend(move) for move in moves])
    bends, steps = np.diag(along), np.where(steps > 0, steps, 1.0)
    for i, j in itertools.combinations(range(len(x)), 2):
        bends[i, j] = bends[j, i] = (
            bend(moves[i] + moves[j])[1] - along[i] - along[j]
        ) / 2
    bends /= np.outer(steps, steps)
    return slopes / steps + bends @ (x - middle), bends


def is_gaussian(term: OutsideCost, x: Floats, errors: Floats, bounds: Floats) -> bool:
    """Whether that parabola holds over two errors, and has a curvature wherever it has a slope."""
    slopes, bends = expansion(term, x, errors, bounds)
    for i, sigmas in itertools.product(range(len(x)), (-2, 2)):
        moved = x.copy()
        moved[i] = np.clip(x[i] + sigmas * errors[i], *bounds[:, i])
        step = moved[i] - x[i]
        linear, square = slopes[i] * step, bends[i, i] * step**2 / 2
        rest = _value(term, moved) - _value(term, x) - linear - square
        if (
            not abs(rest) < _TOLERANCE * max(square, 1.0)
            or linear**2 > 200 * square + 1e-6
        ):
            return False
    return True


def without_outside_costs(
    total: Total, x: Floats, errors: Floats, bounds: Floats
) -> Total:
    """The sum with a constraint of the same curvature, centred on ``x``, for each foreign term."""
    terms = []
    for term, at in total.terms:
        if isinstance(term, OutsideCost):
            units = np.outer(errors[at], errors[at])
            bends = np.nan_to_num(
                expansion(term, x[at], errors[at], bounds[:, at])[1] * units,
                posinf=0.0,
                neginf=0.0,
            )
            sizes, axes = np.linalg.eigh(bends)
            term = Gaussian(x[at], axes / sizes.clip(1e-6, 1e6) @ axes.T * units)
        terms.append(term)
    return total.with_terms(terms)
