"""Drawing pseudo-experiments (toys) in batches."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from finitemc._typing import Bools, Floats, Ints
from finitemc.description.constraints import Gaussian
from finitemc.engine.channel import Channel
from finitemc.engine.terms import Term, Total
from finitemc.inference.seeds import generator
from finitemc.model import empty_bins
from finitemc.model.channel import Draws

#: By the index of a toy, a function that writes its refusal or its first warning.
_Messages = dict[int, Callable[[], str]]


class Batch(NamedTuple):
    """Several toys, stored together in one sum of costs."""

    total: Total
    #: The toys that the cost refuses, as with ``empty="raise"``.
    refused: Bools
    messages: _Messages


class Ensemble:
    """Repetitions of the experiment behind ``total``, if the parameters are ``truth``.

    The MC's true rates are the simulated ones or, with ``fitted_mc``, their best fit to the
    observed data, like any other nuisance. ``data`` and ``mc`` say whether each fluctuates.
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
        self._truth = truth
        self._resample_data = data
        self._resample_mc = mc

        def at_truth(channel: Channel, indices: Ints) -> Channel:
            return channel.expecting(truth[indices], fitted_mc and mc)

        terms: list[Term] = []
        for term, indices in total.with_channels(at_truth).terms:
            if isinstance(term, Gaussian):
                term = term.centred(truth[indices])
            terms.append(term)
        #: The experiment in which nothing fluctuates.
        self.asimov = total.with_terms(terms)

    def draw(self, seed: int, number: int, count: int) -> Batch:
        """Draw the batch of this ``number``. A larger ``count`` only adds toys at its end."""
        # Each array has a stream of its own, and is drawn toy by toy.
        streams = (generator(seed, number, part) for part in itertools.count())
        refused = np.zeros(count, bool)
        messages: _Messages = {}
        terms: list[Term] = []
        for term, indices in self.asimov.terms:
            if isinstance(term, Channel):
                draws = self._draw_channel(term, self._truth[indices], count, streams)
                channel, without_mc = term.as_toy_batch(draws)
                if self._resample_mc:
                    channel = channel.with_redrawn_nuisances(streams, count)
                _record_empty_bins(term, draws, without_mc, refused, messages)
                term = channel
            elif isinstance(term, Gaussian) and self._resample_data:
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
        """Draw a channel's data and its MC events, all in one array of Poisson counts."""
        data_means = self._data_means(channel, count, streams)
        event_means = self._event_means(channel, x)
        ends = np.cumsum([len(channel.counts), *map(len, event_means)])
        means = np.empty((count, ends[-1]))
        data_columns, *event_columns = np.split(means, ends[:-1], axis=1)
        data_columns[:] = data_means
        for columns, mean in zip(event_columns, event_means, strict=True):
            columns[:] = mean
        counts, *events = np.split(next(streams).poisson(means), ends[:-1], axis=1)
        factors = list(map(_resampling_factors, events, event_means))
        if self._resample_data:
            return Draws(counts / channel.scale, factors)
        return Draws(np.tile(channel.counts, (count, 1)), factors)

    def _data_means(
        self, channel: Channel, count: int, streams: Iterator[np.random.Generator]
    ) -> Floats:
        """Return the Poisson means of the data, smeared by any systematic variance."""
        expected = channel.counts
        if not self._resample_data:
            return np.zeros(len(expected))
        variance = channel.likelihood.extra_variance
        if variance is None:
            return expected * channel.scale
        shape = (count, len(expected))
        smeared = next(streams).normal(expected, np.sqrt(variance), shape)
        return np.maximum(smeared, 0.0) * channel.scale

    def _event_means(self, channel: Channel, x: Floats) -> list[Floats]:
        """For each sample, return the mean numbers of the MC events that are redrawn."""
        if self._resample_mc:
            return channel.event_counts(x)
        return [np.empty(0) for _ in channel.samples.sources]


def _resampling_factors(events: Ints, means: Floats) -> Floats | None:
    """Divide drawn MC events by their means, or return ``None`` for a sample without noise."""
    if not means.any():
        return None
    return np.divide(events, means, out=np.ones(events.shape), where=means > 0)


def _record_empty_bins(
    channel: Channel,
    draws: Draws,
    without_mc: Bools,
    refused: Bools,
    messages: _Messages,
) -> None:
    """Record the toys that have a bin with data but no MC, as the channel's ``empty`` demands."""
    if channel.empty == "skip":
        return
    for toy in np.flatnonzero(without_mc.any(axis=1)).tolist():
        details = (channel.grid, draws.counts[toy], without_mc[toy])
        if channel.empty == "warn":
            messages.setdefault(toy, functools.partial(empty_bins.notice_of, *details))
        else:
            messages[toy] = functools.partial(empty_bins.refusal_of, *details)
            refused[toy] = True


def require_drawable(total: Total) -> None:
    """Refuse a sum whose toys cannot be drawn."""
    if total.outside_costs:
        raise TypeError(
            "Cannot draw toys for other costs than finitemc's and NormalConstraint. "
            "fm.toys also takes a function rng -> cost."
        )
