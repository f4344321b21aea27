"""The linear algebra of an estimating equation: a step to its root, and a test without nuisances."""

import math

import numpy as np

from finitemc._jit.compilation import inline, kernel
from finitemc._typing import Bools, Floats
from finitemc.debiasing.kernel.records import NAIVE, SLOPE, VARIANCE

#: What ``assess`` reports: the test's χ², with the sign of the first tested parameter's pull;
#: the χ² between here and the root; and, in errors, how much the MC's noise changes the test.
STATISTIC, REMAINING, MC_EFFECT, REPORT_SIZE = range(4)

# Noise can cancel a slope. A step then takes this share of what the slope seems to be.
_LEAST_SLOPE = 0.05


@inline
def _eliminate(system: Floats, count: int, pivot: int, floor: float) -> None:
    """One step of Gauss's method on the first rows; the other columns come along."""
    system[pivot, pivot] = max(system[pivot, pivot], floor)
    for a in range(pivot + 1, count):
        factor = (
            system[a, pivot] / system[pivot, pivot] if system[pivot, pivot] > 0 else 0.0
        )
        for c in range(pivot, system.shape[1] if factor else 0):
            system[a, c] -= factor * system[pivot, c]


@inline
def _back_substitute(system: Floats, count: int, column: int) -> None:
    for a in range(count - 1, -1, -1):
        for c in range(a + 1, count):
            system[a, column] -= system[a, c] * system[c, column]
        system[a, column] = (
            system[a, column] / system[a, a] if system[a, a] > 0 else 0.0
        )


@inline
def _skewed(square: float, skewness: float) -> float:
    """The likelihood ratio of a Poisson count with the same score and skewness."""
    y = max(math.sqrt(square) * skewness, -1.0)
    if abs(y) < 1e-4:
        return square * (1 - y / 3)
    return square * 2 * ((1 + y) * math.log(max(1 + y, 1e-300)) - y) / (y * y)


@inline
def _test(
    vectors: Floats, matrices: Floats, rows: Floats, mixtures: Floats, report: Floats
) -> None:
    """The test of the mixtures of the equation in which the nuisances drop out."""
    count, size = mixtures.shape
    system, varied = np.zeros((count, count + 2)), np.zeros(size)
    for a in range(count):
        for p in range(size):
            system[a, count] += mixtures[a, p] * vectors[0, p]
            varied[p] = 0.0
            for q in range(size):
                varied[p] += matrices[VARIANCE, p, q] * mixtures[a, q]
        for c in range(count):
            for p in range(size):
                system[a, c] += mixtures[c, p] * varied[p]
    first_variance, pull = system[0, 0], system[0, count]
    for a in range(count):
        _eliminate(system, count, a, 0.0)
    square = 0.0
    for a in range(count):
        square += system[a, count] ** 2 / system[a, a] if system[a, a] > 0 else 0.0
    _back_substitute(system, count, count)
    # The one mixture of unit variance that has the whole χ².
    bias = from_mc = third = 0.0
    for p in range(size):
        varied[p] = 0.0
        for a in range(count):
            varied[p] += mixtures[a, p] * system[a, count] / math.sqrt(square)
        if not square > 0:
            varied[p] = (
                mixtures[0, p] / math.sqrt(first_variance)
                if first_variance > 0
                else 0.0
            )
        bias += varied[p] * (vectors[0, p] - vectors[1, p])
    for row in range(len(rows)):
        share = 0.0
        for p in range(size):
            share += varied[p] * rows[row, p]
        from_mc += rows[row, size + 1] * share * share
        third += rows[row, size] * share**3
    report[STATISTIC] = math.copysign(_skewed(square, third), pull)
    report[MC_EFFECT] = max(abs(bias), from_mc / 2)


@kernel
def assess(
    vectors: Floats,
    matrices: Floats,
    rows: Floats,
    x: Floats,
    frame: Floats,
    roles: Bools,
    step: Floats,
    report: Floats,
) -> None:
    """Write a Newton step towards the root, and fill in the report.

    The rows of ``roles`` mark the parameters to solve for, and those to test. One that presses
    against a limit stays there, and is tested too, as a likelihood ratio would count it.
    """
    size = len(x)
    order, ends = np.empty(size, np.int64), np.zeros(4, np.int64)
    for group in range(
        4
    ):  # nuisances, moving tested ones, held tested ones, pressed nuisances
        ends[group] = ends[group - 1] if group else 0
        for p in range(size):
            pull, solved, tested = vectors[0, p], roles[0, p], roles[1, p]
            pressed = (x[p] <= frame[0, p] and pull < 0) or (
                x[p] >= frame[1, p] and pull > 0
            )
            moves = solved and not pressed
            wanted = (
                moves and not tested,
                moves and tested,
                tested and not moves,
                solved and not (moves or tested),
            )
            step[p] = 0.0
            if wanted[group] and matrices[NAIVE, p, p] != 0:
                order[ends[group]] = p
                ends[group] += 1
    nuisances, moving, count = ends[0], ends[1], ends[3]
    # Beside the slope stand the equation, and a record of how its rows were mixed.
    system, naive = np.zeros((count, count + 1 + size)), np.empty((count, count))
    for a in range(count):
        for c in range(count):
            system[a, c] = matrices[SLOPE, order[a], order[c]]
            naive[a, c] = matrices[NAIVE, order[a], order[c]]
        system[a, count], system[a, count + 1 + order[a]] = vectors[0, order[a]], 1.0
    report[STATISTIC] = report[MC_EFFECT] = report[REMAINING] = 0.0
    for a in range(moving + 1):
        if a == nuisances and count > nuisances:
            _test(vectors, matrices, rows, system[nuisances:, count + 1 :], report)
        if a < moving:
            own = abs(matrices[NAIVE, order[a], order[a]])
            _eliminate(naive, count, a, 1e-12 * own)
            _eliminate(system, count, a, _LEAST_SLOPE * naive[a, a])
            report[REMAINING] += system[a, count] ** 2 / naive[a, a]
    _back_substitute(system, moving, count)
    for a in range(moving):
        step[order[a]] = system[a, count]
