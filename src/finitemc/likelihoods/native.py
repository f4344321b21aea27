"""Poisson's likelihood with the per-bin nuisances of HistFactory and Combine, solved here.

A source is a group of samples. In each bin its yield ν has a factor γ within limits, with a
Gaussian or a Poisson constraint; or else its sumw2 joins one Gaussian that adds to the total.
At their best all follow from t = 1 − k/λ, and the rate λ falls as t rises. So the search for t
takes λ as linear at each step, which for Gaussians within their limits is the exact solution.
"""

import math

from finitemc._jit.compilation import helper, inline
from finitemc._jit.records import Reals
from finitemc._math.logarithm import log_and_deviance
from finitemc.likelihoods.blocks import (
    BLOCK,
    D_SUMW,
    D_SUMW2,
    DATA,
    FLOOR,
    SOURCES,
    STRIDE,
    SUMW,
    SUMW2,
    UNFLOORED,
    VALUE,
    BlockRoutines,
)

#: The options are the number of bins, and then for each bin: the centre of the added Gaussian,
#: in its widths, and these fields for each source. ``WIDTH`` is a Gaussian's, or a Poisson's
#: mean at γ = 1. ``CENTRE`` is the γ at which the constraint is best.
KIND, WIDTH, CENTRE, LOW, HIGH, FIELDS = range(6)
GAUSSIAN, POISSON, ADDED = range(3)

_MOST_STEPS = 200


@inline
def _factor(rule: Reals, push: float) -> tuple[float, float]:
    """The γ that minimises push × γ plus its constraint, and how it falls with the push."""
    width, centre = rule[WIDTH], rule[CENTRE]
    if rule[KIND] == POISSON:
        gamma = centre * width / (width + push) if width + push > 0 else math.inf
        fall = gamma / (width + push)
    else:
        gamma, fall = centre - push * width * width, width * width
    if not rule[LOW] < gamma < rule[HIGH]:
        return min(max(gamma, rule[LOW]), rule[HIGH]), 0.0
    return gamma, fall


@inline
def _penalty(rule: Reals, gamma: float) -> float:
    width, centre = rule[WIDTH], rule[CENTRE]
    if rule[LOW] == rule[HIGH]:
        return 0.0
    if rule[KIND] == POISSON:
        return width * log_and_deviance(centre, max(gamma, 1e-300), centre - gamma)[1]
    return ((gamma - centre) / width) ** 2 / 2


@helper
def _solve(cell: Reals, sources: int, rules: Reals) -> tuple[float, float, float]:
    """One bin's t, rate and added variance. It leaves each γ in the row of that source's slope."""
    k, groups, variance = cell[DATA * BLOCK], cell + SOURCES * BLOCK, 0.0
    for g in range(sources):
        if rules[1 + g * FIELDS + KIND] == ADDED:
            variance += groups[(g * STRIDE + SUMW2) * BLOCK]
    base = cell[SUMW * BLOCK] + rules[0] * math.sqrt(variance)
    empty = k == 0 and variance == 0
    t, low, high, rate, wanted = 1.0 * empty, -math.inf, 1.0, base, base
    for _ in range(_MOST_STEPS):
        rate, fall = base - t * variance, variance
        for g in range(sources):
            own, rule = groups + g * STRIDE * BLOCK, rules + (1 + g * FIELDS)
            nu = own[SUMW * BLOCK]
            gamma, slope = _factor(rule, t * nu)
            own[D_SUMW * BLOCK] = gamma
            rate, fall = rate + nu * (gamma - 1), fall + nu * nu * slope
        # Factors on their lower limits leave a rate so near zero that a small step crosses it.
        if empty and t == 1 and rate > -1e-6 * abs(base):
            return t, rate, variance
        half = (rate + fall * (t - 1)) / 2
        larger = abs(half) + math.sqrt(half * half + fall * k)
        wanted = larger if half >= 0 else fall * k / larger
        new = (
            (rate + fall * t - k) / (wanted + fall) if wanted + fall > 0 else -math.inf
        )
        if abs(new - t) <= 1e-15 * (1 + abs(t)):
            break
        low, high = (t, high) if new > t else (low, t)
        if not (low < new < high or new == 1 == high):
            new = (low + high) / 2 if low > -math.inf else 4 * min(high, 0.0) - 1
        if high - low <= 1e-15 * (1 + abs(t)):
            break
        t = new
    # After an auxiliary count of zero, γ jumps at one t, and takes whatever the data need.
    for g in range(sources):
        own, rule = groups + g * STRIDE * BLOCK, rules + (1 + g * FIELDS)
        nu = own[SUMW * BLOCK]
        on_pole = abs(rule[WIDTH] + t * nu) < 1e-9 * rule[WIDTH]
        if rule[KIND] == POISSON and on_pole and rule[LOW] < rule[HIGH] and t < 1:
            own[D_SUMW * BLOCK] += (k / (1 - t) - rate) / nu
            rate = k / (1 - t)
    return t, rate if rate > 1e-6 * abs(base) or wanted <= 0 else wanted, variance


