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
from finitemc.likelihoods.by_event import EventLikelihood, with_penalty
from finitemc.model.channel import ChannelModel

# The searches for ξ converge long before this.
_MOST_STEPS = 200
# A search ends at a step that changes only the last digits: relative to v, and to 1 + |ξ|.
_V_TOLERANCE = 1e-14
_XI_TOLERANCE = 1e-15
# While the bracket of v still begins at the pole, a failed Newton step divides v by this.
_POLE_APPROACH = 16
# If no |ξw| can exceed this, the pole is far away, and Newton's method needs no bracket.
_SMALL_SHIFT = 0.1
# Below this ξw, the sum 1 + ξw loses digits, so it is computed from v.
_NEAR_POLE = -0.5
# Below this |ξw|, the derivative of ln(1 + ξw)/(ξw) cancels, so its series is used.
_SERIES_RANGE = 1e-3
# From this ξ on, 1 − ξ loses digits, so k/rate is used in its place.
_XI_NEAR_ONE = 0.5


@inline
def _solve(k: float, mu: Floats, w: Floats, heaviest: float) -> tuple[float, float]:
    """Return ξ, and v = 1 + ξ × heaviest, which keeps its digits near the pole at v = 0."""
    # As a function of v, one over the rate is concave and nearly straight.
    v = 1.0
    low = 0.0
    high = 1 + heaviest
    for _ in range(_MOST_STEPS):
        rate = FLOOR
        fall = 0.0  # −d rate/dv
        for j in range(len(mu)):
            share = w[j] / heaviest
            factor = 1 / ((1 - share) + v * share)
            part = select(mu[j] > 0, mu[j] * factor, 0.0)
            rate = accumulate(rate, part)
            fall = accumulate(fall, select(mu[j] > 0, part * factor * share, 0.0))
        residual = k / rate - (1 - (v - 1) / heaviest)
        if residual > 0:
            high = v
        else:
            low = v
        newton = v - residual / (k * fall / rate**2 + 1 / heaviest)
        if abs(newton - v) <= _V_TOLERANCE * v:
            v = newton
            break
        if low < newton < high:
            v = newton
        elif low:
            v = (low + high) / 2
        else:
            v = high / _POLE_APPROACH
    return (v - 1) / heaviest, v


@inline
def _solve_far_from_pole(k: float, mu: Floats, w: Floats) -> float:
    """Return ξ for a bin in which every ξw is small."""
    xi = 0.0
    for _ in range(_MOST_STEPS):
        rate = FLOOR
        fall = 0.0  # −d rate/dξ
        for j in range(len(mu)):
            factor = select(mu[j] > 0, 1 / (1 + xi * w[j]), 0.0)
            rate = accumulate(rate, mu[j] * factor)
            fall = accumulate(fall, select(mu[j] > 0, mu[j] * factor**2 * w[j], 0.0))
        step = (k / rate - 1 + xi) / (k * fall / rate**2 + 1)
        xi -= step
        if abs(step) <= _XI_TOLERANCE * (1 + abs(xi)):
            break
    return xi


@inline
def _term(
    mu: float, w: float, xi: float, v: float, heaviest: float
) -> tuple[float, float, float]:
    """Return the derivatives of (μ/w) ln(1 + ξw) by μ and by w, and 1 + ξw itself."""
    y = xi * w
    if not (mu > 0 or y > _NEAR_POLE):
        y = 0.0  # a term without events does not bound ξ, and may lie beyond its pole
    base = 1 + y if y > _NEAR_POLE else (1 - w / heaviest) + v * w / heaviest
    if abs(y) < _SERIES_RANGE:
        by_y = -1 / 2 + y * (2 / 3 - y * (3 / 4 - y * (4 / 5 - y * 5 / 6)))
        log_over_y = 1 / base - y * by_y
    else:
        log = math.log1p(y) if y > _NEAR_POLE else math.log(base)
        log_over_y = log / y
        by_y = (1 / base - log_over_y) / y
    return xi * log_over_y, mu * xi * xi * by_y, base


@kernel
def chirkin(
    counts: Floats, offsets: Ints, sumw: Floats, weight: Floats, gradients: Floats
) -> float:
    """Return −ln L, where each term stands for sumw/weight events. See ``EventLikelihood``."""
    result = 0.0
    for i in range(len(counts)):
        k = counts[i]
        first, stop = offsets[i], offsets[i + 1]
        mu = sumw[first:stop]
        w = weight[first:stop]

        total = 0.0
        positive = FLOOR
        heaviest = 0.0
        for j in range(len(mu)):
            total += mu[j]
            positive += max(mu[j], 0.0)
            if mu[j] > 0:
                heaviest = max(heaviest, w[j])

        # Find ξ, which is 1 in a bin without data.
        xi = 1.0
        v = 1 + heaviest
        if k > 0 and heaviest * (1 + k / positive) < _SMALL_SHIFT:
            xi = _solve_far_from_pole(k, mu, w)
            v = 1 + xi * heaviest
        elif k > 0:
            xi, v = _solve(k, mu, w, heaviest)

        # Add the MC's terms, and then that of the data.
        rate = FLOOR
        for j in range(len(mu)):
            if mu[j] < 0:
                result -= mu[j]
                by_sumw = -1.0
                by_weight = 0.0
            else:
                by_sumw, by_weight, base = _term(mu[j], w[j], xi, v, heaviest)
                result += mu[j] * by_sumw  # the term is linear in μ
                rate += mu[j] / base
            if gradients.shape[1]:
                gradients[0, first + j] = by_sumw
                gradients[1, first + j] = by_weight
        if k > 0:
            of_floor = (
                xi * FLOOR
            )  # the rate includes FLOOR, as a term without a nuisance
            log = math.log1p(-xi) if xi < _XI_NEAR_ONE else math.log(k / rate)
            result += of_floor + k * log
        result = with_penalty(result, k, total, gradients, first, stop)
    return result


class _Chirkin(EventLikelihood):
    kernel = staticmethod(chirkin)

    def constant(self, channel: ChannelModel) -> float:
        """Add the Poisson normalisation of each histogram's counts, as Barlow and Beeston do."""
        total = super().constant(channel)
        model = channel.model
        for source, moments in zip(model.sources, model.unscaled(), strict=True):
            if source.counts is None:
                events = effective_counts(*moments)[channel.bins]
                total += float(poisson_floors(events[np.isfinite(events)]).sum())
        return total


CHIRKIN = _Chirkin(None, None)
