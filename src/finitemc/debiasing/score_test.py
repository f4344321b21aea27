"""Roots and tests of the unbiased equation, in the place of minima and likelihood ratios."""

import math

import numpy as np

from finitemc._typing import Bools, Floats, Ints
from finitemc.debiasing.equation import Equation, Terms
from finitemc.debiasing.kernel.records import NAIVE, SLOPE, VARIANCE
from finitemc.debiasing.projection import (
    MC_EFFECT,
    REMAINING,
    REPORT_SIZE,
    STATISTIC,
    assess,
)
from finitemc.engine.terms import Total
from finitemc.solver.newton.state import CONVERGED, STALLED, UNDEFINED
from finitemc.solver.result import Effort, Minima

# In χ². A test hardly depends on its nuisances, so it needs them less exactly than an estimate.
_FOR_TESTS, _FOR_ESTIMATES = 1e-4, 1e-8
_MOST_STEPS = 100
# By so much a slope must exceed what noise alone would give.
_SIGMAS = 2.0


class Debiased:
    """An ``Engine``. Its value is half the χ² with which the equation rejects ``tested``.

    That is zero at the root, unless a limit is in the way.
    """

    def __init__(
        self, total: Total, tested: Bools, bounds: Floats, errors: Floats
    ) -> None:
        self._total, self._tested, self._setting = total, tested, (bounds, errors)
        self.equation = Equation(total.toy(0), bounds, errors)

    # Far from the root anything may overflow, and then just fails.
    @np.errstate(all="ignore")
    def __call__(
        self, starts: Floats, free: Bools, frame: Floats, effort: Effort, varied: bool
    ) -> Minima:
        found = Minima.blank(starts.clip(*frame[:2]), effort)
        for job in range(len(starts)):
            own, equation = free[job if len(free) > 1 else 0], self.equation
            if varied and job:
                equation = Equation(self._total.toy(job), *self._setting)
            estimating = effort.covariances or np.count_nonzero(own & self._tested)
            tolerance = _FOR_ESTIMATES if estimating else _FOR_TESTS
            roles, steps = (
                np.array([own, self._tested]),
                min(effort.most_steps, _MOST_STEPS),
            )
            try:
                terms, report, calls = _solve(
                    equation, found.x[job], roles, frame, tolerance, steps
                )
            except (ValueError, ArithmeticError):
                found.outcomes[job] = UNDEFINED, math.nan, math.nan, 0.0, 0
                continue
            statistic, remaining, _ = report.tolist()
            arrived = remaining < max(tolerance, _FOR_TESTS) and math.isfinite(
                statistic
            )
            value = abs(statistic) / 2 - self._total.constant
            found.outcomes[job] = (
                CONVERGED if arrived else STALLED,
                value,
                remaining / 2,
                1.0,
                calls,
            )
            if effort.covariances:
                found.covariances[job] = sandwich(terms, own)
        return found

    @np.errstate(all="ignore")
    def look(self, x: Floats, free: Bools) -> tuple[float, float]:
        """At ``x``, ignoring limits: the signed root of the χ², and how much the MC's noise matters."""
        terms, report = self.equation(x, self._tested), np.empty(REPORT_SIZE)
        roles = np.array([free & ~self._tested, self._tested])
        unlimited = np.outer([-math.inf, math.inf], np.ones(len(x)))
        assess(*terms, x, unlimited, roles, np.empty(len(x)), report)
        statistic = report[STATISTIC]
        return math.copysign(abs(statistic) ** 0.5, statistic), report[MC_EFFECT]


def _solve(
    equation: Equation,
    x: Floats,
    roles: Bools,
    frame: Floats,
    tolerance: float,
    most_steps: int,
) -> tuple[Terms, Floats, int]:
    """Move ``x`` to the root. Returns the last terms and report, and the number of calls."""
    step, report = np.empty(len(x)), np.empty(REPORT_SIZE)
    origin, way, before, length = x.copy(), np.zeros(len(x)), math.inf, 1.0
    terms = equation(x, roles[1])
    for calls in range(1, most_steps + 1):
        assess(*terms, x, frame, roles, step, report)
        if (remaining := report[REMAINING]) < tolerance:
            np.clip(x + step, frame[0], frame[1], out=x)
            break
        # Past the root, the equation pulls back. Between the two pulls, interpolate.
        back = -float(way @ terms.vectors[0]) if before < math.inf else 0.0
        if back > before / 2 or not math.isfinite(remaining):
            length *= before / (before + back) if back > 0 else 0.25
            before *= 2
        else:
            origin, way, length = x.copy(), _within_limits(x, step, frame), 1.0
            before = abs(float(way @ terms.vectors[0]))
        if calls < most_steps:
            np.clip(origin + length * way, frame[0], frame[1], out=x)
            terms = equation(x, roles[1])
    return terms, report, calls


def _within_limits(x: Floats, step: Floats, frame: Floats) -> Floats:
    """The step up to the first limit that it meets, and a hair beyond so as to land on it."""
    room = np.where(step > 0, frame[1], frame[0]) - x
    blocked = (np.abs(room) < np.abs(step)) & (room != 0)
    if not np.count_nonzero(blocked):
        return np.asarray(step * (room != 0))
    return np.asarray(
        step * (room != 0) * (room[blocked] / step[blocked]).min() * (1 + 1e-12)
    )


def _in_own_units(terms: Terms, free: Bools) -> tuple[Ints, Floats, Floats]:
    """The free parameters that have a slope, units that make it 1, and the matrices in those."""
    slopes = terms.matrices[NAIVE].diagonal()
    used = np.flatnonzero(free & (slopes != 0))
    units = np.abs(slopes[used]) ** -0.5
    return (
        used,
        units,
        terms.matrices[:, used[:, np.newaxis], used] * np.outer(units, units),
    )


def sandwich(terms: Terms, free: Bools) -> Floats:
    """The root's covariance, J⁻¹ V J⁻ᵀ. It is infinite where noise has cancelled the slope."""
    used, units, scaled = _in_own_units(terms, free)
    result = np.zeros(terms.matrices.shape[1:])
    try:
        inverse = np.linalg.inv(scaled[SLOPE])
    except np.linalg.LinAlgError:
        inverse = np.zeros(scaled.shape[1:])
    result[used[:, np.newaxis], used] = (
        inverse @ scaled[VARIANCE] @ inverse.T * np.outer(units, units)
    )
    lost = (
        np.flatnonzero(free & ~(result.diagonal() > 0)).tolist()
        + used[inverse.diagonal() <= 0].tolist()
    )
    result[lost, lost] = math.inf
    return result


def unresolved(terms: Terms, free: Bools) -> Bools:
    """The parameters for which what the samples seem to say may all be their noise."""
    used, _, scaled = _in_own_units(terms, free)
    result = np.zeros(len(free), bool)
    if not np.isfinite(scaled).all():
        return free
    with np.errstate(all="ignore"):
        true, seeming = (
            1 / np.linalg.pinv(scaled[i], 1e-14).diagonal() for i in (SLOPE, NAIVE)
        )
    # The noise's part is a sum of squares over the bins, and scatters as such.
    scatter = (seeming - true) * math.sqrt(2 / max(len(terms.rows), 1))
    result[used] = ~(true > _SIGMAS * scatter)
    return result
