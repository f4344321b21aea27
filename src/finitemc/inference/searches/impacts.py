"""What each nuisance, and the MC's noise, does to one parameter."""

import fnmatch
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from iminuit import Minuit

from finitemc._arguments import count, names, wrong
from finitemc._execution import Runner
from finitemc._messages import listing, nearest, warn
from finitemc._reports import Report, Table, plus_minus, rounded
from finitemc._typing import Floats
from finitemc.solver.exploring.nearby import refit_nearby
from finitemc.solver.exploring.survey import best_fit
from finitemc.solver.outcome import FLAT, STATUS
from finitemc.solver.problem import Problem
from finitemc.solver.result import FIT

# So many refits go into one compiled call.
_BATCH = 16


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
    groups
        By name, the same if a group of nuisances is held at its best fit, the largest first.
    """

    parameter: str
    value: float
    error: float
    nuisances: dict[str, Impact]
    mc_statistics: float
    groups: dict[str, float] = field(default_factory=dict)

    def _ranked(self) -> list[tuple[str, Impact]]:
        size = self.mc_statistics
        noise = Impact(math.nan, math.nan, math.nan, math.nan, size, -size)
        return _by_size([*self.nuisances.items(), ("MC statistics", noise)])

    def _parts(self) -> list[str | Table]:
        def shift(size: float) -> str:
            text = rounded(size, self.error / 10)
            return text if text.startswith("-") else f"+{text}"

        rows = [
            [
                name,
                "" if math.isnan(each.value) else plus_minus(each.value, each.error),
                ""
                if math.isnan(each.pull)
                else f"{each.pull:+.2f} ± {each.constraint:.2f}",
                shift(each.up),
                shift(each.down),
            ]
            for name, each in self._ranked()
        ]
        shares = [
            [name, rounded(size, self.error / 10)] for name, size in self.groups.items()
        ]
        parts: list[str | Table] = [
            f"{self.parameter} = {plus_minus(self.value, self.error)}",
            Table(["", "value", "pull", "impact up", "impact down"], rows),
        ]
        if shares:
            parts += ["", Table(["group", "part of the error"], shares)]
        return parts

    def plot(self, most: int = 20, *, ax: Any = None) -> Any:
        """Draw the ranking of the ``most`` largest impacts, and return the pulls' axes."""
        from finitemc.plot.impacts import draw_impacts

        return draw_impacts(
            ax, self.parameter, self._ranked()[: count("most", most, 1)]
        )


def _by_size(rows: Iterable[tuple[str, Impact]]) -> list[tuple[str, Impact]]:
    """Largest first, and before those any that failed."""
    return sorted(
        rows,
        key=lambda row: (
            -np.nan_to_num(np.abs([row[1].up, row[1].down]).max(), nan=math.inf)
        ),
    )


