"""One fit, with the checks that are easy to forget."""

import contextlib
from collections.abc import Container
from typing import Any

import numpy as np
from iminuit import Minuit

from finitemc._messages import listing, nearest, warn
from finitemc._typing import Floats, Ints
from finitemc.cost.base import BinnedCost
from finitemc.cost.constraints import unconstrained
from finitemc.cost.hooks import (
    is_cost,
    objective_of,
    parameters_of,
    placed_terms,
    terms,
)
from finitemc.inference.problem import LOWER_MINIMUM, Problem

# For two parameters, a correlation beyond 0.9995.
_FLAT = 5e-4
# From this cost × error² on, rounding shows in the fourth digit of an error.
_NOISY = 1e10
_DECADES = 13


def fit(cost: Any, /, **start: float) -> Minuit:
    """Run Migrad and Hesse, and return the Minuit object.

    It warns if the fit is not valid, if a bin's prediction ends up not positive, and if a
    systematic has no constraint. A parameter that has no effect is fixed.

    Parameters
    ----------
    cost
        A cost, or a sum of costs and constraints.
    **start
        Start values that replace those of ``cost.start``.

    Examples
    --------
    >>> import finitemc as fm
    >>> m = fm.fit(fm.PoissonBinnedNLL([40, 60], {"mc": [20, 30]}))
    >>> print(f"{m.values['mc']:.2f} ± {m.errors['mc']:.2f}")
    2.00 ± 0.20
    """
    return run(prepare(cost, start))


def prepare(cost: Any, start: dict[str, float]) -> Minuit:
    """A Minuit object at the start values."""
    parameters = parameters_of(terms(cost))
    if not parameters:
        raise ValueError("The cost has no parameters to fit. Call it to get its value.")
    for name, value in start.items():
        if name not in parameters:
            raise ValueError(
                f"There is no parameter {name!r}. {nearest(name, parameters)}"
            )
        low, high = parameters[name].low, parameters[name].high
        if not (low <= value <= high and np.isfinite(value)):
            raise ValueError(
                f"The start value {name} = {value} is outside the limits ({low}, {high}). "
                "Choose one within them, or make a Minuit object and set m.limits."
            )
    values = [start.get(name, each.initial) for name, each in parameters.items()]
    minuit = Minuit(cost, *values)
    useful = set[int]()
    for term, places in placed_terms(cost):
        inert = term._inert() if isinstance(term, BinnedCost) else []
        useful.update(i for i in places if minuit.parameters[i] not in inert)
    for i in set(range(len(values))) - useful:
        minuit.fixed[i] = True
    return minuit


def run(minuit: Minuit) -> Minuit:
    """Fit a prepared Minuit object, and check the result."""
    cost = objective_of(minuit).cost
    warn_unconstrained(
        cost, [name for name in minuit.parameters if not minuit.fixed[name]]
    )
    start = np.array(minuit.values)
    _migrad(minuit)
    if not np.isfinite([minuit.fval, *minuit.values]).all():
        minuit.values = start
        minuit.errors = np.where(start != 0, 0.01 * abs(start), 0.1)
    # Minuit's transformation is flat at a limit, and so is an MC-aware cost far above the
    # data. Both can pass for a minimum.
    if minuit.fmin.has_parameters_at_limit or not minuit.valid:
        _retry(minuit, Problem(minuit), np.array(minuit.values))
    if any(
        term._overshoots(np.array(minuit.values)[at]) for term, at in binned_terms(cost)
    ):
        problem = Problem(minuit)
        _retry(minuit, problem, _shrunk(problem, start))
    if minuit.nfit:
        _hesse(minuit)
    if not minuit.valid:
        warn(
            "The fit did not converge, so its values and errors mean nothing. Print the "
            "Minuit object to see why; try other start values, or fix a parameter."
        )
    elif minuit.nfit and not minuit.accurate:
        warn(
            "The covariance is not accurate: a parameter may be at a limit, or the data "
            "cannot tell two apart. Use fm.profile for intervals."
        )
    elif minuit.nfit > 1 and (alike := _inseparable(minuit)):
        warn(
            f"The data can hardly tell {listing(map(repr, alike))} apart, so their errors may "
            "be artefacts of rounding. Fix or constrain one, or check with fm.profile."
        )
    warn_of_walls(cost, np.array(minuit.values), "the best fit")
    return minuit


def _retry(minuit: Minuit, problem: Problem, start: Floats) -> None:
    """Move the fit to where a descent from ``start`` ends, if that is lower."""
    found = problem.minimize(start)
    gain = minuit.fval / minuit.errordef - found.value
    if found.valid and not gain < LOWER_MINIMUM / 10:
        minuit.values = found.x
        _migrad(minuit)


def _shrunk(problem: Problem, x: Floats) -> Floats:
    """``x`` with each free parameter at the power of ten below it that fits best."""
    for i in problem.free.nonzero()[0]:
        trials = np.tile(x, (_DECADES, 1))
        trials[:, i] = np.clip(x[i] * 0.1 ** np.arange(_DECADES), *problem.box[:, i])
        with contextlib.suppress(ValueError):  # the model is undefined at some of them
            x = min(trials, key=problem.value)
    return x


def warn_of_walls(cost: Any, x: Floats, where: str) -> None:
    """Tell of bins whose cost at ``x`` is no likelihood."""
    for term, places in binned_terms(cost):
        term._warn_at(x[places], where)


def warn_unconstrained(cost: Any, free: Container[str]) -> None:
    """Tell of free systematics that no Gaussian covers."""
    if is_cost(cost) and (
        loose := [name for name in unconstrained(cost) if name in free]
    ):
        warn(
            f"The systematic {listing(map(repr, loose))} has no constraint, so it floats "
            "freely. Use fm.constrained(cost) instead."
        )


def _inseparable(minuit: Minuit) -> list[str]:
    """The parameters along a flat direction, which Hesse can take for a shallow one."""
    free = np.flatnonzero(np.diag(minuit.covariance) > 0)
    correlation = np.array(minuit.covariance.correlation())[np.ix_(free, free)]
    sizes, directions = np.linalg.eigh(correlation)
    if len(free) < 2 or sizes[0] > _FLAT:
        return []
    return [minuit.parameters[i] for i in free[abs(directions[:, 0]) > 0.1]]


def _migrad(minuit: Minuit) -> None:
    # The default tolerance leaves values up to 1.4% of their error from the minimum.
    minuit.tol = 1e-3
    minuit.migrad(iterate=1)
    minuit.tol = None
    if not minuit.valid:
        minuit.migrad()


def _hesse(minuit: Minuit) -> None:
    """Hesse, without limits that are far away and would cost it digits.

    It steps a limited parameter by at most 0.5. For a yield of millions in a fit of very
    many bins, the cost's last digit then makes errors wrong by several percent.
    """
    lifted = {}
    for p in minuit.params:
        if p.has_limits and not p.is_fixed and abs(minuit.fval) * p.error**2 > _NOISY:
            low, high = minuit.limits[p.name]
            if min(p.value - low, high - p.value) > 5 * p.error:
                lifted[p.name], minuit.limits[p.name] = (low, high), None
    minuit.hesse()
    for name, limits in lifted.items():
        minuit.limits[name] = limits


def binned_terms(cost: Any) -> list[tuple[BinnedCost, Ints]]:
    """The channels of a cost, each with the places of its parameters."""
    placed = placed_terms(cost) if is_cost(cost) else []
    return [pair for pair in placed if isinstance(pair[0], BinnedCost)]
