"""One fit, with the checks that are easy to forget."""

import math
import time
from typing import Any

import numpy as np
from iminuit import Minuit

from finitemc._messages import listing, warn
from finitemc._typing import Floats
from finitemc.cost.constraints import warn_of_constraints
from finitemc.debiasing.noise_check import warn_of_noise
from finitemc.engine.checks import warn_of_escapes, warn_of_penalties
from finitemc.solver.exploring.jumps import warn_of_jumps
from finitemc.solver.exploring.starts import fit_from
from finitemc.solver.minuit import handover
from finitemc.solver.outcome import CONVERGED, KINK, NOT_FINITE, OUT_OF_STEPS
from finitemc.solver.problem import Problem
from finitemc.solver.result import Minima
from finitemc.solver.tolerances import LEAST_EIGENVALUE, LOWER_MINIMUM

# Where other parameters explain all but this share of one's curvature, the rest is rounding.
_INSEPARABLE = 1e-10
# In errors.
_TOLERATED_BIAS = 0.1
_FAILURES = {
    OUT_OF_STEPS: "it was still moving after its last step",
    NOT_FINITE: "the cost or its derivatives are not finite",
}


def fit(cost: Any, /, **start: float) -> Minuit:
    """Find the best fit and its covariance, and return them as a new Minuit object.

    It warns if the fit is not valid, if a parameter ends at a limit or acts in steps, if a
    bin's prediction ends up not positive, if a constraint is missing or misspelt, and if the
    MC's noise shifts the result or makes its errors too small; see `debias`. A
    parameter that has no effect is fixed. A cost may have up to 5,000 parameters.

    Parameters
    ----------
    cost
        A cost, or a sum of costs and constraints. Or a Minuit object, which is not changed,
        to fit again from its values, with its limits and fixed parameters.
    **start
        Start values that replace those of ``cost.start``, or the Minuit object's.

    Examples
    --------
    >>> import finitemc as fm
    >>> m = fm.fit(fm.PoissonBinnedNLL([40, 60], {"mc": [20, 30]}))
    >>> print(f"{m.values['mc']:.2f} ± {m.errors['mc']:.2f}")
    2.00 ± 0.20
    """
    began, problem = time.perf_counter(), Problem.starting(cost, start)
    warn_of_constraints(problem.total, problem.free_names)
    found = fit_from(problem, problem.values)
    result = checked(problem, found, began)
    if found.valid[0] and not _warn_of_asimov_bias(problem, found.covariances[0]):
        warn_of_noise(problem, found.x[0], found.covariances[0])
    if (
        getattr(problem.objective.cost, "verbose", 0) >= 1
    ):  # the solver makes no such calls
        problem.objective.cost(*result.values)
    return result


def checked(problem: Problem, found: Minima, began: float) -> Minuit:
    """One result as a Minuit object, with a warning for whatever is wrong with it."""
    status, _, edm, conditioning, calls = found.outcome()
    total = problem.total
    x, value, valid = problem.first_of(found)
    if not math.isfinite(value):
        value = problem.value(x)  # which raises the model's own error, if it has one
    covariance, count = found.covariances[0], np.count_nonzero(problem.free)
    complete = np.count_nonzero(covariance.diagonal()) == count
    if not (complete or status == NOT_FINITE):
        covariance = problem.completed_covariance(x, covariance)
    errors = np.sqrt(covariance.diagonal())
    separable = conditioning > _INSEPARABLE or not count
    accurate = status == CONVERGED and complete and separable

    hidden = None if status == NOT_FINITE else warn_of_jumps(problem, x)
    if hidden is not None:
        valid, accurate = valid and hidden < LOWER_MINIMUM, False
    elif status != CONVERGED or not separable:
        warn(_complaint(problem, x, status, covariance))
    valid &= total.is_faithful(x)
    if valid:
        _warn_at_limits(problem, x, errors)
    if status != NOT_FINITE:
        warn_of_penalties(total, x, "the best fit")
    if valid and total.channels:
        warn_of_escapes(total, x, "the best fit")

    wider = (problem.objective.errordef or total.errordef) / total.errordef
    known = errors > 0
    errors = np.where(known, errors * math.sqrt(wider), problem.errors)
    setting = handover.MinuitParameters(
        problem.names, x, errors, problem.bounds, problem.free
    )
    if accurate and (lost := handover.beyond_minuit(setting)):
        warn(
            f"Minuit's own steps cannot resolve {listing(map(repr, lost))} at this size or "
            "within these limits. This fit is right, and so are finitemc's calls on it, but do "
            "not trust its migrad, hesse, minos or mncontour. For those, use units and limits "
            "nearer to the error."
        )
    verdict = handover.Verdict(
        value * total.errordef,
        covariance * wider if np.count_nonzero(known) == count else None,
        valid,
        accurate,
        2 * total.errordef * (0.0 if status == KINK else edm),
        calls,
        problem.minimizer.name,
        time.perf_counter() - began,
    )
    return handover.at_minimum(problem.objective, setting, verdict)


