"""The impacts of the nuisances, and of the MC's noise, on one parameter."""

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
from finitemc._messages import collecting, listing, nearest, warn
from finitemc._reports import Report, Table, plus_minus, rounded
from finitemc._settings import isolated
from finitemc._typing import Bools, Floats, Ints
from finitemc.engine.checks import warn_of_penalties
from finitemc.inference.tolerances import RUNAWAY_IMPACT
from finitemc.solver.exploring.nearby import refit_nearby
from finitemc.solver.exploring.survey import best_fit
from finitemc.solver.outcome import FLAT, STATUS
from finitemc.solver.problem import Problem
from finitemc.solver.result import FIT

#: The refits for this many nuisances go into one compiled call.
_BATCH = 16


class Impact(NamedTuple):
    """The fit and the impact of one nuisance.

    Without a Gaussian constraint, ``pull`` and ``constraint`` are NaN.
    """

    #: The nuisance's best fit and parabolic error.
    value: float
    error: float
    #: (value − centre)/width and error/width, with the centre and width of its constraint.
    pull: float
    constraint: float
    #: The shifts of the parameter of interest when the nuisance is fixed at value ± error.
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
        By name of a group of nuisances, the part of ``error`` that vanishes, in quadrature,
        if the group is fixed at its best fit. The largest comes first.
    """

    parameter: str
    value: float
    error: float
    nuisances: dict[str, Impact]
    mc_statistics: float
    groups: dict[str, float] = field(default_factory=dict)

    def _ranked(self) -> list[tuple[str, Impact]]:
        """List the nuisances and the MC statistics together, the largest impact first."""
        size = self.mc_statistics
        noise = Impact(math.nan, math.nan, math.nan, math.nan, size, -size)
        return _by_size([*self.nuisances.items(), ("MC statistics", noise)])

    def _rounded(self, size: float) -> str:
        """Format a shift with one digit more than the parameter's error has."""
        return rounded(size, self.error / 10)

    def _signed(self, size: float) -> str:
        text = self._rounded(size)
        return text if text.startswith("-") else f"+{text}"

    def _row(self, name: str, impact: Impact) -> list[str]:
        value = pull = ""
        if not math.isnan(impact.value):
            value = plus_minus(impact.value, impact.error)
        if not math.isnan(impact.pull):
            pull = f"{impact.pull:+.2f} ± {impact.constraint:.2f}"
        return [name, value, pull, self._signed(impact.up), self._signed(impact.down)]

    def _parts(self) -> list[str | Table]:
        rows = [self._row(name, impact) for name, impact in self._ranked()]
        parts: list[str | Table] = [
            f"{self.parameter} = {plus_minus(self.value, self.error)}",
            Table(["", "value", "pull", "impact up", "impact down"], rows),
        ]
        if self.groups:
            rows = [[name, self._rounded(size)] for name, size in self.groups.items()]
            parts += ["", Table(["group", "part of the error"], rows)]
        return parts

    def plot(self, most: int = 20, *, ax: Any = None) -> Any:
        """Draw the ranking of the ``most`` largest impacts, and return the pulls' axes."""
        from finitemc.plot.impacts import draw_impacts

        shown = self._ranked()[: count("most", most, 1)]
        return draw_impacts(ax, self.parameter, shown)


def _by_size(rows: Iterable[tuple[str, Impact]]) -> list[tuple[str, Impact]]:
    """Sort named impacts: those whose fits failed come first, and then the largest."""

    def size(impact: Impact) -> float:
        largest = np.abs([impact.up, impact.down]).max()
        return float(np.nan_to_num(largest, nan=math.inf))

    return sorted(rows, key=lambda row: -size(row[1]))


