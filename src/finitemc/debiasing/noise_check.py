"""The check of whether the MC's noise misleads a fit."""

import functools
from typing import Any

import numba
import numpy as np

from finitemc._jit.calls import take_error
from finitemc._jit.compilation import entry
from finitemc._messages import warn
from finitemc._typing import Floats
from finitemc.debiasing.noise_kernel import (
    COVERAGE,
    REPORT_SIZE,
    SHIFT,
    WIDENING,
    judge,
)
from finitemc.debiasing.parabola import without_outside_costs
from finitemc.engine.terms import Total
from finitemc.solver.problem import Problem

#: How the warning begins.
MISLED = "The MC's noise misleads this fit"
# Of a 68.3% interval, as for a shift of 0.85 errors. The estimate errs on the large side.
_LEAST_COVERAGE = 0.53
_MOST_WIDENING = 1.2
# In errors, and as a factor on the error: what is worth a mention once the fit is misled.
_NOTABLE_SHIFT = 0.3
_NOTABLE_WIDENING = 1.05


def most_misled(
    total: Total, x: Floats, bounds: Floats, covariance: Floats
) -> tuple[int, Floats]:
    """The index of the parameter that the MC's noise misleads most, or −1; and its report."""
    report = np.empty(REPORT_SIZE)
    worst = _judge()(total.packed.address, x, bounds, covariance, report)
    if worst < 0:
        take_error(aborted=False)
    return worst, report


@functools.cache
def _judge() -> Any:
    row, matrix = numba.float64[::1], numba.float64[:, ::1]
    return entry(judge, numba.int64, row, matrix, matrix, row)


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
        worst, report = most_misled(total, x, problem.frame, covariance)
    if worst < 0 or (
        report[COVERAGE] > _LEAST_COVERAGE and report[WIDENING] < _MOST_WIDENING
    ):
        return
    shift = -report[SHIFT]
    widening = report[WIDENING]
    faults = []
    if abs(shift) > _NOTABLE_SHIFT:
        size = f"{abs(shift):.1f}" if abs(shift) < 100 else "over 100"
        faults.append(f"is too {'high' if shift > 0 else 'low'} by {size} errors")
    # The estimate does not know that the yield of a lone normalised template is free of noise.
    samples = (term.samples.sources for term, _ in total.channels)
    is_normalised = all(len(each) == 1 and each[0].keeps_total for each in samples)
    if widening > _NOTABLE_WIDENING and not is_normalised:
        faults.append(f"has an error that is {widening:.1f} times too small")
    if faults:
        warn(
            f"{MISLED}: by a rough estimate, {problem.names[worst]!r} {' and '.join(faults)}. "
            'Use fm.debias(m), and method="debiased" for intervals and tests.'
        )
