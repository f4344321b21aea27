"""Fits from many starts."""

import math
import time
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
from iminuit import Minuit

from finitemc._arguments import count
from finitemc._execution import Runner
from finitemc._messages import collecting, warn
from finitemc._typing import Floats
from finitemc.cost.constraints import warn_of_constraints
from finitemc.inference.best_fit.fit import checked
from finitemc.inference.coverage.ensemble import entropy
from finitemc.solver.exploring.starts import fit_from
from finitemc.solver.problem import Problem
from finitemc.solver.result import FIT, Minima, Minimum
from finitemc.solver.tolerances import LOWER_MINIMUM

_MOST_STARTS = 100_000
# Limits further apart than this many times a parameter's size say nothing of where it is.
_TELLING_RANGE = 1e4


def minima(
    cost: Any, n: int = 32, seed: int | None = None, executor: Executor | None = None
) -> list[Minuit]:
    """Fit from many starts, and return one Minuit object per minimum, the best first.

    The first start is that of `fit`. In the others, a constrained parameter lies within two
    widths of its centre, and one with two limits between them. Any other lies within a
    factor of 30 of its start or first fit, on either side of zero where it may; so give
    limits to one whose range you know. No number of starts proves that nothing was missed.

    Parameters
    ----------
    cost
        A cost or sum of costs, or a Minuit object for its limits and fixed parameters.
    n
        The number of starts.
    seed
        Makes the starts reproducible, with any executor.
    executor
        Runs the fits.

    Examples
    --------
    >>> import finitemc as fm
    >>> sample = fm.Template([100], lambda c=1.0: c * c + 0.1, variance="zero")
    >>> found = fm.minima(fm.PoissonBinnedNLL([410], {"mc": sample}), seed=1)
    >>> sorted(round(m.values["c"], 3) for m in found)
    [-2.0, 2.0]
    """
    n = count("n", n)
    if not 1 <= n <= _MOST_STARTS:
        raise ValueError(
            f"n is the number of starts, from 1 to {_MOST_STARTS:,}, not {n}."
        )
    rng = np.random.default_rng(entropy(seed))
    began, problem = time.perf_counter(), Problem.starting(cost, {})
    warn_of_constraints(problem.total, problem.free_names)
    first = fit_from(problem, problem.values)
    starts = list(_starts(problem, first, n - 1, rng))
    fits = [
        problem.first_of(first),
        *Runner(_Descent(problem), executor).ordered(starts, "starts"),
    ]
    distinct: list[Minimum] = []
    for fit in sorted((fit for fit in fits if fit.valid), key=lambda fit: fit.value):
        if not any(_joined(problem, fit, lower) for lower in distinct):
            distinct.append(fit)
    if not distinct:
        return [checked(problem, first, began)]
    if (failed := sum(not fit.valid for fit in fits)) > n / 2:
        warn(
            f"The fits from {failed} of {n} starts failed, so minima may be missing. Limit the "
            "parameters to where the model is defined."
        )
    results = []
    for rank, fit in enumerate(distinct):
        found = problem.minimize_each(fit.x[np.newaxis], problem.free, FIT)
        with collecting() as messages:
            results.append(checked(problem, found, began))
        for message in messages if rank == 0 else ():
            warn(message)
    return results


@dataclass
class _Descent:
    problem: Problem

    def __call__(self, start: Floats) -> Minimum:
        with np.errstate(all="ignore"):
            found = self.problem.minimize(start)
            # Far above the data lie plateaus, which are no minima that anybody wants.
            if not found.valid or self.problem.total.overwhelms_data(found.x):
                return self.problem.first_of(fit_from(self.problem, start))
        return found


def _starts(
    problem: Problem, first: Minima, count: int, rng: np.random.Generator
) -> Floats:
    """A Latin hypercube: each parameter visits each of ``count`` parts of its range once."""
    size = len(problem.names)
    shares = (
        rng.permuted(np.tile(np.arange(count), (size, 1)), axis=1)
        + rng.random((size, count))
    ) / max(count, 1)
    gaussians, starts = problem.total.priors(), np.tile(problem.values, (count, 1))
    for i in problem.free.nonzero()[0].tolist():
        (low, high), share = problem.bounds[:, i].tolist(), shares[i]
        found, error = abs(first.x[0, i]), first.errors[0, i]
        sizes = [
            s for s in (abs(problem.values[i]), max(found, error)) if 0 < s < math.inf
        ] or [1.0]
        if i in gaussians:
            centre, width = gaussians[i]
            starts[:, i] = centre + width * (4 * share - 2)
        elif high - low < _TELLING_RANGE * max(sizes):
            starts[:, i] = low + (high - low) * share
            if low >= 0:  # a frequency or a mass has as many minima in each decade
                least = max(low, min(*sizes, high) / 30)
                starts[1::2, i] = least * (high / least) ** share[1::2]
        else:
            origin = min(max(0.0, low), high)
            signs = [sign for sign, end in ((-1, low), (1, high)) if end != origin]
            side, rest = np.divmod(share * len(signs), 1)
            least, most = min(sizes) / 30, max(sizes) * 30
            starts[:, i] = (
                origin
                + np.take(signs, side.astype(int)) * least * (most / least) ** rest
            )
    return starts.clip(*problem.bounds)


def _joined(problem: Problem, fit: Minimum, lower: Minimum) -> bool:
    """Whether two fits are one minimum: equally low, and with no ridge between them."""
    if fit.value > lower.value + LOWER_MINIMUM:
        return False
    level, way = fit.value + LOWER_MINIMUM, lower.x - fit.x
    # Uneven shares, since the middle of two periodic minima can be a third.
    for share in (0.382, 0.707, 0.159):
        between = fit.x + share * way
        try:
            if problem.value(between) <= level:
                continue
        except (ValueError, ArithmeticError):
            return False
        # A flat valley can bend, so look for its floor.
        index = int(np.argmax(np.abs(way) / problem.frame[2]))
        floor = problem.minimize(between, {index: between[index]})
        if not floor.value <= level:
            return False
    return True
