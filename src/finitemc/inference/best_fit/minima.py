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
from finitemc._settings import isolated
from finitemc._typing import Floats
from finitemc.cost.constraints import warn_of_constraints
from finitemc.inference.best_fit.fit import checked
from finitemc.inference.seeds import entropy
from finitemc.inference.tolerances import INFORMATIVE_RANGE
from finitemc.solver.exploring.starts import fit_from
from finitemc.solver.problem import Problem
from finitemc.solver.result import FIT, Minima, Minimum
from finitemc.solver.tolerances import LOWER_MINIMUM

_MOST_STARTS = 100_000
#: A parameter without useful bounds starts within this factor of its typical sizes.
_START_FACTOR = 30
#: The way between two fits is probed for a ridge at these fractions. They are uneven, since the
#: middle between two minima of a periodic parameter can be a third minimum.
_PROBES = 0.382, 0.707, 0.159


@isolated
def minima(
    cost: Any, n: int = 32, seed: int | None = None, executor: Executor | None = None
) -> list[Minuit]:
    """Fit from many starts, and return one Minuit object per minimum, the best first.

    The first start is that of `fit`. In the others, a constrained parameter lies within two
    widths of its centre, and a parameter with two bounds lies between them. Any other lies
    within a factor of 30 of its start value or its first fit, with either sign if allowed. So
    set bounds on a parameter whose range you know. No number of starts proves that no minimum
    was missed.

    Parameters
    ----------
    cost
        A cost or sum of costs, or a Minuit object for its bounds and fixed parameters.
    n
        The number of starts.
    seed
        A seed makes the starts reproducible, with any executor.
    executor
        The executor that runs the fits.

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
    began = time.perf_counter()
    problem = Problem.starting(cost, {})
    warn_of_constraints(problem.total, problem.free_names)
    first = fit_from(problem, problem.values)
    starts = list(_starts(problem, first, n - 1, rng))
    fits = [
        problem.first_of(first),
        *Runner(_Descent(problem), executor).ordered(starts, "starts"),
    ]
    distinct = _distinct(problem, fits)
    if not distinct:
        return [checked(problem, first, began)]
    failed = sum(not fit.valid for fit in fits)
    if failed > n / 2:
        warn(
            f"The fits from {failed} of {n} starts failed, so minima may be missing. Limit the "
            "parameters to where the model is defined."
        )
    results = []
    for rank, fit in enumerate(distinct):
        found = problem.minimize_each(fit.x[np.newaxis], problem.free, FIT)
        with collecting() as messages:
            results.append(checked(problem, found, began))
        if rank == 0:  # only the warnings about the best minimum are passed on
            for message in messages:
                warn(message)
    return results


@dataclass
class _Descent:
    """A task for an executor, which fits from one start."""

    problem: Problem

    def __call__(self, start: Floats) -> Minimum:
        with np.errstate(all="ignore"):
            found = self.problem.minimize(start)
            # If the prediction far exceeds the data, the cost has plateaus that mimic minima.
            if not found.valid or self.problem.total.overwhelms_data(found.x):
                return self.problem.first_of(fit_from(self.problem, start))
        return found


def _starts(
    problem: Problem, first: Minima, count: int, rng: np.random.Generator
) -> Floats:
    """Draw ``count`` starts as a Latin hypercube, with a row for each.

    Each parameter then lies once in each of ``count`` equal parts of its range.
    """
    size = len(problem.names)
    parts = rng.permuted(np.tile(np.arange(count), (size, 1)), axis=1)
    quantiles = (parts + rng.random((size, count))) / max(count, 1)
    priors = problem.total.priors()
    starts = np.tile(problem.values, (count, 1))
    for i in problem.free.nonzero()[0].tolist():
        low, high = problem.bounds[:, i].tolist()
        sizes = _typical_sizes(problem, first, i)
        if i in priors:
            centre, width = priors[i]
            starts[:, i] = centre + width * (4 * quantiles[i] - 2)
        elif high - low < INFORMATIVE_RANGE * max(sizes):
            starts[:, i] = _between_bounds(quantiles[i], low, high, sizes)
        else:
            starts[:, i] = _around_sizes(quantiles[i], low, high, sizes)
    return starts.clip(*problem.bounds)


def _typical_sizes(problem: Problem, first: Minima, index: int) -> list[float]:
    """List a parameter's magnitudes at its start and in the first fit, as far as usable."""
    at_start = abs(problem.values[index])
    in_fit = max(abs(first.x[0, index]), first.errors[0, index])
    return [size for size in (at_start, in_fit) if 0 < size < math.inf] or [1.0]


def _between_bounds(
    quantiles: Floats, low: float, high: float, sizes: list[float]
) -> Floats:
    """Spread starts evenly between two bounds. If both are positive, half are even in the log."""
    starts = low + (high - low) * quantiles
    if low >= 0:  # a frequency or a mass has as many minima in each decade
        least = max(low, min(*sizes, high) / _START_FACTOR)
        starts[1::2] = least * (high / least) ** quantiles[1::2]
    return starts


def _around_sizes(
    quantiles: Floats, low: float, high: float, sizes: list[float]
) -> Floats:
    """Spread starts evenly in the log of their distance from zero, or from the nearest bound."""
    origin = min(max(0.0, low), high)
    allowed_signs = [sign for sign, end in ((-1, low), (1, high)) if end != origin]
    sides, exponents = np.divmod(quantiles * len(allowed_signs), 1)
    signs = np.take(allowed_signs, sides.astype(int))
    least = min(sizes) / _START_FACTOR
    most = max(sizes) * _START_FACTOR
    return np.asarray(origin + signs * least * (most / least) ** exponents)


def _distinct(problem: Problem, fits: list[Minimum]) -> list[Minimum]:
    """Keep the lowest valid fit of each minimum, the best first."""
    valid = (fit for fit in fits if fit.valid)
    distinct: list[Minimum] = []
    for fit in sorted(valid, key=lambda fit: fit.value):
        if not any(_same_minimum(problem, fit, lower) for lower in distinct):
            distinct.append(fit)
    return distinct


def _same_minimum(problem: Problem, fit: Minimum, lower: Minimum) -> bool:
    """Whether two fits are one minimum: equally low, and with no ridge between them."""
    if fit.value > lower.value + LOWER_MINIMUM:
        return False
    level = fit.value + LOWER_MINIMUM
    way = lower.x - fit.x
    for fraction in _PROBES:
        between = fit.x + fraction * way
        try:
            if problem.value(between) <= level:
                continue
        except (ValueError, ArithmeticError):
            return False
        # A flat valley can curve away from the straight line, so look for its floor.
        sizes = problem.sizes
        index = int(np.argmax(np.abs(way) / sizes))
        floor = problem.minimize(between, {index: between[index]})
        if not floor.value <= level:
            return False
    return True
