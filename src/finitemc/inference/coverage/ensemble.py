"""Pseudo-experiments: drawing them in batches, seeding them, and running many."""

import functools
import operator
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from typing import NamedTuple, TypeVar

import numpy as np

from finitemc._execution import Runner, progress
from finitemc._messages import warn
from finitemc._typing import Bools, Floats, Ints
from finitemc.description.constraints import Gaussian
from finitemc.engine.channel import Channel
from finitemc.engine.terms import Term, Total
from finitemc.model import empty_bins
from finitemc.model.channel import Draws

R = TypeVar("R")

_MOST_FITS = 10_000_000
# A batch holds about so many numbers. One that calls Python is small, to share out well.
_NUMBERS_PER_BATCH = 1 << 19
_LARGEST_BATCH = 250
_LARGEST_PYTHON_BATCH = 10


class Batch(NamedTuple):
    """Toys as the variants of one sum."""

    total: Total
    #: The toys that the cost refuses, as with ``empty="raise"``.
    refused: Bools
    #: By the number of a toy that has one: a function for its refusal or first warning.
    messages: dict[int, Callable[[], str]]


class Ensemble:
    """Repetitions of the experiment behind ``total``, if the parameters are ``truth``.

    The MC's true rates are the simulated ones or, with ``fitted_mc``, their best fit to the
    observed data, like any other nuisance.
    """

    def __init__(
        self,
        total: Total,
        truth: Floats,
        *,
        data: bool = True,
        mc: bool = True,
        fitted_mc: bool = False,
    ) -> None:
        require_drawable(total)
        self._truth, self._data, self._mc = truth, data, mc

        def at_truth(channel: Channel, indices: Ints) -> Channel:
            return channel.expecting(truth[indices], fitted_mc and mc)

        terms = total.with_channels(at_truth).terms
        #: The experiment in which nothing fluctuates.
        self.asimov = total.with_terms(
            [t.centred(truth[at]) if isinstance(t, Gaussian) else t for t, at in terms]
        )

    def _event_counts(self, channel: Channel, x: Floats) -> list[Floats]:
        if self._mc:
            return channel.event_counts(x)
        return [np.empty(0) for _ in channel.samples.sources]

    def draw(self, seed: int, number: int, count: int) -> Batch:
        """The batch of this number. Its toys are the same whatever their ``count``."""
        # Each array has a stream of its own, and is drawn toy by toy.
        streams = (generator(seed, number, part) for part in range(1 << 30))
        refused = np.zeros(count, bool)
        messages: dict[int, Callable[[], str]] = {}
        terms: list[Term] = []
        for term, indices in self.asimov.terms:
            if isinstance(term, Channel):
                draws = self._draw_channel(term, self._truth[indices], count, streams)
                channel, without_mc = term.varied(draws)
                if self._mc:
                    channel = channel.with_redrawn_nuisances(streams, count)
                describe = (
                    empty_bins.notice_of
                    if term.empty == "warn"
                    else empty_bins.refusal_of
                )
                hit = without_mc.any(axis=1) & (term.empty != "skip")
                for toy in np.flatnonzero(hit).tolist():
                    if toy not in messages or term.empty != "warn":
                        messages[toy] = functools.partial(
                            describe, term.grid, draws.counts[toy], without_mc[toy]
                        )
                refused |= hit & (term.empty != "warn")
                term = channel
            elif isinstance(term, Gaussian) and self._data:
                term = term.redrawn(streams, count)
            terms.append(term)
        return Batch(self.asimov.with_terms(terms), refused, messages)

    def _draw_channel(
        self,
        channel: Channel,
        x: Floats,
        count: int,
        streams: Iterator[np.random.Generator],
    ) -> Draws:
        expected, events = channel.counts, self._event_counts(channel, x)
        ends = np.cumsum([len(expected), *map(len, events)])
        means = np.empty((count, ends[-1]))
        means[:] = np.concatenate([expected * channel.scale * self._data, *events])
        if self._data and (variance := channel.likelihood.extra_variance) is not None:
            smeared = next(streams).normal(
                expected, np.sqrt(variance), (count, len(expected))
            )
            means[:, : ends[0]] = np.maximum(smeared, 0.0) * channel.scale
        counts, *drawn = np.split(next(streams).poisson(means), ends[:-1], axis=1)
        factors = [
            np.divide(found, mean, out=np.ones(found.shape), where=mean > 0)
            if mean.any()
            else None
            for found, mean in zip(drawn, events, strict=True)
        ]
        return Draws(
            counts / channel.scale if self._data else np.tile(expected, (count, 1)),
            factors,
        )


def require_drawable(total: Total) -> None:
    """Refuse a sum whose toys cannot be drawn."""
    if total.outside_costs:
        raise TypeError(
            "Cannot draw toys for other costs than finitemc's and NormalConstraint. "
            "fm.toys also takes a function rng -> cost."
        )


def batch_size(total: Total) -> int:
    """How many toys go together. It depends on the problem alone, and so do their numbers."""
    require_drawable(total)
    numbers = len(total.parameters) ** 2
    for channel, _ in total.channels:
        numbers += channel.table.size + channel.unit_count
    most = _LARGEST_PYTHON_BATCH if total.packed.calls_python else _LARGEST_BATCH
    return min(max(_NUMBERS_PER_BATCH // numbers, 1), most)


def entropy(seed: int | None) -> int:
    """The seed, or a fresh one."""
    if seed is not None and not (isinstance(seed, int | np.integer) and seed >= 0):
        raise ValueError(
            f"seed must be None or a whole number from 0 up, not {seed!r}."
        )
    return int(np.random.SeedSequence(seed).entropy)  # type: ignore[arg-type]


def generator(seed: int, *key: int) -> np.random.Generator:
    """The random numbers of one key, which are the same wherever it runs."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


class Job(NamedTuple):
    """One batch of toys for one case."""

    case: int
    number: int
    toys: int


def run_toys(
    task: Callable[[Job], R],
    toys: int,
    size: int,
    executor: Executor | None,
    cases: int = 1,
) -> list[list[R]]:
    """For each case, the results of its batches of ``size``, or of those done at an interrupt.

    Batches go round the cases, so that an interrupt leaves each with about as many.
    """
    count = operator.index(toys) * cases
    if not 0 < count <= _MOST_FITS:
        raise ValueError(
            f"A run takes from 1 to {_MOST_FITS:,} toys, not {count:,}. Larger studies "
            "can be split over seeds."
        )
    jobs = [
        Job(case, number, min(size, toys - first))
        for number, first in enumerate(range(0, toys, size))
        for case in range(cases)
    ]
    done: dict[int, R] = {}
    try:
        finished = Runner(task, executor).unordered(jobs)
        for index, result in progress(finished, len(jobs), "toys", count / len(jobs)):
            done[index] = result
    except KeyboardInterrupt:
        if len({jobs[index].case for index in done}) < cases:
            raise
        kept = sum(jobs[index].toys for index in done)
        warn(f"Interrupted: the result holds {kept:,} of {count:,} toys.")
    results: list[list[R]] = [[] for _ in range(cases)]
    for index in sorted(done):
        results[jobs[index].case].append(done[index])
    return results
