"""Checks of whether the asymptotic formulae hold for a search."""

import math

import numpy as np

from finitemc._messages import warn
from finitemc._typing import Floats
from finitemc.inference.searches.cls import AsymptoticCLs
from finitemc.inference.tolerances import (
    LEAST_BACKGROUND,
    LEAST_DECISIVE_EVENTS,
    LEAST_MOMENT,
    TOLERATED_BIAS,
    TOLERATED_MC_FRACTION,
)


def ask_for_toys(subject: str, reason: str) -> None:
    """Warn that a result needs toys, if there is a reason."""
    if reason:
        warn(f"{subject} toys, because {reason}. Pass toys=n.")


def reason_for_toys(search: AsymptoticCLs, median: float, noisy_mc: bool) -> str:
    """Say why the formulae fail near the median expected limit, or return an empty string."""
    if search.rivals:
        name = search.problem.names[search.index]
        strength = search.rivals[0].x[search.index]
        return f"the likelihood has several minima in {name!r}, one at {strength:.4g}"
    if not math.isfinite(median):
        return ""

    channels = search.problem.statistic.likelihood_channels(search.asimov.problem.total)
    likelihoods = [channel.likelihood for channel, _ in channels]
    if not all(each.fits_asimov for each in likelihoods):
        bias = _asimov_bias(search, median)
        if bias > TOLERATED_BIAS:
            return (
                "with so little MC the likelihood is biased on Asimov data, by "
                f"{bias:.2g} standard deviations"
            )

    weights, mean, mc_variance = _as_weighted_sum(search, median)
    variance = weights**2 @ (mean + mc_variance)
    sees_mc_variance = any(each.sees_mc_variance for each in likelihoods)
    # Toys of a file's own likelihood keep the MC as it is, so they would change nothing.
    toys_have_new_mc = noisy_mc and search.problem.total.resamples_mc
    if toys_have_new_mc and likelihoods and not sees_mc_variance:
        share = weights**2 @ mc_variance / variance
        if share > TOLERATED_MC_FRACTION:
            return (
                f"the cost ignores the MC's noise, which is {share:.0%} of the variance"
            )

    # Where weights cancel, sumw2/sumw exceeds the largest weight that any event can have.
    mc_weight = np.minimum(mc_variance / mean, np.sqrt(mc_variance))
    third_cumulant = weights**3 @ (mean + mc_variance * (3 + 2 * mc_weight))
    # This is 1/skewness², which for one bin with exact MC is its expected count.
    events = variance * (variance / third_cumulant) ** 2
    if events < LEAST_DECISIVE_EVENTS:
        return f"only about {events:.2g} data or MC events decide the result"
    return ""


def _asimov_bias(search: AsymptoticCLs, median: float) -> float:
    """Estimate how far from zero the strength is fitted on the Asimov data, in errors."""
    error = median / search.asimov.sigmas(median)
    asimov = search.asimov.problem
    at_zero = asimov.solve(search.background.x, {search.index: 0.0})
    # A parabola in −ln L with its minimum at b has the gradient −b/σ² at zero.
    gradient = asimov.total.packed.gradient(at_zero.x)[search.index]
    return float(abs(gradient * error))


def _as_weighted_sum(
    search: AsymptoticCLs, strength: float
) -> tuple[Floats, Floats, Floats]:
    """Approximate the log-likelihood ratio of a strength by a weighted sum of the counts.

    Returns each bin's weight, and its sumw and sumw2 halfway between the two hypotheses.
    """
    channels = search.asimov.problem.total.channels

    def moments(x: Floats) -> Floats:
        parts = [channel.fitted(x[indices]) for channel, indices in channels]
        return np.concatenate(parts, axis=1)

    x = search.background.x.copy()
    background = moments(x)
    x[search.index] = strength
    with_signal = moments(x)
    signal = abs(with_signal[0] - background[0])
    # The ratio's derivative halfway. Its logarithm would let a trace of signal in a bin without
    # background outweigh hundreds of events elsewhere.
    weights = signal / np.maximum(background.sum(axis=0) + signal / 2, LEAST_BACKGROUND)
    sumw, sumw2 = np.maximum((background + with_signal) / 2, LEAST_MOMENT)
    return weights, sumw, sumw2
