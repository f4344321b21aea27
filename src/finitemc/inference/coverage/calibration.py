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
    Job,
    batch_size,
    entropy,
    run_toys,
)
from finitemc.inference.estimates import Estimate, checked_level, fraction
from finitemc.solver.exploring.survey import survey
from finitemc.solver.problem import Problem
from finitemc.solver.result import REFIT, Effort, Minima, Minimum
from finitemc.solver.tolerances import NEGLIGIBLE_GAIN

_MOST_RIVALS = 8
#: Statistics that differ by less than the fits' precision are the same outcome.
TIE = 1e-4

#: The test statistic of each variant of a problem, given a start for each; NaN if a fit fails.
Statistic = Callable[[Problem, Floats], Floats]


@dataclass
class PointTest:
    """The rise of a problem's statistic, such as −2Δln L, from the best fit to a point.

    ``side`` +1 counts only best fits above the point, and −1 only those below it.
    """

    point: Mapping[int, float]
    side: int = 0
    #: Further starts for the best fit: other minima that the toys may have too.
    rivals: Sequence[Floats] = ()

    def aware(self, typical: Problem, start: Floats) -> Self:
        """The statistic for toys like this problem, with a start at each of its minima."""
        if typical.statistic.is_local or all(
            map(typical.total.is_plain_scale, self.point)
        ):
            return self
        with collecting():
            best = typical.minimize(start)
            found = survey(typical, best, list(self.point))
        minima = [found.best, *found.rivals][:_MOST_RIVALS]
        return replace(
            self, rivals=[each.x for each in minima if found.rivals or each is not best]
        )

    def __call__(self, problem: Problem, starts: Floats) -> Floats:
        return self.fit(problem, starts, REFIT)[0]

    def fit(
        self, problem: Problem, starts: Floats, effort: Effort
    ) -> tuple[Floats, Minima]:
        """The statistic of each variant, and its best fit, made with this effort."""
        held = problem.minimize_each(*problem.fixing(starts, self.point), per_toy=True)
        free = problem.minimize_each(held.x, problem.free, effort, per_toy=True)
        for rival in self.rivals:
            other = problem.minimize_each(
                np.tile(rival, (len(starts), 1)), problem.free, effort, per_toy=True
            )
            lower = other.valid & ~(free.values < other.values + NEGLIGIBLE_GAIN)
            for known, new in zip(free, other, strict=True):
                known[lower[: len(known)]] = new[lower[: len(new)]]
        return self._of(held.values - free.values, free.x), free

    def between(self, held: Minimum, free: Minimum) -> float:
        """The statistic of two fits that are already known."""
        return float(self._of(held.value - free.value, free.x))

    def _of(self, rise: Floats | float, best: Floats) -> Floats:
        for i, value in self.point.items():
            rise = np.asarray(rise * (self.side * (best[..., i] - value) >= 0))
        return np.maximum(rise, 0.0)


class Distribution:
    """A statistic's values in toys. Failed toys count as extreme, which is conservative."""

    def __init__(self, values: Floats) -> None:
        self.failed = int(np.isnan(values).sum())
        self.values = np.sort(np.where(np.isnan(values), math.inf, values))

    def beyond(self, observed: float) -> int:
        """The number of toys with this value or more."""
        return len(self.values) - int(np.searchsorted(self.values, observed - TIE))

    def pvalue(self, observed: float) -> Estimate:
        """The chance of this or more. The observation counts as a toy, so it is never 0."""
        return fraction(self.beyond(observed) + 1, len(self.values) + 1)

    def threshold(self, cl: float) -> float:
        """The largest statistic whose p-value is above 1 − cl."""
        rank = math.ceil(checked_level(cl) * (len(self.values) + 1) - 1e-9)
        if rank > len(self.values):
            raise ValueError(
                f"{len(self.values)} toys are too few for a level of {cl:.4g}. Use at "
                f"least {math.ceil(10 / (1 - cl))}."
            )
        return float(self.values[rank - 1]) + TIE

    def has_ties(self, observed: float) -> bool:
        """Whether toys reproduce this very outcome, as with a few small counts."""
        return bool(
            observed > TIE and np.count_nonzero(abs(self.values - observed) < TIE) > 2
        )


class Calibration:
    """Runs toys for hypotheses, with all nuisances at their conditional best fit."""

    def __init__(
        self, problem: Problem, toys: int, seed: int | None, resample_mc: bool = True
    ) -> None:
        self._problem, self.toys, self._seed = problem, toys, entropy(seed)
        self._resample_mc = resample_mc

    def run(
        self,
        cases: Sequence[tuple[Floats, Statistic]],
        executor: Executor | None = None,
    ) -> list[Distribution]:
        """For each pair of true parameters and statistic, the latter's distribution."""
        task = _Trials(self._problem, cases, self._seed, self._resample_mc)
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


class _Trials:
    def __init__(
        self,
        problem: Problem,
        cases: Sequence[tuple[Floats, Statistic]],
        seed: int,
        mc: bool,
    ) -> None:
        self._problem, self._cases, self._seed, self._mc = problem, cases, seed, mc
        self._ensembles: dict[int, tuple[Ensemble, Statistic]] = {}

    def __call__(self, job: Job) -> Floats:
        truth, statistic = self._cases[job.case]
        if job.case not in self._ensembles:
            for_power = isinstance(statistic, PointTest) and any(
                truth[i] != value for i, value in statistic.point.items()
            )
            fitted = self._problem.statistic.toys_use_fitted_mc(for_power)
            ensemble = Ensemble(
                self._problem.total, truth, mc=self._mc, fitted_mc=fitted
            )
            if isinstance(statistic, PointTest):
                statistic = statistic.aware(
                    self._problem.but(total=ensemble.asimov), truth
                )
            self._ensembles[job.case] = ensemble, statistic
        ensemble, statistic = self._ensembles[job.case]
        batch = ensemble.draw(self._seed, job.number, job.toys)
        values = statistic(
            self._problem.but(total=batch.total), np.tile(truth, (job.toys, 1))
        )
        return np.where(batch.refused, math.nan, values)