def impacts(
    m: Minuit,
    parameter: str,
    *,
    executor: Executor | None = None,
    groups: Mapping[str, str | Sequence[str]] | None = None,
) -> Impacts:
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
    groups
        By name, the nuisances of a group, or patterns such as ``"jes_*"``. The default is a
        datacard's groups.
    """
    problem = Problem.of(m)
    index = problem.index(parameter)
    members = _members(problem, index, groups)
    best = best_fit(problem)
    covariance = _covariance(problem, best.x)
    if covariance is None:
        raise ValueError(
            "The fit has no errors: the data cannot tell some parameters apart. Fix or "
            "constrain one, and fit again."
        )
    errors = np.sqrt(covariance.diagonal())
    errors[problem.free & (errors == 0)] = math.nan
    if problem.at_bound(best.x)[index]:
        warn(
            f"{parameter!r} is at its limit, where nothing can move it, so the impacts are "
            "too small. Widen its limits, and fit again."
        )
    others = [int(i) for i in problem.free.nonzero()[0] if i != index]
    batches = [
        others[first : first + _BATCH] for first in range(0, len(others), _BATCH)
    ]
    shifts = Runner(_Shifts(problem, best.x, covariance, index), executor).ordered(
        batches, "impacts"
    )
    gaussians, nuisances = problem.total.priors(), {}
    for i, (up, down) in zip(others, itertools.chain(*shifts), strict=True):
        value, error = float(best.x[i]), float(errors[i])
        centre, width = gaussians.get(i, (math.nan, math.nan))
        pull = (value - centre) / width
        nuisances[problem.names[i]] = Impact(
            value, error, pull, error / width, up, down
        )
    exact = _error_with_exact_mc(problem, best.x, index)
    noise = math.sqrt(np.maximum(errors[index] ** 2 - exact**2, 0.0))
    result = Impacts(
        parameter,
        float(best.x[index]),
        float(errors[index]),
        dict(_by_size(nuisances.items())),
        noise,
        _shares(covariance, index, members),
    )
    if failed := [
        name for name, each in result._ranked() if math.isnan(each.up + each.down)
    ]:
        warn(
            f"The fits for {listing(map(repr, failed))} failed. Their impacts are NaN."
        )
    if far := [
        n
        for n, each in nuisances.items()
        if max(abs(each.up), abs(each.down)) > 10 * result.error
    ]:
        warn(
            f"With {listing(map(repr, far))} moved by one error, {parameter!r} moves by over ten of "
            "its own, or runs off to infinity. Limit it, or use fm.profile for both."
        )
    return result


def _members(problem: Problem, index: int, groups: Any) -> dict[str, list[int]]:
    """The places of each group's free nuisances."""
    given = getattr(problem.objective.cost, "groups", {}) if groups is None else groups
    if not isinstance(given, Mapping):
        raise wrong("groups", "a dict from names to lists of nuisances", given)
    members = {}
    for group, patterns in given.items():
        chosen = set()
        for pattern in names(f"The group {group!r}", patterns):
            # The brackets of "gamma[0]" are part of its name.
            matches = fnmatch.filter(problem.names, pattern.replace("[", "[[]"))
            if not matches:
                raise ValueError(
                    f"In the group {group!r}, no parameter matches {pattern!r}. "
                    f"{nearest(pattern, problem.names)}"
                )
            chosen.update([pattern] if pattern in problem.names else matches)
        indices = (i for i, name in enumerate(problem.names) if name in chosen)
        members[str(group)] = [i for i in indices if problem.free[i] and i != index]
    return members


def _shares(
    covariance: Floats, index: int, members: Mapping[str, list[int]]
) -> dict[str, float]:
    """The part of a parameter's error that each group explains."""
    errors, found = np.sqrt(covariance.diagonal()), {}
    for group, indices in members.items():
        at = [i for i in indices if errors[i] > 0]
        link = covariance[index, at] / errors[at]
        correlation = covariance[np.ix_(at, at)] / np.outer(errors[at], errors[at])
        found[group] = math.sqrt(abs(link @ np.linalg.solve(correlation, link)))
    return dict(sorted(found.items(), key=lambda pair: -pair[1]))


def _covariance(problem: Problem, start: Floats) -> Floats | None:
    found = problem.minimize_each(start[np.newaxis], problem.free, FIT)
    return (
        found.covariances[0]
        if found.valid[0] and found.outcomes[0, STATUS] != FLAT
        else None
    )


@dataclass
class _Shifts:
    problem: Problem
    best: Floats
    covariance: Floats
    index: int

    def __call__(self, nuisances: list[int]) -> list[list[float]]:
        """For each, the shifts with it held an error up and down."""
        held = np.repeat(nuisances, 2)
        steps = np.sqrt(self.covariance[held, held]) * np.tile([1, -1], len(nuisances))
        values = (self.best[held] + steps).clip(*self.problem.bounds[:, held])
        x, valid = refit_nearby(self.problem, self.best, self.covariance, held, values)
        shifts = np.where(
            valid & (steps != 0), x[:, self.index] - self.best[self.index], math.nan
        )
        return shifts.reshape(-1, 2).tolist()


def _error_with_exact_mc(problem: Problem, x: Floats, index: int) -> float:
    """The error with each bin's MC rates held at their best fit."""
    if not any(term.likelihood.sees_mc_variance for term, _ in problem.total.channels):
        return math.inf

    templates = (
        each for term, _ in problem.total.regions for each in term.samples.templates
    )
    factors = {name for each in templates for name in each.effects.bin_parameters}
    free = problem.free.copy()
    free[[i for i in problem.total.priors() if problem.names[i] in factors]] = False
    exact = problem.total.with_channels(lambda each, at: each.with_exact_mc(x[at]))
    covariance = _covariance(problem.but(total=exact, free=free), x)
    return (
        math.nan
        if covariance is None
        else math.sqrt(covariance[index, index]) or math.nan
    )
