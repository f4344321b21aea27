"""The debiased test statistic: a score test of the unbiased estimating equation.

The equation's root takes the place of the likelihood's minimum, and the χ² of the test takes
the place of −2Δln L. So all inference runs on it unchanged.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from finitemc._typing import Bools, Floats, Ints
from finitemc.debiasing.conway import FarField
from finitemc.debiasing.equation import Terms
from finitemc.debiasing.kernel.records import JACOBIAN, NAIVE, VARIANCE
from finitemc.debiasing.projection import MC_EFFECT
from finitemc.debiasing.root import RootFinder
from finitemc.debiasing.tolerances import (
    DECISIVE_CHI2,
    ESTIMATE_TOLERANCE,
    RESOLVED_SIGMAS,
    SINGULAR_VALUE_CUTOFF,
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
    def minimize(
        self, starts: Floats, free: Bools, frame: Floats, effort: Effort, per_toy: bool
    ) -> Minima:
        """Find the root from each start, one after another."""
        found = Minima.blank(starts.clip(*frame[:2]), effort)
        most_steps = min(effort.most_steps, _MOST_STEPS)
        for row, x in enumerate(found.x):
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
            except (ValueError, ArithmeticError):
                found.outcomes[row] = FitOutcome(NOT_FINITE, math.nan, math.nan, 0.0, 0)
                continue
            if effort.covariances:
                found.covariances[row] = sandwich(terms, own_free, finder.least_share)
        return found

    @np.errstate(all="ignore")
    def mc_effect(self, x: Floats, free: Bools) -> float:
        """Return by how many errors the MC's noise changes the test at ``x``, ignoring bounds."""
        terms = self.finder.terms(x, self._tested)
        roles = np.array([free & ~self._tested, self._tested])
        unbounded = np.outer([-math.inf, math.inf], np.ones(len(x)))
        return float(self.finder.assessed(terms, x, unbounded, roles)[1][MC_EFFECT])

    def _finder_of(self, toy: int) -> RootFinder:
        total = self._total.toy(toy)
        return RootFinder(total, self._bounds, self._errors, self._test.naive)

    def _outcome(
        self, report: Floats, calls: int, x: Floats, free: Bools
    ) -> FitOutcome:
        """Express a report in −ln L, as a minimiser would."""
        statistic, remaining, _ = report.tolist()
        chi2 = abs(statistic)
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


@np.errstate(all="ignore")
def sandwich(terms: Terms, free: Bools, least_share: float) -> Floats:
    """Return the root's covariance J⁻¹ V J⁻ᵀ, from the equation's Jacobian J and variance V.

    A parameter's variance is infinite if noise has cancelled its part of the Jacobian.
    ``least_share`` is as for `assess`.
    """
    used, units, scaled = _in_own_units(terms, free)
    try:
        inverse = np.linalg.inv(scaled[JACOBIAN])
    except np.linalg.LinAlgError:
        inverse = np.zeros(scaled.shape[1:])
    whole = inverse @ scaled[VARIANCE] @ inverse.T
    first_order = inverse @ scaled[NAIVE] @ inverse.T
    shares = whole.diagonal() / np.abs(first_order.diagonal())
    if (share := shares.min(initial=1.0)) < least_share:
        trusted = np.interp(share, [0, least_share], [1, least_share])
        weight = (trusted - share) / (1 - share)
        whole += weight * ((first_order + first_order.T) / 2 - whole)
    covariance = np.zeros(terms.matrices.shape[1:])
    covariance[used[:, np.newaxis], used] = whole * np.outer(units, units)
    undetermined = free & ~(covariance.diagonal() > 0)
    undetermined[used[inverse.diagonal() <= 0]] = True
    covariance[undetermined, undetermined] = math.inf
    return covariance


@np.errstate(all="ignore")
def apparent_variances(terms: Terms, free: Bools) -> Floats:
    """Return the variances that a likelihood gives, which takes the MC's noise for information."""
    used, units, scaled = _in_own_units(terms, free)
    variances = np.zeros(len(free))
    variances[used] = units**2 / _profiled_information(scaled[NAIVE])
    return variances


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
