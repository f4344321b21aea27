"""Quick refits from a known neighbourhood, for scans and toys.

Minuit spends tens of calls on learning a curvature that these already know. This descent
starts from it and takes a few. It never reports failure as a result: it gives up, and
Minuit takes over.
"""

import math

import numpy as np

from finitemc._typing import Bools, Floats
from finitemc.cost.hooks import NamedCost
from finitemc.kernels.descent import (
    advance,
    differences,
    inverse_diagonal,
    learn,
    newton_step,
    probes,
)

# In χ². It is 200 times below Minuit's default, in case the curvature is overestimated.
_DISTANCE = 1e-6
_STEPS = 60
_SHORTENINGS = 12


def descend(
    cost: NamedCost,
    errordef: float,
    x: Floats,
    curvature: Floats,
    box: Floats,
    free: Bools,
    most_calls: int | None = None,
) -> tuple[Floats, float] | None:
    """The minimum and its value, or ``None``. ``curvature`` is updated in place."""
    evaluate, differentiate = cost._evaluate, cost._differentiate
    value, slope, step = evaluate(x.tobytes()), differentiate(x), np.empty(len(x))
    if not math.isfinite(value):
        return None
    for _ in range(min(_STEPS, (most_calls or 2 * _STEPS) // 2)):
        gain = newton_step(x, slope, curvature, box, free, step)
        if gain < _DISTANCE * errordef:
            return x, value
        if not gain < math.inf:
            return None
        moved, length = np.empty(len(x)), 1.0
        for _ in range(_SHORTENINGS):
            change = advance(x, step, length, slope, box, moved)
            lower = evaluate(moved.tobytes())
            if change < 0 and lower <= value + 1e-4 * change:
                break
            length /= 3
        else:
            return None
        new_slope = differentiate(moved)
        learn(curvature, x, moved, slope, new_slope, free)
        x, value, slope = moved, lower, new_slope
    return None


def measure_curvature(
    cost: NamedCost, x: Floats, errors: Floats, box: Floats, free: Bools
) -> Floats:
    """Second derivatives by the free parameters, from differences of the gradient."""
    points = probes(x, errors, box)
    slope = cost._differentiate(x)
    slopes = [
        cost._differentiate(p) if f else slope
        for p, f in zip(points, free.tolist(), strict=True)
    ]
    return differences(x, slope, points, np.array(slopes), free)


def variances(curvature: Floats, free: Bools, errordef: float) -> Floats | None:
    """The covariance's diagonal, or ``None`` if the curvature is not positive definite."""
    result = np.zeros(len(free))
    return 2 * errordef * result if inverse_diagonal(curvature, free, result) else None