@isolated
def impacts(
    m: Minuit,
    parameter: str,
    *,
    executor: Executor | None = None,
    groups: Mapping[str, str | Sequence[str]] | None = None,
) -> Impacts:
    """Compute the pull of every other free parameter, and its impact on this one.

    Each nuisance is fixed one error above and below its best fit, within its bounds, while
    the rest are fitted again. A signal's strength may then pass its own bounds, as long as all
    yields stay positive. A warning names the impacts that a bound still cuts short.

    Parameters
    ----------
    m
        A fitted Minuit object. It is not changed.
    parameter
        The parameter of interest.
    executor
        The executor that runs the fits.
    groups
        By name, the nuisances of a group, or patterns such as ``"jes_*"``. The default is a
        datacard's groups.
    """
    problem = Problem.of(m)
    index = problem.index(parameter)
    members = _group_members(problem, index, groups)
    best = best_fit(problem)
    covariance = _covariance(problem, best.x)
    if covariance is None:
        raise ValueError(
            "The fit has no errors: the data cannot tell some parameters apart. Fix or "
            "constrain one, and fit again."
        )
    errors = np.sqrt(covariance.diagonal())
    errors[problem.free & (errors == 0)] = math.nan
    shifts = _run_refits(_Shifts(problem, best.x, covariance, index), executor)
    _warn_of_bounds(problem, best.x, index, shifts)
    nuisances = _nuisance_impacts(problem, best.x, errors, shifts)
    exact = _error_with_exact_mc(problem, best.x, index)
    from_mc = math.sqrt(np.maximum(errors[index] ** 2 - exact**2, 0.0))
    result = Impacts(
        parameter,
        float(best.x[index]),
        float(errors[index]),
        dict(_by_size(nuisances.items())),
        from_mc,
        _group_errors(covariance, index, members),
    )
    _warn_of_failures(result)
    _warn_of_runaways(result, nuisances)
    return result


class _Response(NamedTuple):
    """How the parameter of interest moves with one nuisance."""

    up: float
    down: float
    #: Whether a bound has cut either short.
    is_cut: bool


@dataclass
class _Shifts:
    """A task for an executor, which refits with nuisances moved by one error."""

    problem: Problem
    best: Floats
    covariance: Floats
    #: The index of the parameter of interest.
    index: int

    def __call__(self, nuisances: list[int]) -> list[_Response]:
        """For each nuisance, return the shifts with it fixed one error up and one down."""
        fixed = np.repeat(nuisances, 2)
        signs = np.tile([1, -1], len(nuisances))
        steps = np.sqrt(self.covariance[fixed, fixed]) * signs
        wanted = self.best[fixed] + steps
        values = wanted.clip(*self.problem.bounds[:, fixed])
        x, valid = refit_nearby(self.problem, self.best, self.covariance, fixed, values)
        is_stopped = self._continue_beyond_bounds(x, valid, fixed)
        shifts = x[:, self.index] - self.best[self.index]
        shifts = np.where(valid & (steps != 0), shifts, math.nan)
        is_cut = (is_stopped | (values != wanted)).reshape(-1, 2).any(axis=1)
        ups, downs = shifts.reshape(-1, 2).T.tolist()
        return list(map(_Response, ups, downs, is_cut.tolist()))

    def _continue_beyond_bounds(self, x: Floats, valid: Bools, fixed: Ints) -> Bools:
        """Free the parameter of interest of its bounds in the fits of ``x`` that end at one.

        Returns the fits that stay there, as the model has no meaning beyond.
        """
        problem = self.problem
        is_stopped = valid & problem.at_bound(x)[:, self.index]
        # A function of the user's may have its bounds for a reason, but a scale goes on linearly.
        if problem.at_bound(self.best)[self.index] or not problem.total.is_plain_scale(
            self.index
        ):
            return is_stopped
        bounds = problem.bounds.copy()
        bounds[:, self.index] = -math.inf, math.inf
        unbounded = problem.but(bounds=bounds)
        for row in np.flatnonzero(is_stopped).tolist():
            found = unbounded.minimize(x[row], {fixed[row]: x[row, fixed[row]]})
            with collecting() as penalties:
                warn_of_penalties(problem.total, found.x, "")
            if found.valid and not penalties:
                x[row] = found.x
                is_stopped[row] = False
        return is_stopped


def _run_refits(task: _Shifts, executor: Executor | None) -> dict[int, _Response]:
    """Return the shifts by the index of each nuisance."""
    others = [int(i) for i in task.problem.free.nonzero()[0] if i != task.index]
    batches = [
        others[first : first + _BATCH] for first in range(0, len(others), _BATCH)
    ]
    shifts = Runner(task, executor).ordered(batches, "impacts")
    return dict(zip(others, itertools.chain(*shifts), strict=True))


def _nuisance_impacts(
    problem: Problem, best: Floats, errors: Floats, shifts: Mapping[int, _Response]
) -> dict[str, Impact]:
    """Return the impacts in the order of the parameters."""
    priors = problem.total.priors()
    nuisances = {}
    for i, (up, down, _) in shifts.items():
        value = float(best[i])
        error = float(errors[i])
        centre, width = priors.get(i, (math.nan, math.nan))
        pull = (value - centre) / width
        nuisances[problem.names[i]] = Impact(
            value, error, pull, error / width, up, down
        )
    return nuisances


