"""Sampling the posterior with emcee."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
from iminuit import Minuit

from finitemc._arguments import by_name, count
from finitemc._execution import Runner, progress
from finitemc._messages import nearest, require, warn
from finitemc._reports import Report, Table, rounded
from finitemc._settings import isolated
from finitemc._typing import Floats
from finitemc.debiasing.tolerances import RELEVANT_RIVAL
from finitemc.inference.estimates import ONE_SIGMA, checked_level
from finitemc.inference.posteriors.density import LogPosterior
from finitemc.inference.seeds import entropy
from finitemc.inference.tolerances import LEAST_CHAIN_LENGTH, WALKER_SPREAD
from finitemc.solver.exploring.survey import best_fit, survey
from finitemc.solver.problem import Problem, require_minuit
from finitemc.solver.result import Minimum

#: A chain is kept in memory, so steps × walkers × parameters may not exceed this.
_MOST_NUMBERS = 10**9
#: The search for starts gives up after this many draws per walker.
_STARTING_TRIES = 100


class Chain(Report):
    """The result of `sample`, after burn-in.

    Attributes
    ----------
    samples
        By name, the values of all walkers and steps.
    walks
        The same values as one array of the shape (steps, walkers, parameters).
    autocorrelation_time
        By name, the number of steps between independent samples.
    acceptance
        The fraction of accepted moves.
    seed
        The seed that gives this chain again.
    """

    def __init__(
        self, names: Sequence[str], walks: Floats, acceptance: float, seed: int
    ) -> None:
        self.walks = walks
        self.acceptance = acceptance
        self.seed = seed
        self.samples = {name: walks[..., i].ravel() for i, name in enumerate(names)}
        with np.errstate(all="ignore"):  # a walker that never moves gives NaN
            times = require("emcee", "mcmc").autocorr.integrated_time(walks, tol=0)
        self.autocorrelation_time: dict[str, float] = dict(
            zip(names, times.tolist(), strict=True)
        )

    def interval(self, parameter: str, cl: float = ONE_SIGMA) -> tuple[float, float]:
        """Return the central credible interval ``(low, high)`` of level ``cl``."""
        if not isinstance(parameter, str) or parameter not in self.samples:
            raise ValueError(
                f"No free parameter is named {parameter!r}. {nearest(str(parameter), self.samples)}"
            )
        tail = (1 - checked_level(cl)) / 2
        low, high = np.quantile(self.samples[parameter], [tail, 1 - tail]).tolist()
        return low, high

    def _parts(self) -> list[str | Table]:
        rows = []
        for name, values in self.samples.items():
            low, high = self.interval(name)
            error = (high - low) / 2
            median = rounded(float(np.median(values)), error)
            interval = f"{rounded(low, error)} to {rounded(high, error)}"
            time = f"{self.autocorrelation_time[name]:.1f}"
            rows.append([name, median, interval, time])
        steps, walkers, _ = self.walks.shape
        return [
            f"{walkers} walkers, {steps:,} steps, {self.acceptance:.0%} accepted",
            Table(["", "median", "68.3% interval", "autocorrelation time"], rows),
        ]

    def plot(self, truth: dict[str, float] | None = None) -> Any:
        """Draw a corner plot, with lines at ``truth``. Returns the figure."""
        from finitemc.plot.posterior import draw_corner

        return draw_corner(
            self.samples, {} if truth is None else by_name("truth", truth)
        )


@isolated
def sample(
    m: Minuit,
    *,
    prior: Callable[..., float] | None = None,
    walkers: int | None = None,
    burn: int = 300,
    steps: int = 3000,
    seed: int | None = None,
    executor: Executor | None = None,
) -> Chain:
    """Sample the posterior of the free parameters with emcee, starting around the best fit.

    It warns if the chain is shorter than 50 autocorrelation times. An interrupt after the
    burn-in keeps the steps so far.

    Parameters
    ----------
    m
        A fitted Minuit object. The prior is zero outside its parameters' bounds.
    prior
        As for `LogPosterior`.
    walkers
        The default is 20, or four per parameter if that is more.
    burn, steps
        The number of steps to discard, and the number to keep after those.
    seed
        A seed makes the chain reproducible, with any executor.
    executor
        The executor that evaluates the walkers. It helps only if a call takes milliseconds.
    """
    emcee = require("emcee", "mcmc")
    posterior = LogPosterior(require_minuit(m), prior)
    size = len(posterior.parameters)
    seed = entropy(seed)
    walkers = max(20, 4 * size) if walkers is None else count("walkers", walkers)
    burn = count("burn", burn)
    steps = count("steps", steps)
    _check_sizes(size, walkers, burn, steps)
    rng = np.random.default_rng(seed)
    runner = Runner(posterior, executor)

    def densities(points: Floats) -> list[float]:
        per_worker = math.ceil(len(points) / runner.workers)
        return list(runner.ordered(list(points), batch=per_worker))

    sampler = emcee.EnsembleSampler(walkers, size, densities, vectorize=True)
    starts = _starts(posterior, walkers, rng)
    random_state = np.random.RandomState(rng.integers(2**32)).get_state()
    _run(sampler, emcee.State(starts, random_state=random_state), burn, steps)
    walks = sampler.get_chain(discard=burn)
    acceptance = float(sampler.acceptance_fraction.mean())
    chain = Chain(posterior.parameters, walks, acceptance, seed)
    _warn_if_short(chain)
    return chain


def _check_sizes(size: int, walkers: int, burn: int, steps: int) -> None:
    if not (size and walkers >= 2 * size and burn >= 0 and steps >= 2):
        raise ValueError(
            f"Sampling needs a free parameter, two walkers for each, burn ≥ 0 and steps ≥ 2. "
            f"It got {size} parameters, {walkers} walkers, burn={burn} and steps={steps}."
        )
    if (burn + steps) * walkers * size > _MOST_NUMBERS:
        raise ValueError(
            "Steps × walkers × parameters may be 10⁹ at most. Run several chains, or pass "
            "fm.LogPosterior to a sampler that writes to disk."
        )


def _run(sampler: Any, state: Any, burn: int, steps: int) -> None:
    """Advance the sampler. An interrupt after the burn-in ends the run with a warning."""
    try:
        for _ in progress(
            sampler.sample(state, iterations=burn + steps), burn + steps, "steps"
        ):
            pass
    except KeyboardInterrupt:
        if sampler.iteration < burn + 2:
            raise
        warn(
            f"Interrupted: the chain holds {sampler.iteration - burn:,} of {steps:,} steps."
        )


def _warn_if_short(chain: Chain) -> None:
    steps = len(chain.walks)
    longest = np.max(list(chain.autocorrelation_time.values()))
    # A very short chain underestimates the time, so it is taken to be at least two steps.
    if not steps >= LEAST_CHAIN_LENGTH * max(longest, 2):
        warn(
            f"The chain is too short to trust: {steps:,} steps, with an autocorrelation "
            f"time of at least {longest:.3g}. Use over {LEAST_CHAIN_LENGTH} times that many steps."
        )


def _highest_peak(problem: Problem) -> Minimum:
    """Find the best fit, and warn if the likelihood has another peak that matters."""
    constrained = problem.total.priors()
    axes = [
        i
        for i in np.flatnonzero(problem.free).tolist()
        if i not in constrained and not problem.total.is_plain_scale(i)
    ]
    best, rivals, _ = survey(problem, best_fit(problem), axes)
    relevant = [each for each in rivals if each.value < best.value + RELEVANT_RIVAL]
    if relevant:
        warn(
            f"The likelihood has another peak, at {problem.point_text(relevant[0].x)}, which the "
            "walkers are unlikely to reach. Sample each peak within limits of its own."
        )
    return best


def _starts(posterior: LogPosterior, walkers: int, rng: np.random.Generator) -> Floats:
    """Draw a start for each walker near the best fit, where the posterior is not zero."""
    problem = posterior._problem
    best = _highest_peak(problem)
    centre = best.x[problem.free]
    low, high = problem.bounds[:, problem.free]
    spread = WALKER_SPREAD * np.minimum(problem.errors[problem.free], high - low)
    starts = []
    for _ in range(_STARTING_TRIES * walkers):
        point = rng.normal(centre, spread)
        inside = (low <= point) & (point <= high)
        mirrored = 2 * centre - point
        point = np.where(inside, point, mirrored)
        if posterior(point) > -np.inf:
            starts.append(point)
        if len(starts) == walkers:
            return np.array(starts)
    raise ValueError(
        "The prior is zero nearly everywhere around the best fit, so the walkers cannot "
        "start. Give Minuit the prior's range as limits, and fit again."
    )
