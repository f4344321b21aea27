"""The distribution of a test statistic, from toys."""

import math
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from finitemc._messages import collecting, warn
from finitemc._typing import Floats
from finitemc.inference.coverage.ensemble import (
    Ensemble,
)
from finitemc.inference.coverage.running import Job, batch_size, run_toys
from finitemc.inference.estimates import Estimate, checked_level, fraction
from finitemc.inference.seeds import entropy
from finitemc.inference.tolerances import LEAST_TIES, RANK_ROUNDING, TIE
from finitemc.solver.exploring.survey import survey
from finitemc.solver.problem import Problem
from finitemc.solver.result import REFIT, Effort, Minima, Minimum
from finitemc.solver.tolerances import NEGLIGIBLE_GAIN

#: Each toy is fitted from at most this many further minima.
_MOST_RIVALS = 8
#: If a threshold lacks toys, the message advises enough to put this many beyond it.
_ADVISED_TAIL_TOYS = 10

#: Given a batch of toys and a start for each, it returns their test statistics. The statistic
#: of a toy whose fit fails is NaN.
Statistic = Callable[[Problem, Floats], Floats]


@dataclass
class PointTest:
    """The rise of a problem's statistic, such as −2Δln L, from the best fit to a point.

    With ``side`` +1 the rise counts only if the best fit is above the point, and with −1 only
    if it is below. With 0 the test is two-sided.
    """

    point: Mapping[int, float]
    side: int = 0
    #: Further starts for the best fit: other minima that the toys may have too.
    rivals: Sequence[Floats] = ()

    def with_rivals(self, typical: Problem, start: Floats) -> Self:
        """Return the test for toys like ``typical``, with a start at each of its minima."""
        only_scales = all(map(typical.total.is_plain_scale, self.point))
        if typical.statistic.is_local or only_scales:
            return self
        with collecting():
            nearest = typical.minimize(start)
            found = survey(typical, nearest, list(self.point))
        if found.best is nearest and not found.rivals:
            return replace(self, rivals=[])
        minima = [found.best, *found.rivals][:_MOST_RIVALS]
        return replace(self, rivals=[each.x for each in minima])

    def __call__(self, problem: Problem, starts: Floats) -> Floats:
        return self.fit(problem, starts, REFIT)[0]

    def fit(
        self, problem: Problem, starts: Floats, effort: Effort
    ) -> tuple[Floats, Minima]:
        """Return each toy's statistic, and its best fit, which is made with this effort."""
        conditional_starts, others = problem.fixing(starts, self.point)
        conditional = problem.minimize_each(conditional_starts, others, per_toy=True)
        best = problem.minimize_each(conditional.x, problem.free, effort, per_toy=True)
        for rival in self.rivals:
            rival_starts = np.tile(rival, (len(starts), 1))
            found = problem.minimize_each(
                rival_starts, problem.free, effort, per_toy=True
            )
            _keep_lower(best, found)
        return self._one_sided(conditional.values - best.values, best.x), best

    def between(self, conditional: Minimum, best: Minimum) -> float:
        """Return the statistic from a fit at the point and a best fit that are already known."""
        return float(self._one_sided(conditional.value - best.value, best.x))

    def _one_sided(self, rise: Floats | float, best: Floats) -> Floats:
        """Set the rise to zero where the best fit lies on the side that does not count."""
        for i, value in self.point.items():
            counts = self.side * (best[..., i] - value) >= 0
            rise = np.asarray(rise * counts)  # a product keeps the NaN of a failed fit
        return np.maximum(rise, 0.0)


def _keep_lower(best: Minima, found: Minima) -> None:
    """Overwrite each toy's fit in ``best`` with that in ``found``, if that one is lower."""
    replaced = found.valid & ~(best.values < found.values + NEGLIGIBLE_GAIN)
    best.x[replaced] = found.x[replaced]
    best.outcomes[replaced] = found.outcomes[replaced]
    if len(best.covariances):
        best.covariances[replaced] = found.covariances[replaced]


