"""The fitted factors of each bin, which belong to a fit's result though Minuit never sees them."""

import numpy as np

from finitemc._typing import Ints
from finitemc.engine.channel import Channel
from finitemc.engine.terms import Total
from finitemc.solver.problem import Problem


def with_factors_of(fit: Problem, total: Total) -> Total:
    """Return the sum, with each channel that ``fit`` has fitted assuming its factors from there."""

    def assuming(channel: Channel, _: Ints) -> Channel:
        match = _counterpart(channel, fit.total)
        if match is None:
            return channel
        fitted, indices = match
        assert fitted.likelihood.nuisances is not None
        best = fitted.likelihood.nuisances.assuming_best_fit(
            fitted, fit.values[indices]
        )
        return channel.with_nuisances(best)

    return total.with_channels(assuming) if fit.fitted else total


def _counterpart(channel: Channel, fitted: Total) -> tuple[Channel, Ints] | None:
    """Find a channel in a fit, even if that was built separately or from other data."""
    alike = [pair for pair in fitted.channels if _has_same_model(channel, pair[0])]
    for pair in alike:
        if pair[0].description is channel.description:
            return pair
    for pair in alike:
        if np.array_equal(pair[0].counts, channel.counts):
            return pair
    is_named = channel.grid.name is not None
    return alike[0] if is_named and len(alike) == 1 else None


def _has_same_model(channel: Channel, other: Channel) -> bool:
    ours, theirs = channel.likelihood.nuisances, other.likelihood.nuisances
    if ours is None or theirs is None:
        return False
    return (
        channel.grid.name == other.grid.name
        and list(channel.parameters) == list(other.parameters)
        and np.array_equal(ours.rules, theirs.rules)
    )
