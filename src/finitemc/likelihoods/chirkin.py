"""Chirkin's likelihood: a factor with a Poisson constraint on every MC event.

At their best the factors are 1/(1 + ξw), and the rate is k/(1 − ξ). Less its value for a perfect
model, −ln L is then k ln(1 − ξ) + Σ ln(1 + ξw), at the ξ where that is largest.
"""

import math

import numpy as np

from finitemc._jit.compilation import inline, kernel
from finitemc._jit.intrinsics import accumulate, select
from finitemc._math.stirling import poisson_floors
from finitemc._typing import Floats, Ints
from finitemc.binning.moments import effective_counts
from finitemc.likelihoods.blocks import FLOOR
from finitemc.likelihoods.by_event import EventLikelihood
from finitemc.model.channel import ChannelModel

_MOST_STEPS = 200


@inline
def _solve(k: float, mu: Floats, w: Floats, heaviest: float) -> tuple[float, float]:
    """ξ, and 1 + ξ × heaviest, which keeps its digits near the pole."""
    # As a function of v = 1 + ξ × heaviest, one over the rate is concave and nearly straight.
    v, low, high = 1.0, 0.0, 1 + heaviest
    for _ in range(_MOST_STEPS):
        rate, fall = FLOOR, 0.0
        for j in range(len(mu)):
            share = w[j] / heaviest
            factor = 1 / ((1 - share) + v * share)
            part = select(mu[j] > 0, mu[j] * factor, 0.0)
            rate, fall = (
                accumulate(rate, part),
                accumulate(fall, select(mu[j] > 0, part * factor * share, 0.0)),
            )
        miss = k / rate - (1 - (v - 1) / heaviest)
        low, high = (low, v) if miss > 0 else (v, high)
        new = v - miss / (k * fall / rate**2 + 1 / heaviest)
        if abs(new - v) <= 1e-14 * v:
            v = new
            break
        v = new if low < new < high else (low + high) / 2 if low else high / 16
    return (v - 1) / heaviest, v


@inline
def _small_solve(k: float, mu: Floats, w: Floats) -> float:
    """ξ by itself, where no ξw is large."""
    xi = 0.0
    for _ in range(_MOST_STEPS):
        rate, fall = FLOOR, 0.0
        for j in range(len(mu)):
            factor = select(mu[j] > 0, 1 / (1 + xi * w[j]), 0.0)
            rate, fall = (
                accumulate(rate, mu[j] * factor),
                accumulate(fall, select(mu[j] > 0, mu[j] * factor**2 * w[j], 0.0)),
            )
        step = (k / rate - 1 + xi) / (k * fall / rate**2 + 1)
        xi -= step
        if abs(step) <= 1e-15 * (1 + abs(xi)):
            break
    return xi


@kernel
def chirkin(
    counts: Floats, offsets: Ints, sumw: Floats, weight: Floats, slopes: Floats
) -> float:
    """As ``likelihoods.convolution.convolve``, for terms that are sumw/weight events each."""
    result = 0.0
    for i in range(len(counts)):
        first, stop, k = offsets[i], offsets[i + 1], counts[i]
        mu, w, total, positive, heaviest = (
            sumw[first:stop],
            weight[first:stop],
            0.0,
            FLOOR,
            0.0,
        )
        for j in range(len(mu)):
            total, positive = total + mu[j], positive + max(mu[j], 0.0)
            heaviest = max(heaviest, w[j]) if mu[j] > 0 else heaviest
        xi, v = 1.0, 1 + heaviest
        if k > 0 and heaviest * (1 + k / positive) < 0.1:
            xi = _small_solve(k, mu, w)
            v = 1 + xi * heaviest
        elif k > 0:
            xi, v = _solve(k, mu, w, heaviest)
        rate, wall = FLOOR, 3 * k / (2 * FLOOR - total) if total < FLOOR else 0.0
        for j in range(len(mu)):
            if mu[j] < 0:
                result, by_sumw, by_weight = result - mu[j], -1.0, 0.0
            else:
                y = xi * w[j] if mu[j] > 0 or xi * w[j] > -0.5 else 0.0
                base = (
                    1 + y if y > -0.5 else (1 - w[j] / heaviest) + v * w[j] / heaviest
                )
                if abs(y) < 1e-3:
                    bend = -1 / 2 + y * (2 / 3 - y * (3 / 4 - y * (4 / 5 - y * 5 / 6)))
                    log_over_y = 1 / base - y * bend
                else:
                    log_over_y = (math.log1p(y) if y > -0.5 else math.log(base)) / y
                    bend = (1 / base - log_over_y) / y
                by_sumw, by_weight = xi * log_over_y, mu[j] * xi * xi * bend
                result, rate = result + mu[j] * by_sumw, rate + mu[j] / base
            if slopes.shape[1]:
                slopes[0, first + j], slopes[1, first + j] = by_sumw - wall, by_weight
        if k > 0:
            result += xi * FLOOR + k * (
                math.log1p(-xi) if xi < 0.5 else math.log(k / rate)
            )
        if total < FLOOR:
            result += 3 * k * math.log(2 - total / FLOOR)
    return result


class _Chirkin(EventLikelihood):
    kernel = staticmethod(chirkin)

    def constant(self, channel: ChannelModel) -> float:
        """As in Barlow and Beeston's likelihood, a histogram's counts have their Poisson normalisation."""
        total = super().constant(channel)
        model = channel.model
        for source, moments in zip(model.sources, model.unscaled(), strict=True):
            if source.counts is None:
                events = effective_counts(*moments)[channel.bins]
                total += float(poisson_floors(events[np.isfinite(events)]).sum())
        return total


CHIRKIN = _Chirkin(None, None)
