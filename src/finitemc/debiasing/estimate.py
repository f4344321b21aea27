"""The best fit without the bias that finite MC gives a likelihood."""

import math
from dataclasses import dataclass

import numpy as np
from iminuit import Minuit
from iminuit.util import Matrix

from finitemc._messages import listing, warn
from finitemc._reports import Report, Table, rounded
from finitemc.debiasing.methods import debiased, rooted
from finitemc.solver.exploring.survey import best_fit
from finitemc.solver.problem import FIT, Problem


@dataclass(repr=False, eq=False)
class Debiased(Report):
    """The result of `debias`.

    Attributes
    ----------
    values, errors
        By name. A fixed parameter has the error 0, and one that the MC cannot determine ∞.
    shifts
        By name, the value less that of the Minuit object, in these errors.
    covariance
        Of all parameters. Like Minuit's, it takes names or numbers as indices.
    """

    values: dict[str, float]
    errors: dict[str, float]
    shifts: dict[str, float]
    covariance: Matrix

    def _parts(self) -> list[str | Table]:
        rows = [
            [
                name,
                rounded(self.values[name], error),
                rounded(error, error),
                f"{self.shifts[name]:+.2f}σ",
            ]
            for name, error in self.errors.items()
            if error
        ]
        return [Table(["", "debiased", "error", "shift"], rows)]


def debias(m: Minuit) -> Debiased:
    """Estimates and errors that hold with any amount of MC.

    They solve an equation whose mean is zero at the truth, whichever likelihood ``m`` has.
    The method is finitemc's own, and not the paper's; see the manual on coverage. Where the
    MC's noise changes less than 3% of an error, the result is the plain fit. For intervals,
    use `profile` with ``method="debiased"``.

    Parameters
    ----------
    m
        A fitted Minuit object over finitemc's costs, and any others that are nearly
        Gaussian. It is not changed.

    Examples
    --------
    >>> import finitemc as fm
    >>> m = fm.fit(fm.EffectiveBinnedNLL([1100, 1900, 3100], {"mc": [100, 200, 300]}))
    >>> result = fm.debias(m)
    >>> print(f"{result.values['mc']:.1f} ± {result.errors['mc']:.1f}")
    10.2 ± 0.4
    """
    problem = Problem.of(m)
    x, free = best_fit(problem).x, np.flatnonzero(problem.free).tolist()
    # Constrained nuisances are many, and the MC's noise reaches them through the others.
    main = sorted(set(free) - problem.total.priors().keys()) or free
    chosen = debiased(problem, main, x)
    lost = np.zeros(len(x), bool)
    if chosen is not problem:
        chosen, (x, *_), lost = rooted(chosen, x)
    # With one of those held, the other parameters still have errors.
    held = {i: x[i] for i in np.flatnonzero(lost)[:1].tolist()}
    x, moving = chosen.holding(x, held)
    found = chosen.minimize_each(x[np.newaxis], moving, FIT)
    x, matrix = found.x[0], found.covariances[0]
    if not found.valid[0]:
        lost = problem.free
    # On a limit the equation's variance can vanish, and says nothing about an interval.
    pressed = problem.free & ~lost & (problem.bounds == x).any(axis=0)
    lacking = np.flatnonzero(
        pressed
        & ~((problem.errors**2 < matrix.diagonal()) & (matrix.diagonal() < math.inf))
    )
    matrix[lacking], matrix[:, lacking] = 0.0, 0.0
    matrix[lacking, lacking] = problem.errors[lacking] ** 2
    matrix[lost, lost] = math.inf
    if pressed.any():
        names = listing(map(repr, np.compress(pressed, problem.names).tolist()))
        warn(
            f"The debiased estimate lies at the limit of {names}, where an error gives no "
            'interval. Use fm.profile or fm.upper_limit with method="debiased".'
        )
    covariance, errors = Matrix(problem.names), np.sqrt(matrix.diagonal())
    covariance[:] = matrix
    shifts = np.divide(
        x - problem.values, errors, out=np.zeros(len(x)), where=errors > 0
    )
    named = (
        dict(zip(problem.names, each.tolist(), strict=True))
        for each in (x, errors, shifts)
    )
    return Debiased(next(named), next(named), next(named), covariance)