class Distribution:
    """A statistic's values in toys. Failed toys count as extreme, which is conservative."""

    def __init__(self, values: Floats) -> None:
        self.failed = int(np.isnan(values).sum())
        self.values = np.sort(np.where(np.isnan(values), math.inf, values))

    def count_from(self, observed: float) -> int:
        """Count the toys whose statistic is at least the observed one."""
        return len(self.values) - int(np.searchsorted(self.values, observed - TIE))

    def pvalue(self, observed: float) -> Estimate:
        """Return the p-value. The observation counts as a toy, so the result is never 0."""
        return fraction(self.count_from(observed) + 1, len(self.values) + 1)

    def threshold(self, cl: float) -> float:
        """Return the largest statistic whose p-value is above 1 − cl."""
        rank = math.ceil(checked_level(cl) * (len(self.values) + 1) - RANK_ROUNDING)
        if rank > len(self.values):
            raise ValueError(
                f"{len(self.values)} toys are too few for a level of {cl:.4g}. Use at "
                f"least {math.ceil(_ADVISED_TAIL_TOYS / (1 - cl))}."
            )
        return float(self.values[rank - 1]) + TIE

    def has_ties(self, observed: float) -> bool:
        """Whether several toys have exactly this statistic, as happens with small counts."""
        ties = np.count_nonzero(abs(self.values - observed) < TIE)
        return bool(observed > TIE and ties >= LEAST_TIES)


class Calibration:
    """The settings of the toys that give test statistics their distributions."""

    def __init__(
        self, problem: Problem, toys: int, seed: int | None, resample_mc: bool = True
    ) -> None:
        self.toys = toys
        self._problem = problem
        self._seed = entropy(seed)
        self._resample_mc = resample_mc

    def distribution(
        self, truth: Floats, statistic: Statistic, executor: Executor | None = None
    ) -> Distribution:
        """Return the distribution of one statistic in toys drawn at ``truth``."""
        return self.run([(truth, statistic)], executor)[0]

    def run(
        self,
        cases: Sequence[tuple[Floats, Statistic]],
        executor: Executor | None = None,
    ) -> list[Distribution]:
        """Return a distribution for each case, which is a pair of true parameters and statistic."""
        task = _ToyStatistics(self._problem, cases, self._seed, self._resample_mc)
        size = batch_size(self._problem.total)
        batches = run_toys(task, self.toys, size, executor, len(cases))
        distributions = [Distribution(np.concatenate(each)) for each in batches]
        if failed := sum(each.failed for each in distributions):
            count = sum(len(each.values) for each in distributions)
            warn(
                f"The fits of {failed:,} of {count:,} toys failed. They "
                "count as extreme, which can only raise p-values and widen regions."
            )
        return distributions


class _ToyStatistics:
    """A task for an executor, which draws a batch of toys and computes their statistics."""

    def __init__(
        self,
        problem: Problem,
        cases: Sequence[tuple[Floats, Statistic]],
        seed: int,
        resample_mc: bool,
    ) -> None:
        self._problem = problem
        self._cases = cases
        self._seed = seed
        self._resample_mc = resample_mc
        self._prepared: dict[int, tuple[Ensemble, Statistic]] = {}

    def __call__(self, job: Job) -> Floats:
        truth, statistic = self._cases[job.case]
        if job.case not in self._prepared:
            self._prepared[job.case] = self._prepare(truth, statistic)
        ensemble, statistic = self._prepared[job.case]
        batch = ensemble.draw(self._seed, job.number, job.toys)
        starts = np.tile(truth, (job.toys, 1))
        values = statistic(self._problem.but(total=batch.total), starts)
        return np.where(batch.refused, math.nan, values)

    def _prepare(
        self, truth: Floats, statistic: Statistic
    ) -> tuple[Ensemble, Statistic]:
        """Do the work that all batches of one case share."""
        problem = self._problem
        tested = statistic.point if isinstance(statistic, PointTest) else {}
        for_power = any(truth[i] != value for i, value in tested.items())
        fitted_mc = problem.statistic.toys_use_fitted_mc(for_power)
        ensemble = Ensemble(
            problem.total, truth, mc=self._resample_mc, fitted_mc=fitted_mc
        )
        if isinstance(statistic, PointTest):
            statistic = statistic.with_rivals(problem.but(total=ensemble.asimov), truth)
        return ensemble, statistic
