"""Fits to many pseudo-experiments."""

import math
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
from iminuit import Minuit

from finitemc._arguments import by_name, count, flag, names
from finitemc._messages import collecting, warn
from finitemc._typing import Bools
from finitemc.cost.constraints import warn_of_constraints
from finitemc.cost.hooks import is_cost
from finitemc.debiasing.methods import Method, debiased, wants_debiasing
from finitemc.inference.coverage.calibration import PointTest
from finitemc.inference.coverage.ensemble import (
    Ensemble,
    Job,
    batch_size,
    entropy,
    generator,
    run_toys,
)
from finitemc.inference.coverage.toy_table import Fits, ToyTable
from finitemc.solver.problem import Problem
from finitemc.solver.result import REFIT
from finitemc.solver.statistic import TestStatistic

_WITH_ERRORS = REFIT._replace(covariances=True)
#: Toys as the variants of a problem, which of them the cost refuses, and their messages.
_Drawn = tuple[Problem, Bools, dict[int, str]]


def toys(
    experiment: Any,
    truth: Mapping[str, float],
    *,
    n: int = 1000,
    seed: int | None = None,
    interest: str | Sequence[str] | None = None,
    resample_data: bool = True,
    resample_mc: bool = True,
    executor: Executor | None = None,
    method: Method = "likelihood",
) -> ToyTable:
    """Fit ``n`` pseudo-experiments, to measure bias, pulls and coverage.

    Every fit starts at the truth. An interrupt keeps the toys that are finished.

    Parameters
    ----------
    experiment
        A cost or sum of costs, or a Minuit object for its limits and fixed parameters. Data
        and the centres of constraints are drawn from its model, and its MC is resampled.
        Or a function that takes a NumPy generator and returns a new cost or Minuit object.
    truth
        The true parameters. Those left out keep their start, or Minuit's, values.
    n
        The number of toys.
    seed
        Makes the toys reproducible, with any executor.
    interest
        The parameters of the region whose coverage is measured; all others are profiled.
        The default is the free ones in ``truth``.
    resample_data, resample_mc
        Whether the data, and the MC, fluctuate.
    executor
        Runs the toys.
    method
        ``"debiased"`` gives each toy the estimates, errors and test of `debias`.

    Examples
    --------
    >>> import finitemc as fm
    >>> mc = {"mc": [200, 300, 250]}
    >>> table = fm.toys(fm.PoissonBinnedNLL([0, 0, 0], mc), {"mc": 10}, n=400, seed=1)
    >>> table.coverage(0.683) < 0.3  # it ignores the MC's noise
    True
    """
    seed, truth, n = entropy(seed), by_name("truth", truth), count("n", n)
    resample_data, resample_mc = (
        flag("resample_data", resample_data),
        flag("resample_mc", resample_mc),
    )
    draw: _Resampler | _Builder
    if isinstance(experiment, Minuit) or is_cost(experiment):
        problem = Problem.starting(experiment, truth)
        if wants_debiasing(problem, method):
            problem = problem.but(total=problem.total.resampling_mc())
        warn_of_constraints(problem.total, problem.free_names)
        size = batch_size(problem.total)
        draw = _Resampler(problem, seed, resample_data, resample_mc)
    elif not callable(experiment):
        raise TypeError(
            "experiment is a cost, a Minuit object or a function rng -> cost, not a "
            f"{type(experiment).__name__}."
        )
    elif not (resample_data and resample_mc):
        raise ValueError(
            "A function draws its own toys. Leave out resample_data and resample_mc."
        )
    else:
        builder = _Builder(experiment, truth, seed)
        draw, problem, size = builder, builder.first, 1
    if interest is None:
        interest = [
            name for name in truth if name in problem.free_names
        ] or problem.free_names
    interest = list(dict.fromkeys(names("interest", interest)))
    point = {i: float(problem.values[i]) for i in map(problem.index, interest)}
    if not point:
        raise ValueError("There is no parameter of interest. Name a free one.")

    debias, statistic = wants_debiasing(problem, method), PointTest(point)
    if debias or not all(map(problem.total.is_plain_scale, point)):
        typical = _with_errors(problem.but(total=draw.typical))
        if debias:
            typical = debiased(typical, list(point), problem.values)
        problem, statistic = (
            problem.but(statistic=typical.statistic),
            statistic.aware(typical, problem.values),
        )
    (batches,) = run_toys(_Trial(draw, statistic, problem.statistic), n, size, executor)
    setup = {
        "method": method,
        "resampling": f"{resample_data} {resample_mc}",
        "likelihood": " ".join(term.title for term, _ in problem.total.channels),
        "limits": " ".join(f"{each:.6g}" for each in problem.bounds.flat),
    }
    if isinstance(draw, _Resampler):  # a function's model changes from toy to toy
        sums = (
            term.samples.total(problem.values[at]).sum(axis=1)
            for term, at in problem.total.channels
        )
        setup["model"] = " ".join(f"{each:.5g}" for pair in sums for each in pair)
    table = ToyTable._of(batches, problem, interest, seed, setup)
    for sentence in table._notes():
        warn(sentence)
    return table


