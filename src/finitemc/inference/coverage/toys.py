"""Fits to many pseudo-experiments."""

import math
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from iminuit import Minuit

from finitemc._arguments import by_name, count, flag, names
from finitemc._messages import collecting, warn
from finitemc._settings import isolated
from finitemc._typing import Bools
from finitemc.cost.constraints import warn_of_constraints
from finitemc.cost.hooks import is_cost
from finitemc.debiasing.methods import Method, debiased, wants_debiasing
from finitemc.inference.coverage.calibration import PointTest
from finitemc.inference.coverage.ensemble import Ensemble
from finitemc.inference.coverage.fitted_factors import with_factors_of
from finitemc.inference.coverage.running import Job, batch_size, run_toys
from finitemc.inference.coverage.toy_table import Fits, ToyTable
from finitemc.inference.seeds import entropy, generator
from finitemc.solver.file_bounds import warn_of_file_bounds_in_toys
from finitemc.solver.problem import Problem
from finitemc.solver.result import REFIT
from finitemc.solver.statistic import TestStatistic

_WITH_ERRORS = REFIT._replace(covariances=True)


class _DrawnToys(NamedTuple):
    """A batch of toys, ready to be fitted."""

    problem: Problem
    #: The toys that the cost refuses, as with ``empty="raise"``.
    refused: Bools
    #: By the index of a toy, its refusal or its first warning.
    messages: dict[int, str]


@isolated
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
        A cost or sum of costs, or a Minuit object for its bounds and fixed parameters. Data
        and the centres of constraints are drawn from its model, and its MC is resampled.
        It may also be a function that takes a NumPy generator, and returns a new cost or
        Minuit object.
    truth
        The true parameters. Those left out keep the cost's start values, or the Minuit
        object's values, with its fitted factors in each bin.
    n
        The number of toys.
    seed
        A seed makes the toys reproducible, with any executor.
    interest
        The parameters of the region whose coverage is measured; all others are profiled.
        The default is the free ones in ``truth``.
    resample_data, resample_mc
        Whether the data, and the MC, fluctuate.
    executor
        The executor that runs the toys.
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
    seed = entropy(seed)
    truth = by_name("truth", truth)
    n = count("n", n)
    resample_data = flag("resample_data", resample_data)
    resample_mc = flag("resample_mc", resample_mc)
    source = _toy_source(experiment, truth, seed, resample_data, resample_mc, method)
    problem = source.problem
    interest = _parameters_of_interest(problem, truth, interest)
    trial = _plan_fits(source, interest, wants_debiasing(problem, method))
    (batches,) = run_toys(trial, n, source.batch_size, executor)
    setup = _setup(source, method, resample_data, resample_mc)
    table = ToyTable._of(batches, problem, interest, seed, setup)
    _warn_of_file_bounds(problem, table)
    for sentence in table._notes():
        warn(sentence)
    return table


def _warn_of_file_bounds(problem: Problem, table: ToyTable) -> None:
    errors = problem.errors.copy()
    tested = list(map(problem.index, table.interest))
    for index in tested:
        found = table.errors[problem.names[index]]
        known = found[np.isfinite(found)]
        errors[index] = np.median(known) if len(known) else 0.0
    warn_of_file_bounds_in_toys(problem.but(errors=errors), problem.values, tested)


class _Resampler:
    """A source of toys that draws them from a cost's own model."""

    def __init__(self, problem: Problem, seed: int, data: bool, mc: bool) -> None:
        self.problem = problem
        self.batch_size = batch_size(problem.total)
        self._seed = seed
        total = problem.total.as_truth_of_toys() if mc else problem.total
        self._ensemble = Ensemble(total, problem.values, data=data, mc=mc)
        #: A cost that resembles the toys.
        self.typical = self._ensemble.asimov

    def __call__(self, job: Job) -> _DrawnToys:
        batch = self._ensemble.draw(self._seed, job.number, job.toys)
        messages = {toy: write() for toy, write in batch.messages.items()}
        return _DrawnToys(self.problem.but(total=batch.total), batch.refused, messages)


class _Builder:
    """A source of toys that calls the user's function once for each."""

    batch_size = 1

    def __init__(
        self, function: Callable[..., Any], truth: dict[str, float], seed: int
    ) -> None:
        self._function = function
        self._truth = truth
        self._seed = seed
        with collecting():
            #: The first toy, which tells the parameters of all.
            self.problem = self._build(0)
        self.typical = self.problem.total

    def _build(self, toy: int) -> Problem:
        made = self._function(generator(self._seed, toy))
        if not (isinstance(made, Minuit) or is_cost(made)):
            raise TypeError(
                f"The experiment must return a cost or a Minuit object, not a {type(made).__name__}."
            )
        return Problem.starting(made, self._truth)

    def __call__(self, job: Job) -> _DrawnToys:
        with collecting() as messages:
            try:
                problem = self._build(job.number)
            except ValueError as error:
                # The cost refuses this toy, as with empty="raise".
                return _DrawnToys(self.problem, np.ones(1, bool), {0: str(error)})
        if problem.names != self.problem.names:
            raise ValueError(
                f"Toy {job.number} has the parameters {problem.names}, and the first had "
                f"{self.problem.names}. The experiment must always give the same ones."
            )
        first_warning = {0: str(messages[0])} if messages else {}
        return _DrawnToys(problem, np.zeros(1, bool), first_warning)


