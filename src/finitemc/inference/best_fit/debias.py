"""The best fit without the bias that finite MC gives a likelihood."""

import math
from dataclasses import dataclass

import numpy as np
from iminuit import Minuit
from iminuit.util import Matrix

from finitemc._messages import Report, table
from finitemc.solver.methods import debiased, rooted
from finitemc.solver.problem import FIT, Problem
from finitemc.solver.survey import best_fit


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

    def __str__(self) -> str:
        rows = (
            [
                name,
                f"{self.values[name]:.6g}",
                f"{error:.4g}",
                f"{self.shifts[name]:+.2f}σ",
            ]
            for name, error in self.errors.items()
            if error
        )
        return table(["", "debiased", "error", "shift"], rows)


def debias(m: Minuit) -> Debiased:
    """Estimates and errors that hold with any amount of MC.

    They solve an equation whose mean is zero at the truth, whichever likelihood ``m`` has.
    The method is finitemc's own, and not the paper's; see the manual on coverage. Where the
    MC's noise changes less than 3% of an error, the result is the plain fit. For intervals,
    use `profile` with ``method="debiased"``.

    Parameters
    ----------
    m
        A fitted Minuit object over finitemc's costs and Gaussian constraints. It is not changed.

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
    main = [i for i in free if i not in problem.total.priors()] or free
    chosen = debiased(problem, main, x)
    if chosen is not problem:
        x = rooted(chosen, x)[1].x
    found = chosen.minimize_each(x[np.newaxis], problem.free, FIT)
    x, covariance = found.x[0], Matrix(problem.names)
    covariance[:] = (
        found.covariances[0]
        if found.valid[0]
        else np.diag(np.where(problem.free, math.inf, 0.0))
    )
    errors = np.sqrt(np.asarray(covariance).diagonal())
    lacking = problem.free & (errors == 0)  # at a limit without any curvature
    errors[lacking] = problem.errors[lacking]
    shifts = np.divide(
        x - problem.values, errors, out=np.zeros(len(x)), where=errors > 0
    )
    named = (
        dict(zip(problem.names, each.tolist(), strict=True))
        for each in (x, errors, shifts)
    )
    return Debiased(next(named), next(named), next(named), covariance)
