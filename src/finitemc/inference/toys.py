"""Fits to many pseudo-experiments."""

import math
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
from iminuit import Minuit

from finitemc._messages import collecting, warn
from finitemc._typing import Floats
from finitemc.cost.base import BinnedCost
from finitemc.cost.hooks import is_cost, terms
from finitemc.inference.ensemble import Ensemble, entropy, generator, run_toys
from finitemc.inference.fit import prepare, warn_unconstrained
from finitemc.inference.problem import Problem
from finitemc.inference.toy_table import Toy, ToyTable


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

    Examples
    --------
    >>> import finitemc as fm
    >>> mc = {"mc": [200, 300, 250]}
    >>> table = fm.toys(fm.PoissonBinnedNLL([0, 0, 0], mc), {"mc": 10}, n=400, seed=1)
    >>> table.coverage(0.683) < 0.3  # it ignores the MC's noise
    True
    """
    seed, truth = entropy(seed), _by_name(truth)
    draw: Callable[[np.random.Generator], Problem]
    if isinstance(experiment, Minuit) or is_cost(experiment):
        problem = _at_truth(experiment, truth)
        warn_unconstrained(problem.cost, problem.free_names)
        draw = _Resampler(problem, resample_data, resample_mc)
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
        draw = _Builder(experiment, truth)
        with collecting():
            problem = draw(generator(seed, 0))
    if interest is None:
        interest = [
            name for name in truth if name in problem.free_names
        ] or problem.free_names
    interest = (
        [interest] if isinstance(interest, str) else list(dict.fromkeys(interest))
    )
    point = {i: float(problem.values[i]) for i in map(problem.index, interest)}
    if not point:
        raise ValueError("There is no parameter of interest. Name a free one.")

    results = run_toys(_Trial(draw, seed, problem.names, point), n, executor)
    table = ToyTable._of(list(results.values()), problem, interest, seed)
    for sentence in table._notes():
        warn(sentence)
    return table


def _by_name(truth: Any) -> dict[str, float]:
    if isinstance(truth, Mapping) or hasattr(truth, "to_dict"):  # as m.values has
        return dict(truth if isinstance(truth, Mapping) else truth.to_dict())
    raise TypeError(
        f"truth maps parameters to values, as in {{'a': 1.0}}, not {truth!r}."
    )


def _at_truth(experiment: Any, truth: dict[str, float]) -> Problem:
    if isinstance(experiment, Minuit):
        return Problem(experiment, values=truth)
    return Problem(prepare(experiment, truth))


class _Resampler:
    def __init__(self, problem: Problem, data: bool, mc: bool) -> None:
        self._problem = problem
        self._ensemble = Ensemble(problem.cost, problem.values, data=data, mc=mc)
        # Toys scatter around the truth, and not around the data that came with the cost.
        with collecting():
            problem.curvature = problem.with_cost(self._ensemble.asimov()).curvature_at(
                problem.values
            )

    def __call__(self, rng: np.random.Generator) -> Problem:
        cost = self._ensemble.draw(rng)
        for term in terms(cost):
            if isinstance(term, BinnedCost):
                term._warn_left_out()
        return self._problem.with_cost(cost)


class _Builder:
    def __init__(self, function: Callable[..., Any], truth: dict[str, float]) -> None:
        self._function, self._truth = function, truth

    def __call__(self, rng: np.random.Generator) -> Problem:
        made = self._function(rng)
        if not (isinstance(made, Minuit) or is_cost(made)):
            raise TypeError(
                f"The experiment must return a cost or a Minuit object, not a {type(made).__name__}."
            )
        return _at_truth(made, self._truth)


class _Trial:
    def __init__(
        self,
        draw: Callable[[np.random.Generator], Problem],
        seed: int,
        names: tuple[str, ...],
        point: Mapping[int, float],
    ) -> None:
        self._draw, self._seed, self._names, self._point = draw, seed, names, point
        self._unknown: Floats = np.full(len(names), math.nan)

    def __call__(self, index: int) -> Toy:
        with collecting() as messages:
            try:
                problem = self._draw(generator(self._seed, index))
            except (
                ValueError
            ) as error:  # the cost refuses this toy, as with empty="raise"
                return Toy(self._unknown, self._unknown, math.nan, str(error))
        if problem.names != self._names:
            raise ValueError(
                f"Toy {index} has the parameters {problem.names}, and the first had "
                f"{self._names}. The experiment must always give the same ones."
            )
        note = messages[0] if messages else ""
        held = problem.minimize(problem.values, self._point)
        free = problem.minimize(held.x)
        errors = problem.errors_at(free) if held.valid and free.valid else None
        if errors is None:
            return Toy(free.x, self._unknown, math.nan, "The fit found no minimum.")
        return Toy(free.x, errors, max(held.value - free.value, 0.0), note)
