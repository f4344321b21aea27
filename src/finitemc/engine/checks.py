"""Warnings about bins in which a fit's cost is not the likelihood that it seems to be."""

import numpy as np

from finitemc._messages import one_warning_per_kind, warn
from finitemc._typing import Bools, Floats
from finitemc.engine.channel import Channel
from finitemc.engine.terms import Total
from finitemc.likelihoods.blocks import FLOOR

# In χ²: what a larger sumw2 must spare a bin, for the fit to count as escaping its data.
_LEAST_RELIEF = 6.0
# The factor by which sumw2 must have grown for that, and how many times sumw it must be.
_LEAST_INFLATION = 9.0
_LEAST_MC_SHARE = 2.0
# A prediction that keeps this share of its distance to the data has not come closer.
_KEPT_DISTANCE = 0.8
# In MC errors: a smaller yield is in effect zero.
_CANCELLED_YIELD = 0.01


def not_positive(counts: Floats, sumw: Floats, sumw2: Floats) -> Bools:
    """The bins without a likelihood. One that predicts nothing and sees nothing has one."""
    return (sumw < 0) | ((sumw < FLOOR) & ((counts > 0) | (sumw2 > FLOOR)))


def _idle(channel: Channel, sumw: Floats) -> Bools:
    """The bins with neither data nor any template's yield, which the kernel ignores."""
    idle: Bools = (sumw == 0) & (channel.counts == 0)
    if idle.any():
        for template in channel.model.templates:
            idle &= ~template.has_yield
    return idle


def vanishing_bins(channel: Channel, x: Floats) -> str:
    """A list of the bins whose samples cancel or are negative at ``x``, where fits can stall."""
    sumw, sumw2 = channel.moments(x)
    near_zero = (sumw < _CANCELLED_YIELD * np.sqrt(sumw2)) & ~_idle(channel, sumw)
    return channel.grid.list_bins(channel.active & near_zero, sumw)


def warn_at_start(channel: Channel) -> None:
    """Warn of bins whose cost at the start values is no likelihood."""
    start, where = channel.samples.start, "the start values"
    sumw, sumw2 = channel.moments(start)
    if np.count_nonzero(sumw < FLOOR):
        # Nuisances in a bin with MC errors may well make its rate positive.
        suspect = (
            channel.active if channel.resamples_mc else channel.active & (sumw2 == 0)
        )
        _warn_of_penalty(channel, sumw, sumw2, suspect, where)
    channel.likelihood.warn_at(channel, start, where)


def warn_of_penalties(total: Total, x: Floats, where: str) -> None:
    """Warn of bins whose cost at ``x`` is no likelihood."""
    if not total.channels:
        return
    below_floor = total.predictions(x) < FLOOR
    any_below = np.count_nonzero(below_floor)
    first = 0
    with one_warning_per_kind():
        for channel, indices in total.channels:
            if any_below:
                suspect = np.zeros(channel.grid.size, bool)
                suspect[channel.bins] = below_floor[first : first + len(channel.bins)]
                first += len(channel.bins)
                sumw, sumw2 = channel.moments(x[indices])
                _warn_of_penalty(channel, sumw, sumw2, suspect, where)
            channel.likelihood.warn_at(channel, x[indices], where)


def _warn_of_penalty(
    channel: Channel, sumw: Floats, sumw2: Floats, suspect: Bools, where: str
) -> None:
    bad = suspect & not_positive(channel.counts, sumw, sumw2) & ~_idle(channel, sumw)
    if bad.any():
        warn(
            f"At {where}, the total prediction is not positive in "
            f"{channel.grid.list_bins(bad, sumw)}. Below {FLOOR:g}, the cost is a penalty that "
            "turns the fit back, not a likelihood. Merge or mask these bins, or limit the "
            "parameters; cost.diagnose(args) names the samples.",
            channel.grid.name,
        )


def warn_of_escapes(total: Total, x: Floats, where: str) -> None:
    """Warn of bins whose data the fit at ``x`` has silenced by inflating their MC variance."""
    rates, counts = total.predictions(x), total.counts
    far = (counts - rates) ** 2 > _LEAST_RELIEF * rates
    if not np.count_nonzero(far):
        return
    if not (far & _is_no_closer(counts, total.start_predictions, rates)).any():
        return
    with one_warning_per_kind():
        for channel, indices in total.regions:
            follows = channel.mc_variance == "follow" and channel.resamples_mc
            if follows and channel.likelihood.sees_mc_variance:
                _warn_of_escape(channel, x[indices], where)


def _warn_of_escape(channel: Channel, x: Floats, where: str) -> None:
    units = [channel.scale, channel.scale**2]
    counts = channel.counts * channel.scale
    start_sumw, start_sumw2 = channel.model.total(channel.samples.start) * units
    sumw, sumw2 = channel.model.total(x) * units
    with np.errstate(all="ignore"):
        # The variance that the bin would have if its relative error had stayed.
        kept = start_sumw2 * (sumw / start_sumw) ** 2
        square = (counts - sumw) ** 2
        relieved = square / (sumw + kept) - square / (sumw + sumw2) > _LEAST_RELIEF
        inflated = (start_sumw2 > 0) & (
            sumw2 > _LEAST_INFLATION * np.maximum(kept, start_sumw2)
        )
    escaped = channel.active & relieved & inflated & (sumw2 > _LEAST_MC_SHARE * sumw)
    escaped &= _is_no_closer(counts, start_sumw, sumw)
    if escaped.any():
        growth = sumw2 / np.where(escaped, start_sumw2, 1)
        warn(
            f"At {where}, the fit escapes the data of {channel.grid.list_bins(escaped, growth, '×')} "
            "by inflating the MC's variance, so the result ignores them. Compare with "
            'mc_variance="relative" or "frozen", and for a workspace or card with cost="native".',
            channel.grid.name,
        )


def _is_no_closer(counts: Floats, before: Floats, now: Floats) -> Bools:
    return np.abs(counts - now) > _KEPT_DISTANCE * np.abs(counts - before)