def _with_errors(toy: Problem) -> Problem:
    """A problem with the errors of its fit."""
    errors = toy.minimize_each(toy.values[np.newaxis], toy.free, _WITH_ERRORS).errors[0]
    return toy.but(errors=np.where(errors > 0, errors, toy.errors))


class _Resampler:
    def __init__(self, problem: Problem, seed: int, data: bool, mc: bool) -> None:
        self._problem, self._seed = problem, seed
        self._ensemble = Ensemble(problem.total, problem.values, data=data, mc=mc)
        self.typical = self._ensemble.asimov

    def __call__(self, job: Job) -> _Drawn:
        total, refused, messages = self._ensemble.draw(self._seed, job.number, job.toys)
        texts = {toy: message() for toy, message in messages.items()}
        return self._problem.but(total=total), refused, texts


class _Builder:
    def __init__(
        self, function: Callable[..., Any], truth: dict[str, float], seed: int
    ) -> None:
        self._function, self._truth, self._seed = function, truth, seed
        with collecting():
            self.first = self._build(0)
        self.typical = self.first.total

    def _build(self, toy: int) -> Problem:
        made = self._function(generator(self._seed, toy))
        if not (isinstance(made, Minuit) or is_cost(made)):
            raise TypeError(
                f"The experiment must return a cost or a Minuit object, not a {type(made).__name__}."
            )
        return Problem.starting(made, self._truth)

    def __call__(self, job: Job) -> _Drawn:
        with collecting() as messages:
            try:
                problem = self._build(job.number)
            except (
                ValueError
            ) as error:  # the cost refuses this toy, as with empty="raise"
                return self.first, np.ones(1, bool), {0: str(error)}
        if problem.names != self.first.names:
            raise ValueError(
                f"Toy {job.number} has the parameters {problem.names}, and the first had "
                f"{self.first.names}. The experiment must always give the same ones."
            )
        return problem, np.zeros(1, bool), dict(enumerate(messages[:1]))


@dataclass
class _Trial:
    draw: Callable[[Job], _Drawn]
    test: PointTest
    statistic: TestStatistic

    def __call__(self, job: Job) -> Fits:
        problem, refused, texts = self.draw(job)
        problem = problem.but(statistic=self.statistic)
        starts = np.tile(problem.values, (job.toys, 1))
        delta, free = self.test.fit(problem, starts, _WITH_ERRORS)
        failed = refused | np.isnan(delta)
        errors = free.errors
        errors[failed[:, np.newaxis] | ((errors == 0) & problem.free)] = math.nan
        delta[failed], free.x[refused] = math.nan, math.nan
        messages = [""] * job.toys
        for toy, text in texts.items():
            messages[toy] = text
        for toy in (failed & ~refused).nonzero()[0].tolist():
            messages[toy] = "The fit found no minimum."
        return Fits(free.x, errors, delta, messages)