@dataclass
class _Trial:
    """A task for an executor, which draws a batch of toys and fits them."""

    draw: Callable[[Job], _DrawnToys]
    test: PointTest
    statistic: TestStatistic

    def __call__(self, job: Job) -> Fits:
        problem, refused, warnings = self.draw(job)
        problem = problem.but(statistic=self.statistic)
        starts = np.tile(problem.values, (job.toys, 1))
        delta, best = self.test.fit(problem, starts, _WITH_ERRORS)
        failed = refused | np.isnan(delta)
        errors = best.errors
        without_curvature = (errors == 0) & problem.free
        errors[failed[:, np.newaxis] | without_curvature] = math.nan
        delta[failed] = math.nan
        best.x[refused] = math.nan
        messages = [""] * job.toys
        for toy, text in warnings.items():
            messages[toy] = text
        for toy in np.flatnonzero(failed & ~refused).tolist():
            messages[toy] = "The fit found no minimum." + problem.refusal_text()
        return Fits(best.x, errors, delta, messages)


def _toy_source(
    experiment: Any,
    truth: dict[str, float],
    seed: int,
    resample_data: bool,
    resample_mc: bool,
    method: Method,
) -> _Resampler | _Builder:
    """Make the source of toys that suits the kind of ``experiment``."""
    if isinstance(experiment, Minuit) or is_cost(experiment):
        problem = Problem.starting(experiment, truth)
        if wants_debiasing(problem, method):
            problem = problem.but(total=problem.total.resampling_mc())
        elif isinstance(experiment, Minuit):
            fit = Problem.of(experiment)
            problem = problem.but(total=with_factors_of(fit, problem.total))
        warn_of_constraints(problem.total, problem.free_names)
        return _Resampler(problem, seed, resample_data, resample_mc)
    if not callable(experiment):
        raise TypeError(
            "experiment is a cost, a Minuit object or a function rng -> cost, not a "
            f"{type(experiment).__name__}."
        )
    if not (resample_data and resample_mc):
        raise ValueError(
            "A function draws its own toys. Leave out resample_data and resample_mc."
        )
    return _Builder(experiment, truth, seed)


def _parameters_of_interest(
    problem: Problem, truth: Mapping[str, float], interest: str | Sequence[str] | None
) -> list[str]:
    """Return the user's choice without repeats, or else the default."""
    if interest is None:
        named = [name for name in truth if name in problem.free_names]
        interest = named or problem.free_names
    distinct = list(dict.fromkeys(names("interest", interest)))
    if not distinct:
        raise ValueError("There is no parameter of interest. Name a free one.")
    return distinct


def _plan_fits(
    source: _Resampler | _Builder, interest: Sequence[str], debias: bool
) -> _Trial:
    """Choose the test statistic and the starts for all toys, from a typical one."""
    problem = source.problem
    point = {i: float(problem.values[i]) for i in map(problem.index, interest)}
    test = PointTest(point)
    if not debias and all(map(problem.total.is_plain_scale, point)):
        return _Trial(source, test, problem.statistic)
    typical = _with_fitted_errors(problem.but(total=source.typical))
    if debias:
        typical = debiased(typical, list(point), problem.values)
    return _Trial(source, test.with_rivals(typical, problem.values), typical.statistic)


def _with_fitted_errors(problem: Problem) -> Problem:
    """Fit a problem, and return a copy whose errors are those of the fit."""
    start = problem.values[np.newaxis]
    errors = problem.minimize_each(start, problem.free, _WITH_ERRORS).errors[0]
    return problem.but(errors=np.where(errors > 0, errors, problem.errors))


def _setup(
    source: _Resampler | _Builder,
    method: Method,
    resample_data: bool,
    resample_mc: bool,
) -> dict[str, str]:
    """Summarise the settings that two runs must share for their tables to be joined."""
    problem = source.problem
    channels = problem.total.channels
    setup = {
        "method": method,
        "resampling": f"{resample_data} {resample_mc}",
        "likelihood": " ".join(channel.title for channel, _ in channels),
        "limits": " ".join(f"{each:.6g}" for each in problem.bounds.flat),
    }
    if isinstance(source, _Resampler):  # a function's model changes from toy to toy
        sums = []
        for channel, indices in channels:
            moments = channel.samples.total(problem.values[indices])
            sums.extend(moments.sum(axis=1))
        setup["model"] = " ".join(f"{each:.5g}" for each in sums)
    return setup
