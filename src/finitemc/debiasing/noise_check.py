"""The check of whether the MC's noise misleads a fit."""

import numpy as np

from finitemc._messages import warn
from finitemc._typing import Floats
from finitemc.debiasing.noise_kernel import COVERAGE, SHIFT, WIDENING
from finitemc.debiasing.parabola import without_outside_costs
from finitemc.solver.problem import Problem

#: How the warning begins.
MISLED = "The MC's noise misleads this fit"
# Of a 68.3% interval, as for a shift of 0.85 errors. The estimate errs on the large side.
_LEAST_COVERAGE = 0.53
_MOST_WIDENING = 1.2


def warn_of_noise(problem: Problem, x: Floats, covariance: Floats) -> None:
    """Warn if a best fit is shifted, or its errors are too small."""
    total = problem.total
    if not total.channels:
        return
    if total.outside_costs:
        errors = np.sqrt(covariance.diagonal())
        with np.errstate(all="ignore"):
            total = without_outside_costs(
                total, x, np.where(errors > 0, errors, problem.errors), problem.bounds
            )
    with problem.confining():
        worst, report = total.packed.misled(x, problem.frame, covariance)
    if worst < 0 or (
        report[COVERAGE] > _LEAST_COVERAGE and report[WIDENING] < _MOST_WIDENING
    ):
        return
    shift, widening, faults = -report[SHIFT], report[WIDENING], []
    if abs(shift) > 0.3:
        size = f"{abs(shift):.1f}" if abs(shift) < 100 else "over 100"
        faults.append(f"is too {'high' if shift > 0 else 'low'} by {size} errors")
    # The estimate does not know that the yield of a lone normalised template is free of noise.
    samples = (term.samples.sources for term, _ in total.channels)
    if widening > 1.05 and not all(
        len(each) == 1 and each[0].keeps_total for each in samples
    ):
        faults.append(f"has an error that is {widening:.1f} times too small")
    if faults:
        warn(
            f"{MISLED}: by a rough estimate, {problem.names[worst]!r} {' and '.join(faults)}. "
            'Use fm.debias(m), and method="debiased" for intervals and tests.'
        )
