"""What each nuisance, and the MC's noise, does to one parameter."""

import math
from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from iminuit import Minuit

from finitemc._execution import Runner
from finitemc._messages import Report, listing, table, warn
from finitemc.cost.base import BinnedCost
from finitemc.cost.chi2 import ModifiedChi2, PearsonChi2
from finitemc.cost.constraints import covariance_of
from finitemc.cost.hooks import NormalConstraint, Sum, placed_terms
from finitemc.cost.poisson import PoissonBinnedNLL
from finitemc.inference.fit import binned_terms
from finitemc.inference.problem import Minimum, Problem


class Impact(NamedTuple):
    """One nuisance. Without a Gaussian constraint, ``pull`` and ``constraint`` are NaN."""

    #: Its best fit and parabolic error.
    value: float
    error: float
    #: (value − centre)/width, and error/width, by its Gaussian.
    pull: float
    constraint: float
    #: The shift of the parameter of interest, with this one held at value ± error.
    up: float
    down: float


@dataclass(repr=False, eq=False)
class Impacts(Report):
    """The result of `impacts`.

    Attributes
    ----------
    parameter, value, error
        The parameter of interest, its best fit and its parabolic error.
    nuisances
        By name, each other free parameter's `Impact`, the largest first.
    mc_statistics
        The part of ``error`` that vanishes, in quadrature, if the MC is taken as exact.
    """

    parameter: str
    value: float
    error: float
    nuisances: dict[str, Impact]
    mc_statistics: float

    def _ranked(self) -> list[tuple[str, Impact]]:
        size = self.mc_statistics
        noise = Impact(math.nan, math.nan, math.nan, math.nan, size, -size)
        return _by_size([*self.nuisances.items(), ("MC statistics", noise)])

    def __str__(self) -> str:
        rows = [
            [
                name,
                ""
                if math.isnan(each.value)
                else f"{each.value:.4g} ± {each.error:.2g}",
                ""
                if math.isnan(each.pull)
                else f"{each.pull:+.2f} ± {each.constraint:.2f}",
                f"{each.up:+.3g}",
                f"{each.down:+.3g}",
            ]
            for name, each in self._ranked()
        ]
        return f"{self.parameter} = {self.value:.5g} ± {self.error:.4g}\n" + table(
            ["", "value", "pull", "impact up", "impact down"], rows
        )

    def plot(self, most: int = 20, *, ax: Any = None) -> Any:
        """Draw the ranking of the ``most`` largest impacts, and return the pulls' axes."""
        from finitemc.plot.impacts import draw_impacts

        return draw_impacts(ax, self.parameter, self._ranked()[:most])


def _by_size(rows: Iterable[tuple[str, Impact]]) -> list[tuple[str, Impact]]:
    """Largest first, and before those any that failed."""
    return sorted(
        rows,
        key=lambda row: (
            -np.nan_to_num(np.abs([row[1].up, row[1].down]).max(), nan=math.inf)
        ),
    )


def impacts(m: Minuit, parameter: str, *, executor: Executor | None = None) -> Impacts:
    """Pulls of all other free parameters, and how far each moves this one.

    Each is held one error above and below its best fit, within its limits, while the rest
    are fitted again.

    Parameters
    ----------
    m
        A fitted Minuit object. It is not changed.
    parameter
        The parameter of interest.
    executor
        Runs the fits.
    """
    problem = Problem(m)
    index = problem.index(parameter)
    best = problem.best_fit()
    errors = problem.errors_at(best)
    if errors is None:
        raise ValueError(
            "The fit has no errors: the data cannot tell some parameters apart. Fix or "
            "constrain one, and fit again."
        )
    if problem.at_limit(best.x)[index]:
        warn(
            f"{parameter!r} is at its limit, where nothing can move it, so the impacts are "
            "too small. Widen its limits, and fit again."
        )
    others = [int(i) for i in problem.free.nonzero()[0] if i != index]
    points = [
        {i: float(np.clip(best.x[i] + side * errors[i], *problem.box[:, i]))}
        for i in others
        for side in (1, -1)
    ]
    shifts = Runner(_Shift(problem, best, index), executor).ordered(points, "impacts")
    gaussians, nuisances = _gaussians(problem), {}
    for i, (up, down) in zip(
        others, np.reshape(list(shifts), (-1, 2)).tolist(), strict=True
    ):
        value, error = float(best.x[i]), float(errors[i])
        centre, width = gaussians.get(i, (math.nan, math.nan))
        pull = (value - centre) / width
        nuisances[problem.names[i]] = Impact(
            value, error, pull, error / width, up, down
        )
    exact = _error_with_exact_mc(problem, best, index)
    noise = math.sqrt(np.maximum(errors[index] ** 2 - exact**2, 0.0))
    result = Impacts(
        parameter,
        float(best.x[index]),
        float(errors[index]),
        dict(_by_size(nuisances.items())),
        noise,
    )
    if failed := [
        name for name, each in result._ranked() if math.isnan(each.up + each.down)
    ]:
        warn(
            f"The fits for {listing(map(repr, failed))} failed. Their impacts are NaN."
        )
    return result


@dataclass
class _Shift:
    problem: Problem
    best: Minimum
    index: int

    def __call__(self, point: dict[int, float]) -> float:
        found = self.problem.minimize(self.best.x, point)
        return (
            float(found.x[self.index] - self.best.x[self.index])
            if found.valid
            else math.nan
        )


def _gaussians(problem: Problem) -> dict[int, tuple[float, float]]:
    """Centre and width by the place of each constrained parameter."""
    precision, pulled = np.zeros((2, len(problem.names)))
    for term, places in placed_terms(problem.cost):
        if isinstance(term, NormalConstraint):
            variances = covariance_of(term).diagonal()
            precision[places] += 1 / variances
            pulled[places] += term.value / variances
    return {
        int(i): (float(pulled[i] / precision[i]), float(precision[i] ** -0.5))
        for i in precision.nonzero()[0]
    }


def _error_with_exact_mc(problem: Problem, best: Minimum, index: int) -> float:
    """The error with each bin's MC rates held at their best fit."""
    if not any(term._sees_mc_variance for term, _ in binned_terms(problem.cost)):
        return math.inf
    terms = []
    for term, places in placed_terms(problem.cost):
        if isinstance(term, BinnedCost) and term._sees_mc_variance:
            kind = PearsonChi2 if isinstance(term, ModifiedChi2) else PoissonBinnedNLL
            term = term._as(kind)._replace(
                term._counts, term._conditioned(best.x[places])
            )
        terms.append(term)
    exact = problem.with_cost(Sum(*terms))
    found = exact.minimize(best.x)
    errors = exact.errors_at(found) if found.valid else None
    return math.nan if errors is None else float(errors[index])
