"""The choice between the plain likelihood and the debiased test."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from finitemc._arguments import flag, one_of
from finitemc._messages import listing, warn
from finitemc._typing import Bools, Floats
from finitemc.debiasing.equation import Equation
from finitemc.debiasing.score_test import Debiased, unresolved
from finitemc.solver.exploring.survey import Survey, best_fit, survey
from finitemc.solver.problem import FIT, Problem
from finitemc.solver.result import Minimum

Method = Literal["likelihood", "debiased"]

# In errors. Where the MC's noise changes less, the likelihood is the better test: it is
# exact for Poisson counts in ways that a score is not.
_NEGLIGIBLE = 0.03


def wants_debiasing(
    problem: Problem, method: Method, toys: int = 0, resample_mc: bool = False
) -> bool:
    """Toys with new MC need it too, since only its distribution hardly depends on the true MC.

    Another fitter's own likelihood has that fitter's toys.
    """
    one_of("method", method, "likelihood", "debiased")
    new_mc = flag("resample_mc", resample_mc) and problem.total.resamples_mc
    return method == "debiased" or (new_mc and bool(toys))


def surveyed(
    problem: Problem, axes: Sequence[int], debias: bool, best: Minimum | None = None
) -> tuple[Problem, Survey]:
    """The problem that tests these parameters, and its best fit with any other minima."""
    landscape = survey(problem, best or best_fit(problem), axes)
    if not debias or (chosen := debiased(problem, axes, landscape.best.x)) is problem:
        return problem, landscape
    for rival in landscape.rivals:
        if rival.value < landscape.best.value + 10:
            warn(
                "The debiased test looks only around the best fit, but the likelihood has "
                f"another minimum at {problem.describe(rival.x)}. Fit and test from there too."
            )
    chosen, root, _ = rooted(chosen, landscape.best.x)
    return chosen, Survey(root, [], [])


def debiased(problem: Problem, axes: Sequence[int], x: Floats) -> Problem:
    """The debiased problem; or the plain one, if the MC's noise does not matter around ``x``."""
    if problem.total.is_opaque:
        raise TypeError(
            "Debiasing needs to see the MC, which a plain function hides. Fit one of "
            "finitemc's costs, or a sum that has one."
        )
    tested = np.isin(np.arange(len(x)), axes)
    chosen = problem.but(debiased_for=tested, total=problem.total.resampling_mc())
    for index in axes:
        engine = Debiased(
            problem.total, np.arange(len(x)) == index, problem.bounds, problem.errors
        )
        for sigmas in (0, 3, -2):
            place = np.clip(
                x[index] + sigmas * problem.errors[index], *problem.bounds[:, index]
            )
            point = (
                problem.minimize(x, {index: place}) if sigmas else Minimum(x, 0.0, True)
            )
            effect = engine.look(point.x, problem.free)[1] if point.valid else 0.0
            if engine.equation.rescales_data or not effect < _NEGLIGIBLE:
                engine.equation.check(x)
                return chosen
    return problem


def rooted(problem: Problem, start: Floats) -> tuple[Problem, Minimum, Bools]:
    """A debiased problem with its errors, its estimate, and what the MC cannot determine."""
    tested = problem.debiased_for
    assert tested is not None
    found = problem.minimize_each(start[np.newaxis], problem.free, FIT)
    root, errors = problem.first_of(found), found.errors[0]
    lost = noise_only(problem, start) & tested
    if root.valid:
        lost |= noise_only(problem, root.x) & tested
    if root.valid and not lost.any():
        known = (errors > problem.errors / 10) & (errors < 10 * problem.errors)
        return problem.but(errors=np.where(known, errors, problem.errors)), root, lost
    names = listing(
        map(repr, np.compress(lost if lost.any() else tested, problem.names).tolist())
    )
    if not lost.any():
        warn(
            f"The debiased equation has no root near the best fit, so {names} has no debiased "
            "estimate, and a region may be open or in pieces. Merge bins, or simulate more."
        )
        return problem, Minimum(start, 0.0, True), tested
    warn(
        f"The MC's noise is as large as what tells {names} from the other parameters. A debiased "
        "interval is then open, or ends only where some parameter meets its limit. Merge "
        "samples or bins, or simulate more."
    )
    if np.count_nonzero(tested) == 1:  # whatever its test rejected would be chance
        problem = problem.but(debiased_for=tested & ~lost)
    elif root.valid:
        return problem, root, lost
    held = {i: start[i] for i in np.flatnonzero(lost)[:1].tolist()}
    return problem, Minimum(problem.minimize(start, held).x, 0.0, True), lost


def noise_only(problem: Problem, x: Floats) -> Bools:
    """The parameters that the MC cannot determine."""
    equation = Equation(problem.total, problem.bounds, problem.errors)
    with problem.confining():
        return unresolved(equation(x, problem.free), problem.free)
