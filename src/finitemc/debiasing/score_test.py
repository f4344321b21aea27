"""The debiased test statistic: a score test of the unbiased estimating equation.

The equation's root takes the place of the likelihood's minimum, and the χ² of the test takes
the place of −2Δln L. So all inference runs on it unchanged.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from finitemc._jit import interrupts
from finitemc._typing import Bools, Floats, Ints
from finitemc.debiasing.equation import Equation, Terms
from finitemc.debiasing.kernel.records import JACOBIAN, NAIVE, VARIANCE
from finitemc.debiasing.projection import (
    MC_EFFECT,
    REMAINING,
    REPORT_SIZE,
    STATISTIC,
    TESTED,
    assess,
)
from finitemc.debiasing.tolerances import (
    BOUND_OVERSHOOT,
    ESTIMATE_TOLERANCE,
    RESOLVED_SIGMAS,
    SINGULAR_VALUE_CUTOFF,
    TEST_TOLERANCE,
    UNDEFINED_STEP_CUT,
)
from finitemc.engine.channel import Channel
from finitemc.engine.terms import Total
from finitemc.solver.minimizer import Minimizer
from finitemc.solver.outcome import CONVERGED, NOT_FINITE, STALLED
from finitemc.solver.result import Effort, FitOutcome, Minima
from finitemc.solver.statistic import PullFunction

_MOST_STEPS = 100


@dataclass(frozen=True, eq=False)
class ScoreTest:
    """The `TestStatistic` that tests the parameters marked in ``tested`` without MC bias."""

    tested: Bools

    is_local: ClassVar[bool] = True
    is_costly: ClassVar[bool] = True
    # The distribution of this statistic hardly depends on the true MC rates.
    toys_use_fitted_mc: ClassVar[bool] = False

    def minimizer(
        self, total: Total, bounds: Floats, errors: Floats, ncall: int | None
    ) -> Minimizer:
        """Make the solver of the equation."""
        return ScoreSolver(total, self.tested, bounds, errors)

    def parameters_to_differentiate(self, free: Bools, moving: Bools) -> Bools:
        """The score needs the derivatives by the tested parameters, even while they are fixed."""
        return free

    def likelihood_channels(self, total: Total) -> Sequence[tuple[Channel, Ints]]:
        """There are none, since the equation is the same for any likelihood."""
        return ()

    def pull_function(
        self, total: Total, bounds: Floats, errors: Floats
    ) -> PullFunction:
        """Use the pulls of the real data, since Asimov data would share the MC's noise."""
        return ScoreSolver(total, self.tested, bounds, errors).pull


class ScoreSolver(Minimizer):
    """It solves the equation for the free parameters, and reports the test's χ² as the cost.

    That χ² is zero when the tested parameters are free too, unless a bound is in the way.
    """

    name = "Score"

    def __init__(
        self, total: Total, tested: Bools, bounds: Floats, errors: Floats
    ) -> None:
        self._total = total
        self._tested = tested
        self._bounds = bounds
        self._errors = errors
        self.equation = self._equation_of(0)

    # Far from the root anything may overflow, and the fit then just fails.
    @np.errstate(all="ignore")
    def minimize(
        self, starts: Floats, free: Bools, frame: Floats, effort: Effort, per_toy: bool
    ) -> Minima:
        """Find the root from each start, one after another."""
        found = Minima.blank(starts.clip(*frame[:2]), effort)
        most_steps = min(effort.most_steps, _MOST_STEPS)
        for row in range(len(starts)):
            interrupts.check()
            own_free = free[row if len(free) > 1 else 0]
            equation = self._equation_of(row) if per_toy and row else self.equation
            estimating = effort.covariances or np.count_nonzero(own_free & self._tested)
            tolerance = ESTIMATE_TOLERANCE if estimating else TEST_TOLERANCE
            roles = np.array([own_free, self._tested])
            try:
                terms, report, calls = _solve(
                    equation, found.x[row], roles, frame, tolerance, most_steps
                )
            except (ValueError, ArithmeticError) as error:
                self.note_refusal(error)
                found.outcomes[row] = FitOutcome(NOT_FINITE, math.nan, math.nan, 0.0, 0)
                continue
            found.outcomes[row] = self._outcome(report, calls)
            if effort.covariances:
                found.covariances[row] = sandwich(terms, own_free)
        return found

    def pull(self, x: Floats, free: Bools) -> float:
        """Return the signed square root of the test's χ² at ``x``, ignoring all bounds."""
        statistic = self._unbounded_report(x, free)[STATISTIC]
        return math.copysign(abs(statistic) ** 0.5, statistic)

    def mc_effect(self, x: Floats, free: Bools) -> float:
        """Return by how many errors the MC's noise changes the test at ``x``."""
        return float(self._unbounded_report(x, free)[MC_EFFECT])

    def _equation_of(self, toy: int) -> Equation:
        return Equation(self._total.toy(toy), self._bounds, self._errors)

    def _outcome(self, report: Floats, calls: int) -> FitOutcome:
        """Express a report in −ln L, as a minimiser would."""
        statistic, remaining, _ = report.tolist()
        arrived = remaining < TEST_TOLERANCE and math.isfinite(statistic)
        status = CONVERGED if arrived else STALLED
        lowest = abs(statistic) / 2 - self._total.constant
        return FitOutcome(status, lowest, remaining / 2, 1.0, calls)

    @np.errstate(all="ignore")
    def _unbounded_report(self, x: Floats, free: Bools) -> Floats:
        terms = self.equation(x, self._tested)
        roles = np.array([free & ~self._tested, self._tested])
        unbounded = np.outer([-math.inf, math.inf], np.ones(len(x)))
        report = np.empty(REPORT_SIZE)
        assess(*terms, x, unbounded, roles, np.empty(len(x)), report)
        return report