def _warn_of_bounds(
    problem: Problem, best: Floats, index: int, shifts: Mapping[int, _Response]
) -> None:
    if problem.at_bound(best)[index]:
        warn(
            f"{problem.names[index]!r} is at its limit, where nothing can move it, so the impacts "
            "are too small. Widen its bounds with m.limits, and fit again."
        )
    elif cut := [problem.names[i] for i, shift in shifts.items() if shift.is_cut]:
        warn(
            f"The impacts of {listing(map(repr, cut), most=4)} are too small, because a bound "
            f"stops the nuisance or {problem.names[index]!r}. Widen it with m.limits."
        )


def _warn_of_failures(result: Impacts) -> None:
    failed = [
        name for name, each in result._ranked() if math.isnan(each.up + each.down)
    ]
    if failed:
        warn(
            f"The fits for {listing(map(repr, failed))} failed. Their impacts are NaN."
        )


def _warn_of_runaways(result: Impacts, nuisances: Mapping[str, Impact]) -> None:
    runaways = [
        name
        for name, each in nuisances.items()
        if max(abs(each.up), abs(each.down)) > RUNAWAY_IMPACT * result.error
    ]
    if runaways:
        warn(
            f"With {listing(map(repr, runaways))} moved by one error, {result.parameter!r} "
            "moves by over ten of its own, or runs off to infinity. Limit it, or use "
            "fm.profile for both."
        )


def _group_members(problem: Problem, index: int, groups: Any) -> dict[str, list[int]]:
    """Return the indices of each group's free nuisances."""
    if groups is None:
        groups = getattr(problem.objective.cost, "groups", {})
    if not isinstance(groups, Mapping):
        raise wrong("groups", "a dict from names to lists of nuisances", groups)
    members = {}
    for group, patterns in groups.items():
        chosen = set()
        for pattern in names(f"The group {group!r}", patterns):
            chosen.update(_matching(pattern, problem.names, group))
        indices = (i for i, name in enumerate(problem.names) if name in chosen)
        members[str(group)] = [i for i in indices if problem.free[i] and i != index]
    return members


def _matching(pattern: str, parameters: Sequence[str], group: str) -> list[str]:
    """Return the parameter of exactly this name, or else all that match it as a pattern."""
    if pattern in parameters:
        return [pattern]
    # The brackets of "gamma[0]" are part of its name.
    matches = fnmatch.filter(parameters, pattern.replace("[", "[[]"))
    if not matches:
        raise ValueError(
            f"In the group {group!r}, no parameter matches {pattern!r}. "
            f"{nearest(pattern, parameters)}"
        )
    return matches


def _group_errors(
    covariance: Floats, index: int, members: Mapping[str, list[int]]
) -> dict[str, float]:
    """Return the part of a parameter's error that each group explains, the largest first."""
    errors = np.sqrt(covariance.diagonal())
    parts = {}
    for group, indices in members.items():
        known = [i for i in indices if errors[i] > 0]
        shifts = covariance[index, known] / errors[known]
        scales = np.outer(errors[known], errors[known])
        correlation = covariance[np.ix_(known, known)] / scales
        parts[group] = math.sqrt(abs(shifts @ np.linalg.solve(correlation, shifts)))
    return dict(sorted(parts.items(), key=lambda pair: -pair[1]))


def _covariance(problem: Problem, start: Floats) -> Floats | None:
    """Fit, and return the covariance, or ``None`` if the fit fails or has a flat direction."""
    found = problem.minimize_each(start[np.newaxis], problem.free, FIT)
    if not found.valid[0] or found.outcomes[0, STATUS] == FLAT:
        return None
    return np.asarray(found.covariances[0])


def _error_with_exact_mc(problem: Problem, x: Floats, index: int) -> float:
    """Return a parameter's error with each bin's MC rates fixed at their best fit.

    It is infinite if the cost ignores the MC's noise anyway, and NaN if the fit fails.
    """
    total = problem.total
    if not any(channel.likelihood.sees_mc_variance for channel, _ in total.channels):
        return math.inf
    bin_parameters: set[str] = set()
    for channel, _ in total.regions:
        for template in channel.samples.templates:
            bin_parameters.update(template.effects.bin_parameters)
    free = problem.free.copy()
    free[[i for i in total.priors() if problem.names[i] in bin_parameters]] = False
    exact = total.with_channels(
        lambda channel, indices: channel.with_exact_mc(x[indices])
    )
    covariance = _covariance(problem.but(total=exact, free=free), x)
    if covariance is None:
        return math.nan
    return math.sqrt(covariance[index, index]) or math.nan
