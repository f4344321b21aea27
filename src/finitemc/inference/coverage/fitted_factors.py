"""The fitted factors of each bin, which belong to a fit's result though Minuit never sees them."""

import numpy as np

from finitemc._typing import Ints
from finitemc.engine.channel import Channel
from finitemc.engine.terms import Total
from finitemc.solver.problem import Problem


def with_factors_of(fit: Problem, total: Total) -> Total:
    """Return the sum, with each channel that ``fit`` has fitted assuming its factors from there."""

    def assuming(channel: Channel, _: Ints) -> Channel:
        nuisances = channel.likelihood.nuisances
        if nuisances is None:
            return channel
        for fitted, indices in fit.total.channels:
            if _is_same_measurement(channel, fitted):
                own = fitted.likelihood.nuisances
                assert own is not None
                best = own.assuming_best_fit(fitted, fit.values[indices])
                return channel.with_nuisances(best)
        return channel

    return total.with_channels(assuming) if fit.fitted else total


def _is_same_measurement(channel: Channel, other: Channel) -> bool:
    """Whether two channels have the same bins and MC, even if they were built separately."""
    ours, theirs = channel.likelihood.nuisances, other.likelihood.nuisances
    if ours is None or theirs is None:
        return False
    return (
        channel.grid.name == other.grid.name
        and list(channel.parameters) == list(other.parameters)
        and np.array_equal(ours.rules, theirs.rules)
    )
