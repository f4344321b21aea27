"""The linear algebra of a quasi-Newton descent within limits."""

import math

import numpy as np

from finitemc._typing import Bools, Floats, Ints
from finitemc.kernels.jit import inline, kernel


@inline
def _substitute(factor: Floats, row: int, j: int, rest: float) -> float:
    """One step of forward substitution, whose earlier results stand in ``row``."""
    for inner in range(j):
        rest -= factor[row, inner] * factor[j, inner]
    return rest / factor[j, j]


@inline
def _factorise(curvature: Floats, chosen: Ints, count: int, factor: Floats) -> bool:
    """Write Cholesky's factor for the first ``chosen`` parameters, if there is one."""
    for i in range(count):
        rest = curvature[chosen[i], chosen[i]]
        for j in range(i):
            factor[i, j] = _substitute(factor, i, j, curvature[chosen[i], chosen[j]])
            rest -= factor[i, j] ** 2
        if not rest > 0:
            return False
        factor[i, i] = math.sqrt(rest)
    return True


@kernel
def newton_step(
    x: Floats, slope: Floats, curvature: Floats, box: Floats, free: Bools, step: Floats
) -> float:
    """Write the step to the minimum of the quadratic model, and return the gain expected.

    Parameters at a limit that they press against stay there. The result is NaN if the
    curvature is not positive definite. ``box`` holds the lower and the upper limits.
    """
    moving, count = np.empty(len(x), np.int64), 0
    for i in range(len(x)):
        step[i] = 0.0
        held = (x[i] <= box[0, i] and slope[i] > 0) or (
            x[i] >= box[1, i] and slope[i] < 0
        )
        if free[i] and not held:
            moving[count] = i
            count += 1
    factor = np.empty((count + 1, count))
    if not _factorise(curvature, moving, count, factor):
        return math.nan
    for j in range(count):
        factor[count, j] = _substitute(factor, count, j, slope[moving[j]])
    gain = 0.0
    for i in range(count - 1, -1, -1):
        rest = -factor[count, i]
        gain += rest * rest / 2
        for j in range(i + 1, count):
            rest -= factor[j, i] * step[moving[j]]
        step[moving[i]] = rest / factor[i, i]
    return gain


@kernel
def advance(
    x: Floats, step: Floats, length: float, slope: Floats, box: Floats, out: Floats
) -> float:
    """Write x + length × step, cut at the limits. Returns the change to first order."""
    change = 0.0
    for i in range(len(x)):
        out[i] = min(max(x[i] + length * step[i], box[0, i]), box[1, i])
        if out[i] != x[i]:
            change += slope[i] * (out[i] - x[i])
    return change


@kernel
def learn(
    curvature: Floats, x: Floats, moved: Floats, slope: Floats, new: Floats, free: Bools
) -> None:
    """Update the curvature from a step: BFGS, with Powell's damping to keep it positive."""
    size = len(x)
    vectors = np.empty((2, size))
    expected, seen = vectors[0], vectors[1]
    along_expected = along_seen = 0.0
    for i in range(size):
        expected[i], seen[i] = 0.0, new[i] - slope[i] if free[i] else 0.0
        for j in range(size if free[i] else 0):
            expected[i] += curvature[i, j] * (moved[j] - x[j])
        along_expected += expected[i] * (moved[i] - x[i])
        along_seen += seen[i] * (moved[i] - x[i])
    if along_seen < 0.2 * along_expected:
        share = 0.8 * along_expected / (along_expected - along_seen)
        for i in range(size):
            seen[i] = share * seen[i] + (1 - share) * expected[i]
        along_seen = 0.2 * along_expected
    for i in range(size):
        for j in range(size):
            curvature[i, j] += (
                seen[i] * seen[j] / along_seen
                - expected[i] * expected[j] / along_expected
            )


@kernel
def probes(x: Floats, errors: Floats, box: Floats) -> Floats:
    """For each parameter, ``x`` with that one moved a little within its limits."""
    points = np.empty((len(x), len(x)))
    for i in range(len(x)):
        for j in range(len(x)):
            points[i, j] = x[j]
        step = min(1e-3 * errors[i], (box[1, i] - box[0, i]) / 2)
        points[i, i] += -step if x[i] + step > box[1, i] else step
    return points


@kernel
def differences(
    x: Floats, slope: Floats, points: Floats, slopes: Floats, free: Bools
) -> Floats:
    """The symmetric curvature, from the slopes at ``x`` and at its ``probes``."""
    curvature = np.zeros((len(x), len(x)))
    for i in range(len(x)):
        for j in range(len(x)):
            if free[i] and free[j]:
                half = (slopes[i, j] - slope[j]) / (2 * (points[i, i] - x[i]))
                curvature[i, j] += half
                curvature[j, i] += half
    return curvature


@kernel
def inverse_diagonal(curvature: Floats, free: Bools, out: Floats) -> bool:
    """Add the diagonal of the free part's inverse to ``out``, if it is positive definite."""
    chosen, count = np.empty(len(free), np.int64), 0
    for i in range(len(free)):
        chosen[count] = i
        count += free[i]
    factor = np.empty((count + 1, count))
    if not _factorise(curvature, chosen, count, factor):
        return False
    for i in range(count):
        for j in range(count):
            factor[count, j] = _substitute(factor, count, j, 1.0 if i == j else 0.0)
            out[chosen[i]] += factor[count, j] ** 2
    return True