@inline
def _can_rise(cell: Reals, sources: int, rules: Reals) -> bool:
    """Whether its nuisances can make a bin's rate positive."""
    most = cell[UNFLOORED * BLOCK]
    for g in range(sources):
        own, rule = cell + (SOURCES + g * STRIDE) * BLOCK, rules + (1 + g * FIELDS)
        if rule[KIND] == ADDED and own[SUMW2 * BLOCK] > 0:
            return True
        nu = own[SUMW * BLOCK]
        most += nu * ((rule[HIGH] if nu > 0 else rule[LOW]) - 1) if nu != 0 else 0.0
    return most > 1e-6 * abs(cell[UNFLOORED * BLOCK]) + FLOOR


def _value(work: Reals, count: int, sources: int, options: Reals, offset: int) -> None:
    for i in range(min(count, int(options[0]) - offset)):
        cell, rules = work + i, options + (1 + (offset + i) * (1 + sources * FIELDS))
        lifted = cell[UNFLOORED * BLOCK] < FLOOR and _can_rise(cell, sources, rules)
        if lifted:
            cell[SUMW * BLOCK] = cell[UNFLOORED * BLOCK]
        t, rate, variance = _solve(cell, sources, rules)
        k, rate = cell[DATA * BLOCK], max(rate, FLOOR)
        if lifted or cell[UNFLOORED * BLOCK] >= FLOOR:
            cell[UNFLOORED * BLOCK] = max(
                abs(cell[SUMW * BLOCK]), rate, math.sqrt(variance)
            )
        value = log_and_deviance(k, rate, k - rate)[1] + variance * t * t / 2
        for g in range(sources):
            own, rule = cell + (SOURCES + g * STRIDE) * BLOCK, rules + (1 + g * FIELDS)
            value += _penalty(rule, own[D_SUMW * BLOCK])
            variance += own[SUMW * BLOCK] ** 2 * _factor(rule, 0.0)[1]
        # The solver's Fisher information takes the bin's variance from there.
        cell[VALUE * BLOCK], cell[SUMW2 * BLOCK] = value, variance


def _slope(work: Reals, count: int, sources: int, options: Reals, offset: int) -> None:
    for i in range(count):
        cell, rules = work + i, options + (1 + (offset + i) * (1 + sources * FIELDS))
        t = by_variance = 0.0
        if offset + i < options[0]:
            t, _, variance = _solve(cell, sources, rules)
            if variance > 0:
                by_variance = t * (rules[0] / math.sqrt(variance) - t) / 2
        cell[D_SUMW * BLOCK], cell[D_SUMW2 * BLOCK] = t, 0.0
        counts = t != 0 and cell[UNFLOORED * BLOCK] > FLOOR
        for g in range(sources):
            own = cell + (SOURCES + g * STRIDE) * BLOCK
            added = counts and rules[1 + g * FIELDS + KIND] == ADDED
            own[D_SUMW * BLOCK] = t * (own[D_SUMW * BLOCK] - 1) if counts else 0.0
            own[D_SUMW2 * BLOCK] = by_variance if added else 0.0


#: Without and with a Gaussian that adds to the total, which alone needs sumw2.
FACTORS = BlockRoutines(_value, _slope, per_source=True, morphs_sources=True, moments=1)
FACTORS_AND_SUMS = FACTORS._replace(moments=2)