def _warn_of_asimov_bias(problem: Problem, covariance: Floats) -> bool:
    """Returns whether the data are Asimov data, which share their noise with the MC."""
    total = problem.total
    if not total.regions or any(term.truth is None for term, _ in total.regions):
        return False
    truth = problem.values.copy()
    for term, indices in total.channels:
        truth[indices] = truth[indices] if term.truth is None else term.truth
    biased = [
        term.title for term, _ in total.regions if not term.likelihood.fits_asimov
    ]
    errors = np.sqrt(covariance.diagonal())
    if biased and problem.minimizer.has_compiled_derivatives and errors.any():
        shifts = (
            -covariance
            @ total.packed.gradient(truth)
            / np.where(errors > 0, errors, np.inf)
        )
        if abs(shifts[worst := int(np.abs(shifts).argmax())]) > _TOLERATED_BIAS:
            warn(
                f"With so little MC, {biased[0]} is biased on Asimov data: it moves "
                f"{problem.names[worst]!r} by about {shifts[worst]:+.2g} errors, so a sensitivity from "
                "them is off. Take that from toys (fm.toys, or toys=n), or use ConwayChi2 or "
                "BarlowBeestonNLL, which have no such bias."
            )
    return True


def _warn_at_limits(problem: Problem, x: Floats, errors: Floats) -> None:
    # A vast error makes any place look near a limit.
    pressed = problem.at_bound(x, np.minimum(errors, 0.1 * problem.frame[2]))
    if np.count_nonzero(pressed):
        indices = (f"{problem.names[i]!r} ({x[i]:.6g})" for i in pressed.nonzero()[0])
        warn(
            f"The fit ends at the limit of {listing(indices)}. Errors come from the curvature "
            "there, and give no interval; use fm.profile or fm.upper_limit."
        )


def _complaint(problem: Problem, x: Floats, status: int, covariance: Floats) -> str:
    if status > KINK:
        reason = _FAILURES.get(
            status, "no step lowers the cost, though its gradient says so"
        )
        return (
            f"The fit did not converge, so its values and errors mean nothing: {reason}, at "
            f"{problem.describe(x)}. Try other start values, or limit or fix a parameter."
        )
    if status == KINK:
        return (
            "The best fit lies on a kink of the cost, as where a bin's prediction is driven "
            "to zero, so the covariance is not accurate. Use fm.profile for intervals."
        )
    if alike := _inseparable(problem, covariance):
        return (
            f"The data can hardly tell {listing(map(repr, alike))} apart, so their errors are "
            "not accurate. Fix or constrain one, or check with fm.profile."
        )
    known = np.where(problem.free, covariance.diagonal(), -1.0)
    flattest = problem.names[
        int(np.where(known == 0, np.inf, known / problem.frame[2] ** 2).argmax())
    ]
    return (
        "The covariance is not accurate: at the best fit, the cost does not rise with every "
        f"parameter, and least with {flattest!r}. Fix it, or use fm.profile for intervals."
    )


def _inseparable(problem: Problem, covariance: Floats) -> list[str]:
    """The parameters that are correlated beyond 0.9995."""
    known = np.flatnonzero(covariance.diagonal() > 0)
    errors = np.sqrt(covariance.diagonal()[known])
    sizes, directions = np.linalg.eigh(
        covariance[np.ix_(known, known)] / np.outer(errors, errors)
    )
    shares = (directions[:, sizes < LEAST_EIGENVALUE] ** 2).sum(axis=1)
    return [problem.names[i] for i in known[shares > 0.01]]
