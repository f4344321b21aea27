"""The distribution of a test statistic, from toys."""

import math
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from finitemc._messages import collecting, one_warning_per_kind, warn
from finitemc._typing import Floats
from finitemc.inference.coverage.ensemble import Ensemble
from finitemc.inference.coverage.reweighting import WeightedToys
from finitemc.inference.coverage.running import Job, batch_size, run_toys
from finitemc.inference.coverage.variates import Sampling
from finitemc.inference.estimates import Estimate, checked_level, fraction
from finitemc.inference.seeds import entropy, streams
from finitemc.inference.tolerances import (
    LEAST_TIES,
    RANK_ROUNDING,
    RELIABLE_TAIL_TOYS,
    TIE,
)
from finitemc.solver.exploring.survey import survey
from finitemc.solver.file_bounds import warn_of_file_bounds_in_toys
from finitemc.solver.problem import Problem
from finitemc.solver.result import REFIT, Effort, Minima, Minimum
from finitemc.solver.tolerances import NEGLIGIBLE_GAIN

#: Each toy is fitted from at most this many further minima.
_MOST_RIVALS = 8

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


def advice_on_toys(toys: int, in_tail: float) -> str:
    """Say how many toys would fill a tail well, if so many of ``toys`` lie in it now."""
    needed = float(f"{2 * RELIABLE_TAIL_TOYS * toys / max(in_tail, 1.0):.1g}")
    return f"Use about {needed:,.0f} toys."


class Distribution:
    """A statistic's values in toys. Failed toys count as extreme, which is conservative."""

    def __init__(self, values: Floats) -> None:
        self.failed = int(np.isnan(values).sum())
        self.values = np.sort(np.where(np.isnan(values), math.inf, values))

    def count_from(self, observed: float) -> int:
        """Count the toys whose statistic is at least the observed one."""
        return len(self.values) - int(np.searchsorted(self.values, observed - TIE))

    def pvalue(self, observed: float) -> Estimate:
        """Return the p-value, and warn if few toys decide it.

        The observation counts as a toy, so the result is never 0.
        """
        toys = len(self.values)
        extreme = self.count_from(observed)
        if not extreme:
            warn(
                f"None of {toys:,} toys is as extreme as the data, so the p-value is an upper "
                "bound, and a significance is a lower bound. Use more toys."
            )
        elif extreme < min(RELIABLE_TAIL_TOYS, toys):
            warn(
                f"The p-value rests on only {extreme} of {toys:,} toys, so it and its error are "
                f"rough. {advice_on_toys(toys, extreme)}"
            )
        return fraction(extreme + 1, toys + 1)

    def threshold(self, cl: float) -> float:
        """Return the largest statistic whose p-value is above 1 − cl."""
        rank = math.ceil(checked_level(cl) * (len(self.values) + 1) - RANK_ROUNDING)
        if rank > len(self.values):
            raise ValueError(
                f"{len(self.values)} toys are too few for a level of {cl:.4g}. Use at "
                f"least {math.ceil(RELIABLE_TAIL_TOYS / (1 - cl))}."
            )
        return float(self.values[rank - 1]) + TIE

    def has_ties(self, observed: float) -> bool:
        """Whether several toys have exactly this statistic, as happens with small counts."""
        ties = np.count_nonzero(abs(self.values - observed) < TIE)
        return bool(observed > TIE and ties >= LEAST_TIES)


class Case(NamedTuple):
    """The toys of one test."""

    ensemble: Ensemble
    statistic: Statistic
    #: For importance sampling, the distributions that the toys come from in turn.
    mixture: Sequence[Sampling] = ()
    #: Cases with the same key get the same random numbers.
    key: tuple[int, ...] = ()