def _solve(
    equation: Equation,
    x: Floats,
    roles: Bools,
    frame: Floats,
    tolerance: float,
    most_steps: int,
) -> tuple[Terms, Floats, int]:
    """Move ``x`` to the root by Newton steps, which are shortened if they overshoot.

    Returns the last terms and report, and the number of evaluations.
    """
    step = np.empty(len(x))
    report = np.empty(REPORT_SIZE)
    # The point x lies at origin + length × direction.
    origin = x.copy()
    direction = np.zeros(len(x))
    length = 1.0
    # This is the score along the direction, at the origin.
    forward = math.inf
    terms = equation(x, roles[TESTED], roles[0])
    for calls in range(1, most_steps + 1):
        assess(*terms, x, frame, roles, step, report)
        remaining = report[REMAINING]
        if remaining < tolerance:
            np.clip(x + step, frame[0], frame[1], out=x)
            break
        score = terms.vectors[0]
        backward = -float(direction @ score) if forward < math.inf else 0.0
        if backward > forward / 2 or not math.isfinite(remaining):
            # Past the root the score points back, so interpolate between the two scores.
            if backward > 0:
                length *= forward / (forward + backward)
            else:
                length *= UNDEFINED_STEP_CUT
            forward *= 2  # the next point is accepted more readily
        else:
            origin = x.copy()
            direction = _up_to_bound(x, step, frame)
            length = 1.0
            forward = abs(float(direction @ score))
        if calls < most_steps:
            np.clip(origin + length * direction, frame[0], frame[1], out=x)
            terms = equation(x, roles[TESTED], roles[0])
    return terms, report, calls


def _up_to_bound(x: Floats, step: Floats, frame: Floats) -> Floats:
    """Shorten a step to the first bound that it meets. Parameters already on one stay there."""
    to_bound = np.where(step > 0, frame[1], frame[0]) - x
    can_move = to_bound != 0
    allowed: Floats = step * can_move
    blocked = can_move & (np.abs(to_bound) < np.abs(step))
    if not np.count_nonzero(blocked):
        return allowed
    fraction: float = (to_bound[blocked] / step[blocked]).min()
    return allowed * fraction * (1 + BOUND_OVERSHOOT)


def _in_own_units(terms: Terms, free: Bools) -> tuple[Ints, Floats, Floats]:
    """Rescale the matrices so that the Jacobian for exact MC has a diagonal of ±1.

    Returns the indices of the free parameters that have an effect, their units, and the
    matrices over those parameters.
    """
    diagonal = terms.matrices[NAIVE].diagonal()
    used = np.flatnonzero(free & (diagonal != 0))
    units = np.abs(diagonal[used]) ** -0.5
    matrices = terms.matrices[:, used[:, np.newaxis], used]
    return used, units, matrices * np.outer(units, units)


def sandwich(terms: Terms, free: Bools) -> Floats:
    """Return the root's covariance J⁻¹ V J⁻ᵀ, from the equation's Jacobian J and variance V.

    A parameter's variance is infinite if noise has cancelled its part of the Jacobian.
    """
    used, units, scaled = _in_own_units(terms, free)
    try:
        inverse = np.linalg.inv(scaled[JACOBIAN])
    except np.linalg.LinAlgError:
        inverse = np.zeros(scaled.shape[1:])
    covariance = np.zeros(terms.matrices.shape[1:])
    covariance[used[:, np.newaxis], used] = (
        inverse @ scaled[VARIANCE] @ inverse.T * np.outer(units, units)
    )
    undetermined = free & ~(covariance.diagonal() > 0)
    undetermined[used[inverse.diagonal() <= 0]] = True
    covariance[undetermined, undetermined] = math.inf
    return covariance


def unresolved(terms: Terms, free: Bools) -> Bools:
    """Mark the parameters on which all apparent information may be the MC's noise."""
    used, _, scaled = _in_own_units(terms, free)
    if not np.isfinite(scaled).all():
        return free
    true = _profiled_information(scaled[JACOBIAN])
    apparent = _profiled_information(scaled[NAIVE])
    # The noise's part is a sum of squares over the bins, and scatters as such.
    scatter = (apparent - true) * math.sqrt(2 / max(len(terms.rows), 1))
    result = np.zeros(len(free), bool)
    result[used] = ~(true > RESOLVED_SIGMAS * scatter)
    return result


@np.errstate(all="ignore")
def _profiled_information(jacobian: Floats) -> Floats:
    """Return the information on each parameter while all others are free."""
    inverse = np.linalg.pinv(jacobian, SINGULAR_VALUE_CUTOFF)
    return np.asarray(1 / inverse.diagonal())
