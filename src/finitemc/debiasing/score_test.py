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
from finitemc._math import lapack
from finitemc._typing import Bools, Floats, Ints
from finitemc.debiasing.conway import FarField
from finitemc.debiasing.precision import sandwich
from finitemc.debiasing.projection import REMAINING, STATISTIC
from finitemc.debiasing.root import RootFinder
from finitemc.debiasing.tolerances import (
    DECISIVE_CHI2,
    ESTIMATE_TOLERANCE,
    TEST_TOLERANCE,
)
from finitemc.engine.channel import Channel
from finitemc.engine.terms import Total
from finitemc.solver.minimizer import Minimizer
from finitemc.solver.outcome import CONVERGED, NOT_FINITE, STALLED
from finitemc.solver.result import Effort, FitOutcome, Minima

_MOST_STEPS = 100


@dataclass(frozen=True, eq=False)
class ScoreTest:
    """The `TestStatistic` that tests the parameters marked in ``tested`` without MC bias."""

    tested: Bools
    #: Whether the data are the MC's own prediction. They then share its noise, and there is no
    #: bias to remove.
    naive: bool = False
    #: A floor under the statistic. It belongs to the real data, and toys go without.
    far: FarField | None = None

    is_local: ClassVar[bool] = True
    is_costly: ClassVar[bool] = True
    # The distribution of this statistic hardly depends on the true MC rates.
    toys_use_fitted_mc: ClassVar[bool] = False

    def minimizer(
        self, total: Total, bounds: Floats, errors: Floats, ncall: int | None
    ) -> Minimizer:
        """Make the solver of the equation."""
        return ScoreSolver(total, self, bounds, errors)

    def parameters_to_differentiate(self, free: Bools, moving: Bools) -> Bools:
        """The score needs the derivatives by the tested parameters, even while they are fixed."""
        return free

    def likelihood_channels(self, total: Total) -> Sequence[tuple[Channel, Ints]]:
        """There are none, since the equation is the same for any likelihood."""
        return ()


class ScoreSolver(Minimizer):
    """It solves the equation for the free parameters, and reports the test's χ² as the cost.

    That χ² is zero when the tested parameters are free too, unless a bound is in the way.
    """

    name = "Score"

    def __init__(
        self, total: Total, test: ScoreTest, bounds: Floats, errors: Floats
    ) -> None:
        self._total = total
        self._test = test
        self._tested = test.tested
        self._bounds = bounds
        self._errors = errors
        self.finder = self._finder_of(0)

    # Far from the root anything may overflow, and the fit then just fails.
    @np.errstate(all="ignore")
    @lapack.on_one_thread
    def minimize(
        self, starts: Floats, free: Bools, frame: Floats, effort: Effort, per_toy: bool
    ) -> Minima:
        """Find the root from each start, one after another."""
        found = Minima.blank(starts.clip(*frame[:2]), effort)
        most_steps = min(effort.most_steps, _MOST_STEPS)
        for row, x in enumerate(found.x):
            interrupts.check()
            own_free = free[row if len(free) > 1 else 0]
            finder = self._finder_of(row) if per_toy and row else self.finder
            estimating = effort.covariances or np.count_nonzero(own_free & self._tested)
            tolerance = ESTIMATE_TOLERANCE if estimating else TEST_TOLERANCE
            roles = np.array([own_free, self._tested])
            try:
                terms, report, calls = finder.solve(
                    x, roles, frame, tolerance, most_steps
                )
                found.outcomes[row] = self._outcome(report, calls, x, own_free)
            except (ValueError, ArithmeticError) as error:
                self.note_refusal(error)
                found.outcomes[row] = FitOutcome(NOT_FINITE, math.nan, math.nan, 0.0, 0)
                continue
            if effort.covariances:
                found.covariances[row] = sandwich(terms, own_free, finder.least_share)
        return found

    def _finder_of(self, toy: int) -> RootFinder:
        total = self._total.toy(toy)
        return RootFinder(total, self._bounds, self._errors, self._test.naive)

    def _outcome(
        self, report: Floats, calls: int, x: Floats, free: Bools
    ) -> FitOutcome:
        """Express a report in −ln L, as a minimiser would."""
        chi2, remaining = abs(float(report[STATISTIC])), float(report[REMAINING])
        arrived = remaining < TEST_TOLERANCE and math.isfinite(chi2)
        far = self._test.far
        if far and far.total is self._total and (self._tested & ~free).any():
            if not arrived:
                x[free] = far.root[free]
            floor = far.chi2(x, free, chi2 if arrived else DECISIVE_CHI2)
            if arrived:
                chi2 = max(chi2, floor)
            elif floor > DECISIVE_CHI2:
                chi2, arrived = floor, True
        status = CONVERGED if arrived else STALLED
        lowest = chi2 / 2 - self._total.constant
        return FitOutcome(status, lowest, remaining / 2, 1.0, calls)