class Calibration:
    """The settings of the toys that give test statistics their distributions."""

    def __init__(
        self, problem: Problem, toys: int, seed: int | None, resample_mc: bool = True
    ) -> None:
        self.toys = toys
        self.seed = entropy(seed)
        self.problem = problem
        self._resample_mc = resample_mc
        self._truth = problem.total.as_truth_of_toys() if resample_mc else problem.total

    def ensemble(self, truth: Floats, fitted_mc: bool | None = None) -> Ensemble:
        """Return the experiments at ``truth``. By default, the statistic chooses their MC rates."""
        if fitted_mc is None:
            fitted_mc = self.problem.statistic.toys_use_fitted_mc
        return Ensemble(self._truth, truth, mc=self._resample_mc, fitted_mc=fitted_mc)

    def distribution(
        self, truth: Floats, statistic: Statistic, executor: Executor | None = None
    ) -> Distribution:
        """Return the distribution of one statistic in toys drawn at ``truth``."""
        return self.distributions([(truth, statistic)], executor)[0]

    def distributions(
        self,
        tests: Sequence[tuple[Floats, Statistic]],
        executor: Executor | None = None,
    ) -> list[Distribution]:
        """Return a distribution for each pair of true parameters and statistic."""
        cases = [Case(self.ensemble(truth), statistic) for truth, statistic in tests]
        results = self.run(cases, self.toys, executor)
        return [Distribution(each.statistics) for each in results]

    def run(
        self, cases: Sequence[Case], toys: int, executor: Executor | None = None
    ) -> list[WeightedToys]:
        """Draw and fit so many toys for each case."""
        with one_warning_per_kind():
            for ensemble, test, _, _ in cases:
                if isinstance(test, PointTest) and not test.side:
                    warn_of_file_bounds_in_toys(
                        self.problem, ensemble.truth, test.point
                    )
        size = batch_size(self.problem.total)
        task = _ToyStatistics(self.problem, cases, self.seed, size)
        batches = run_toys(task, toys, size, executor, len(cases))
        results = [WeightedToys.joined(each) for each in batches]
        if failed := sum(np.isnan(each.statistics).sum() for each in results):
            count = sum(len(each.statistics) for each in results)
            warn(
                f"The fits of {failed:,} of {count:,} toys failed. They "
                "count as extreme, which can only raise p-values and widen regions."
            )
        return results


class _ToyStatistics:
    """A task for an executor, which draws a batch of toys and computes their statistics."""

    def __init__(
        self, problem: Problem, cases: Sequence[Case], seed: int, batch_size: int
    ) -> None:
        self._problem = problem
        self._cases = cases
        self._seed = seed
        self._batch_size = batch_size
        self._statistics: dict[int, Statistic] = {}

    def __call__(self, job: Job) -> WeightedToys:
        ensemble, _, mixture, key = self._cases[job.case]
        random = streams(self._seed, *key, job.number)
        if mixture:
            first = job.number * self._batch_size
            origins = (first + np.arange(job.toys)) % len(mixture)
            drawn = Sampling.mixed(mixture, origins).draw(random, job.toys)
            logs = np.array([mixture[0].log_ratio(each, drawn) for each in mixture])
        else:
            origins = np.zeros(job.toys, np.int64)
            drawn = ensemble.sampling.draw(random, job.toys)
            logs = np.zeros((1, job.toys))
        batch = ensemble.batch_of(drawn, job.toys)
        starts = np.tile(ensemble.truth, (job.toys, 1))
        statistic = self._statistic(job.case)
        values = statistic(self._problem.but(total=batch.total), starts)
        return WeightedToys(np.where(batch.refused, math.nan, values), origins, logs)

    def _statistic(self, case: int) -> Statistic:
        """Return a case's statistic, with the starts that all its batches share."""
        if case not in self._statistics:
            ensemble, statistic, _, _ = self._cases[case]
            if isinstance(statistic, PointTest):
                typical = self._problem.but(total=ensemble.asimov)
                statistic = statistic.with_rivals(typical, ensemble.truth)
            self._statistics[case] = statistic
        return self._statistics[case]
