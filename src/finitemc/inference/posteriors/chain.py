"""Sampling the posterior with emcee."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
from iminuit import Minuit

from finitemc._arguments import by_name, count
from finitemc._execution import Runner, progress
from finitemc._messages import nearest, require, warn
from finitemc._reports import Report, Table, rounded
from finitemc._typing import Floats
from finitemc.inference.coverage.ensemble import entropy
from finitemc.inference.estimates import ONE_SIGMA, checked_level
from finitemc.inference.posteriors.density import LogPosterior
from finitemc.solver.exploring.survey import best_fit, survey
from finitemc.solver.problem import require_minuit

# emcee's own rule for trusting an estimate of the autocorrelation time.
_LEAST_TIMES = 50
_MOST_NUMBERS = 10**9
_STARTING_TRIES = 100


class Chain(Report):
    """The result of `sample`, after burn-in.

    Attributes
    ----------
    samples
        By name, the values of all walkers and steps.
    walks
        The same with the shape (steps, walkers, parameters).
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
        self.walks, self.acceptance, self.seed = walks, acceptance, seed
        self.samples = {name: walks[..., i].ravel() for i, name in enumerate(names)}
        with np.errstate(all="ignore"):  # a walker that never moves gives NaN
            times = require("emcee", "mcmc").autocorr.integrated_time(walks, tol=0)
        self.autocorrelation_time: dict[str, float] = dict(
            zip(names, times.tolist(), strict=True)
        )

    def interval(self, parameter: str, cl: float = ONE_SIGMA) -> tuple[float, float]:
        """The central credible interval ``(low, high)`` of level ``cl``."""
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
            middle, low_text, high_text = (
                rounded(x, (high - low) / 2)
                for x in (float(np.median(values)), low, high)
            )
            rows.append(
                [
                    name,
                    middle,
                    f"{low_text} to {high_text}",
                    f"{self.autocorrelation_time[name]:.1f}",
                ]
            )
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
        A fitted Minuit object. Its limits act as a box prior.
    prior
        As for `LogPosterior`.
    walkers
        The default is 20, or four per parameter if that is more.
    burn, steps
        The steps to discard, and then to keep.
    seed
        Makes the chain reproducible, with any executor.
    executor
        Evaluates the walkers, which pays only if a call takes milliseconds.
    """
    emcee = require("emcee", "mcmc")
    posterior = LogPosterior(require_minuit(m), prior)
    size, seed = len(posterior.parameters), entropy(seed)
    walkers = max(20, 4 * size) if walkers is None else count("walkers", walkers)
    burn, steps = count("burn", burn), count("steps", steps)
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
    rng, runner = np.random.default_rng(seed), Runner(posterior, executor)

    def densities(points: Floats) -> list[float]:
        return list(
            runner.ordered(list(points), batch=-(-len(points) // runner.workers))
        )

    sampler = emcee.EnsembleSampler(walkers, size, densities, vectorize=True)
    state = emcee.State(
        _starts(posterior, walkers, rng),
        random_state=np.random.RandomState(rng.integers(2**32)).get_state(),
    )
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
    walks = sampler.get_chain(discard=burn)
    chain = Chain(
        posterior.parameters, walks, float(sampler.acceptance_fraction.mean()), seed
    )
    longest = np.max(list(chain.autocorrelation_time.values()))
    if not len(walks) >= max(_LEAST_TIMES * longest, 2 * _LEAST_TIMES):
        warn(
            f"The chain is too short to trust: {len(walks):,} steps, with an autocorrelation "
            f"time of at least {longest:.3g}. Use over {_LEAST_TIMES} times that many steps."
        )
    return chain


def _starts(posterior: LogPosterior, walkers: int, rng: np.random.Generator) -> Floats:
    problem = posterior._problem
    others = [
        i
        for i in np.flatnonzero(problem.free).tolist()
        if i not in problem.total.priors()
    ]
    best, rivals, _ = survey(
        problem,
        best_fit(problem),
        [i for i in others if not problem.total.is_plain_scale(i)],
    )
    for rival in [each for each in rivals if each.value < best.value + 10][:1]:
        warn(
            f"The likelihood has another peak, at {problem.describe(rival.x)}, which the walkers "
            "are unlikely to reach. Sample each peak within limits of its own."
        )
    centre = best.x[problem.free]
    low, high = problem.bounds[:, problem.free]
    spread = 0.3 * np.minimum(problem.errors[problem.free], high - low)
    starts = []
    for _ in range(_STARTING_TRIES * walkers):
        point = rng.normal(centre, spread)
        point = np.where((low <= point) & (point <= high), point, 2 * centre - point)
        if posterior(point) > -np.inf:
            starts.append(point)
        if len(starts) == walkers:
            return np.array(starts)
    raise ValueError(
        "The prior is zero nearly everywhere around the best fit, so the walkers cannot "
        "start. Give Minuit the prior's range as limits, and fit again."
    )
