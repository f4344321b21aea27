"""Drawing pseudo-experiments (toys) in batches."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from finitemc._typing import Bools, Floats, Ints
from finitemc.binning.moments import effective_counts
from finitemc.description.constraints import Gaussian
from finitemc.engine.channel import Channel
from finitemc.engine.terms import Term, Total
from finitemc.inference.coverage.variates import (
    Centres,
    Counts,
    Drawn,
    Sampling,
    Variate,
)
from finitemc.inference.seeds import streams
from finitemc.likelihoods.native.nuisances import BinNuisances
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
        self.truth = truth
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

    @functools.cached_property
    def sampling(self) -> Sampling:
        """The distribution of the random numbers behind its toys."""
        return self.sampling_of(self)

    def sampling_of(self, other: "Ensemble") -> Sampling:
        """The distribution of random numbers that makes its toys those of another truth."""
        variates: list[Variate] = []
        for term, indices in other.asimov.terms:
            if isinstance(term, Channel):
                # Both must count a sample's events alike, so this ensemble's truth decides.
                variates.append(self._counts(term, self.truth[indices]))
                if (nuisances := self._redrawn_nuisances(term)) is not None:
                    constraint, counts = nuisances.auxiliary_data()
                    variates += [Centres(constraint), Counts(counts)]
            elif isinstance(term, Gaussian) and self._resample_data:
                variates.append(Centres(term))
        return Sampling(variates)

    def draw(self, seed: int, number: int, count: int) -> Batch:
        """Draw the batch of this ``number``. A larger ``count`` only adds toys at its end."""
        return self.batch_of(self.sampling.draw(streams(seed, number), count), count)

    def batch_of(self, drawn: Sequence[Drawn], count: int) -> Batch:
        """Make the toys that these values of the variates stand for."""
        values = (each.values for each in drawn)
        refused = np.zeros(count, bool)
        messages: _Messages = {}
        terms: list[Term] = []
        for term, indices in self.asimov.terms:
            if isinstance(term, Channel):
                draws = self._draws(term, self.truth[indices], next(values))
                channel, without_mc = term.as_toy_batch(draws)
                if (nuisances := self._redrawn_nuisances(term)) is not None:
                    redrawn = nuisances.with_auxiliary_data(next(values), next(values))
                    channel = channel.with_nuisances(redrawn)
                _record_empty_bins(term, draws, without_mc, refused, messages)
                term = channel
            elif isinstance(term, Gaussian) and self._resample_data:
                term = term.centred(next(values))
            terms.append(term)
        return Batch(self.asimov.with_terms(terms), refused, messages)

    def chance_of_unexplained_data(self) -> float:
        """Return the chance that a bin has data, and that only samples without a yield have MC there.

        In a test of a strength of zero, that leaves the signal alone to explain those data.
        """
        log_of_none = 0.0
        for channel, indices in self.asimov.channels:
            if not (self._resample_mc and channel.resamples_mc):
                continue
            moments = np.array(
                [each[0] for each in channel.samples.each(self.truth[indices])]
            )
            sumw, sumw2 = moments.swapaxes(0, 1)
            occupied = np.array([each.occupied for each in channel.samples.sources])
            has_idle_sample = (occupied & (sumw == 0)).any(axis=0)
            events = np.where(sumw == 0, 0.0, effective_counts(sumw, sumw2)).sum(axis=0)
            chances = np.exp(-events) * -np.expm1(-channel.counts * channel.scale)
            log_of_none += np.log1p(
                -chances[channel.active & has_idle_sample & (events > 0)]
            ).sum()
        return float(-np.expm1(log_of_none))

    def _redrawn_nuisances(self, channel: Channel) -> BinNuisances | None:
        """Return the channel's nuisances in each bin, if toys give them new auxiliary data."""
        nuisances = channel.likelihood.nuisances
        if self._resample_mc and nuisances is not None and nuisances.group_of:
            return nuisances
        return None

    def _counts(self, channel: Channel, x: Floats) -> Counts:
        """Put a channel's data and its MC events into one array of Poisson counts."""
        data_means = channel.counts * channel.scale * self._resample_data
        means = np.concatenate([data_means, *self._event_means(channel, x)])
        variance = channel.likelihood.extra_variance
        if variance is None or not self._resample_data:
            return Counts(means)
        widths = np.zeros(len(means))
        widths[: len(data_means)] = np.sqrt(variance) * channel.scale
        return Counts(means, widths)

    def _draws(self, channel: Channel, x: Floats, values: Floats) -> Draws:
        """Split the values of ``_counts`` into the data and each sample's factors."""
        event_means = self._event_means(channel, x)
        ends = np.cumsum([len(channel.counts), *map(len, event_means)])
        counts, *events = np.split(values, ends[:-1], axis=1)
        factors = list(map(_resampling_factors, events, event_means))
        if self._resample_data:
            return Draws(counts / channel.scale, factors)
        return Draws(np.tile(channel.counts, (len(values), 1)), factors)

    def _event_means(self, channel: Channel, x: Floats) -> list[Floats]:
        """For each sample, return the mean numbers of the MC events that are redrawn."""
        if self._resample_mc:
            return channel.event_counts(x)
        return [np.empty(0) for _ in channel.samples.sources]


def _resampling_factors(events: Floats, means: Floats) -> Floats | None:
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
