"""The full Barlow–Beeston likelihood, with one nuisance per source and bin.

Source j has n = μ²/σ² events of weight w = σ²/μ. At their best, the nuisances are
n/(1 + w t) for a single t per bin, and −ln L less its saturated value is the maximum of

    k ln(1 − t) + Σ n ln(1 + w t) + t × (what is left of the total prediction).

This is concave, so one root search for t finds it, and an error in t counts only squared.

A source with μ = 0 and σ² > 0 stands for one with no MC in the bin and the weight σ. It
bounds t at −1/σ, which is Barlow and Beeston's special case. One with μ < 0 is exact.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from finitemc._jit.compilation import inline
from finitemc._jit.intrinsics import select
from finitemc._math.logarithm import log1p_terms, log_and_deviance
from finitemc._math.stirling import poisson_floors
from finitemc._messages import warn
from finitemc._typing import Floats
from finitemc.binning.moments import effective_counts
from finitemc.likelihoods.base import Likelihood, PerSampleLikelihood
from finitemc.likelihoods.blocks import (
    BLOCK,
    D_SUMW,
    D_SUMW2,
    DATA,
    SOURCES,
    SPARE,
    STRIDE,
    SUMW,
    SUMW2,
    VALUE,
    rows,
)
from finitemc.model.channel import ChannelModel
from finitemc.model.combination.source import is_combination
from finitemc.model.dual import squared
from finitemc.model.pseudo_events import PseudoEvents, mean_weight
from finitemc.model.source import Evaluable, Source

# Relative: how far the weights of a template may differ for counts="raw".
_EQUAL_WEIGHTS = 1e-6
# The row of each source's weight, which is zero if it has no nuisance.
_WEIGHT = SPARE

# The search runs on all bins of a block at once, so that it vectorises. These are its rows.
# The current t, and the ends of its bracket.
_T, _LOW, _HIGH = 0, 1, 2
# The part of the prediction that has no nuisance, the fitted rate λ(t), and −dλ/dt.
_EXACT, _RATE, _FALL = 3, 4, 5
# The largest weight of any source, and that source's sumw.
_HEAVIEST, _HEAVIEST_SUMW = 6, 7
# The total sumw2 of the sources with a nuisance, and the largest sumw2 of those without MC.
_VARIANCE, _EMPTY_VARIANCE = 8, 9
_ROWS = 10

# Relative to 1 − t: how closely k/λ must equal 1 − t. The error in −ln L is about its square.
_TOLERANCE = 1e-9
# Absolute: the rounding error of that difference, which decides as t nears 1.
_ROUNDING = 4e-16
# This is more than bisection alone needs to reach the last digit.
_MOST_STEPS = 200
# The least 1 + w t in a divisor, and the least w t in ln(1 + w t). Both keep off the pole.
_LEAST_DIVISOR = 1e-17
_LEAST_WT = -1 + 1e-16
# From this t on, 1 − t has lost digits, so k/λ is used in its place.
_T_NEAR_ONE = 0.999


@inline
def _start(work: Floats, search: Floats, count: int) -> None:
    """Fill in the weights, the exact part of the rate, a bracket and a first t."""
    for i in range(count):
        search[_EXACT, i] = search[_VARIANCE, i] = search[_HEAVIEST_SUMW, i] = 0.0
        search[_HEAVIEST, i] = search[_EMPTY_VARIANCE, i] = 0.0
    for row in range(SOURCES, len(work), STRIDE):
        for i in range(count):
            mu = work[row + SUMW, i]
            work[row + _WEIGHT, i] = select(mu > 0, work[row + SUMW2, i] / mu, 0.0)
        for i in range(count):
            mu = work[row + SUMW, i]
            sumw2 = work[row + SUMW2, i]
            w = work[row + _WEIGHT, i]
            search[_EXACT, i] += select(w > 0, mu, 0.0)  # taken from the total below
            search[_VARIANCE, i] += select(w > 0, sumw2, 0.0)
            heavier = w > search[_HEAVIEST, i]
            search[_HEAVIEST_SUMW, i] = select(heavier, mu, search[_HEAVIEST_SUMW, i])
            search[_HEAVIEST, i] = select(heavier, w, search[_HEAVIEST, i])
            larger = (mu == 0) & (sumw2 > search[_EMPTY_VARIANCE, i])
            search[_EMPTY_VARIANCE, i] = select(
                larger, sumw2, search[_EMPTY_VARIANCE, i]
            )
    # k/λ is concave in t, so Newton's method climbs straight to the root from below. The roots
    # for all sources merged into one, and for the heaviest alone, both lie below it.
    for i in range(count):
        k = work[DATA, i]
        total = work[SUMW, i]
        w = search[_HEAVIEST, i]
        merged = (total - k) / (total + k * search[_VARIANCE, i] / total)
        alone = (search[_HEAVIEST_SUMW, i] - k) / (search[_HEAVIEST_SUMW, i] + k * w)
        search[_T, i] = select((w > 0) & (alone > merged), alone, merged)
        search[_LOW, i] = -1 / w
        search[_HIGH, i] = 1.0
        search[_EXACT, i] = total - search[_EXACT, i]


@inline
def _rates(work: Floats, search: Floats, count: int) -> None:
    """Fill in the fitted rate λ(t), and −dλ/dt."""
    for i in range(count):
        search[_RATE, i] = search[_EXACT, i]
        search[_FALL, i] = 0.0
    for row in range(SOURCES, len(work), STRIDE):
        for i in range(count):
            w = work[row + _WEIGHT, i]
            divisor = max(1 + w * search[_T, i], _LEAST_DIVISOR)
            inverse = select(w > 0, 1 / divisor, 0.0)
            search[_RATE, i] += work[row + SUMW, i] * inverse
            search[_FALL, i] += work[row + SUMW2, i] * inverse * inverse


@inline
def _step(work: Floats, search: Floats, count: int) -> int:
    """Take one Newton step in each bin, and return how many bins need another."""
    unfinished = 0
    for i in range(count):
        t = search[_T, i]
        rate = search[_RATE, i]
        low = search[_LOW, i]
        high = search[_HIGH, i]
        inverse = 1 / rate
        ratio = work[DATA, i] * inverse
        excess = select(rate > 0, ratio - (1 - t), math.inf)
        newton = t - excess / (1 + ratio * search[_FALL, i] * inverse)
        converged = abs(excess) <= _TOLERANCE * (1 - t) + _ROUNDING
        done = converged | (search[_HEAVIEST, i] == 0)
        last = max(newton, low)
        # A negative exact part spoils the concavity, hence the bracket.
        low = select(excess < 0, t, low)
        high = select(excess < 0, high, t)
        t = select((low < newton) & (newton < high), newton, (low + high) / 2)
        search[_T, i] = select(done, last, t)
        search[_LOW, i] = low
        search[_HIGH, i] = high
        unfinished += (not done) & (low < t) & (t < high)
    return unfinished


@inline
def _solve(work: Floats, count: int) -> Floats:
    """Find t, and return the search's rows.

    ``_EMPTY_VARIANCE`` ends up as zero, except where a source without MC bounds t.
    """
    search = np.empty((_ROWS, BLOCK))
    _start(work, search, count)
    for _ in range(_MOST_STEPS):
        _rates(work, search, count)
        if not _step(work, search, count):
            break
    for i in range(count):
        weight = math.sqrt(search[_EMPTY_VARIANCE, i])
        bounded = search[_T, i] * weight < -1
        search[_T, i] = select(bounded, -1 / weight, search[_T, i])
        search[_EMPTY_VARIANCE, i] = select(bounded, search[_EMPTY_VARIANCE, i], 0.0)
    return search


def _value(pointer: Any, count: int, sources: int, options: Any, offset: int) -> None:
    work = rows(pointer, sources)
    search = _solve(work, count)
    for i in range(count):
        k = work[DATA, i]
        t = search[_T, i]
        has_digits = t < _T_NEAR_ONE
        rest = select(has_digits, 1 - t, select(k > 0, k / search[_RATE, i], 1.0))
        log = log_and_deviance(rest, 1.0, select(has_digits, -t, rest - 1))[0]
        work[VALUE, i] = search[_EXACT, i] * t + k * log
    for row in range(SOURCES, len(work), STRIDE):
        for i in range(count):
            w = work[row + _WEIGHT, i]
            t = search[_T, i]
            term = work[row + SUMW, i] * t * log1p_terms(max(w * t, _LEAST_WT))[0]
            work[VALUE, i] += select(w > 0, term, 0.0)


def _gradient(
    pointer: Any, count: int, sources: int, options: Any, offset: int
) -> None:
    work = rows(pointer, sources)
    search = _solve(work, count)
    _rates(work, search, count)
    for i in range(count):
        t = search[_T, i]
        empty_variance = search[_EMPTY_VARIANCE, i]
        work[D_SUMW, i] = t
        work[D_SUMW2, i] = 0.0
        for row in range(SOURCES, len(work), STRIDE):
            by_sumw = by_sumw2 = 0.0
            w = work[row + _WEIGHT, i]
            if w > 0:
                y = max(w * t, _LEAST_WT)
                second_order = log1p_terms(y)[1]
                by_sumw = t * y * (1 / (1 + y) - 2 * second_order)
                by_sumw2 = t * t * (second_order - 1 / (1 + y))
            elif (
                work[row + SUMW, i] == 0 and work[row + SUMW2, i] == empty_variance > 0
            ):
                # This source has no MC and bounds t, so it supplies the missing rate.
                by_sumw2 = (work[DATA, i] / (1 - t) - search[_RATE, i]) * t**3 / 2
                empty_variance = 0.0  # if several sources tie, only the first counts
            work[row + D_SUMW, i] = by_sumw
            work[row + D_SUMW2, i] = by_sumw2


@dataclass(frozen=True, eq=False)
class BarlowBeeston(PerSampleLikelihood):
    """The likelihood with a nuisance for each source in each bin.

    Where a source has no MC, the kernel gets the square of its mean weight as sumw2.
    """

    #: Whether a bin counts as its true number of events, and not as sumw²/sumw2.
    raw: bool = False

    def for_channel(self, channel: ChannelModel) -> Likelihood:
        samples = channel.samples
        for source, (sumw, sumw2) in zip(
            samples.sources, samples.unscaled(), strict=True
        ):
            channel.refuse_negative(source.name, (sumw <= 0) & (sumw2 > 0), sumw)
            if not self.raw or source.counts is not None:
                continue
            weights = sumw2[sumw > 0] / sumw[sumw > 0]
            is_equal = np.allclose(weights, weights[:1], rtol=_EQUAL_WEIGHTS, atol=0)
            if is_combination(source) or not is_equal:
                kind = "Combination" if is_combination(source) else "histogram"
                raise ValueError(
                    f"counts='raw' needs the number of events of sample {source.name!r}, "
                    f"but it is a {kind} of unequal weights. Pass its events as "
                    "fm.Reweighted, or use counts='effective'."
                )
        return self

    def warn_at(self, channel: ChannelModel, x: Floats, where: str) -> None:
        for name, (sumw, sumw2) in channel.by_sample(x).items():
            negative = channel.active & (sumw < 0) & (sumw2 > 0)
            if negative.any():
                warn(
                    f"At {where}, sample {name!r} is negative in "
                    f"{channel.grid.list_bins(negative, sumw)}. BarlowBeestonNLL has no nuisance "
                    "for what is negative, and takes it as exact. ConwayChi2 keeps its variance.",
                    channel.grid.name,
                )

    def constant(self, channel: ChannelModel) -> float:
        """Add the Poisson normalisation of the MC's counts to that of the data."""
        total = super().constant(channel)
        model = channel.model
        for source, moments in zip(model.sources, model.unscaled(), strict=True):
            events = effective_counts(*moments)
            if self.raw and source.counts is not None:
                events = source.counts
            events = events[channel.bins]
            total += float(poisson_floors(events[np.isfinite(events)]).sum())
        return total

    def kernel_rows(self, rows: Floats) -> Floats:
        totals = rows[:, :2].sum(axis=2, keepdims=True)
        sumw, sumw2 = totals.swapaxes(0, 1)
        weight = sumw2 / np.where(sumw == 0, np.inf, sumw)
        rows = rows.copy()
        rows[:, 1] = np.where(rows[:, 0] == 0, weight**2, rows[:, 1])
        return rows

    def kernel_input(self, source: Source) -> Evaluable:
        if isinstance(source, PseudoEvents):
            return source
        return _WithMeanWeight(source, self.raw)


class _WithMeanWeight(Evaluable):
    """A source whose bins without MC have the square of its mean weight as sumw2.

    With ``raw``, the other bins have sumw²/n as sumw2, for their true number of events n.
    """

    def __init__(self, source: Source, raw: bool) -> None:
        self.parameters = source.parameters
        self.exact_derivatives = source.exact_derivatives
        self._source = source
        self._raw = raw

    def evaluate(self, values: Floats, derivatives: bool = False) -> Floats:
        source = self._source
        moments = source.evaluate(values, derivatives).copy()
        empty = ~moments[0].any(axis=0)
        if source.counts is not None:
            empty = source.counts == 0
            if self._raw:
                counts = np.where(empty, 1.0, source.counts)
                moments[:, 1] = squared(moments[:, 0]) / counts
        moments[:, 1, empty] = squared(mean_weight(source, moments))[:, np.newaxis]
        return moments


BARLOW_BEESTON = BarlowBeeston(_value, _gradient)
