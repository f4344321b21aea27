"""Poisson's likelihood, minimised over the nuisances of each bin.

A source is a group of samples. In each bin its yield ν has a factor γ within bounds, with a
Gaussian or a Poisson constraint; or else its sumw2 joins one Gaussian that adds to the total.
At their best, all follow from t = 1 − k/λ, and the rate λ falls as t rises. So the search for t
takes λ as linear at each step, which for Gaussians within their bounds is the exact solution.

The options are the number of bins, and then for each bin: the centre of the added Gaussian, in
units of its width, and a rule for each group.
"""

import math

import numpy as np

from finitemc._jit.compilation import helper, inline, kernel
from finitemc._jit.records import Reals, as_reals, run
from finitemc._math.logarithm import log_and_deviance
from finitemc._typing import Floats
from finitemc.likelihoods.blocks import (
    BLOCK,
    D_SUMW,
    D_SUMW2,
    DATA,
    FLOOR,
    NUISANCE_VARIANCE,
    RATE,
    SOURCES,
    SPARE,
    STRIDE,
    SUMW,
    SUMW2,
    VALUE,
    group_rows,
)

#: The fields of a rule. ``WIDTH`` is a Gaussian's width, or a Poisson constraint's mean at
#: γ = 1. ``CENTRE`` is the γ that the constraint prefers.
KIND, WIDTH, CENTRE, LOW, HIGH, FIELDS = range(6)
#: Its kinds: a factor with either constraint, or a share in the added Gaussian.
GAUSSIAN, POISSON, ADDED = range(3)

#: The row of a group that holds its γ.
_GAMMA = SPARE
_MOST_STEPS = 200
# Relative to 1 + |t|: the search ends at the rounding of t.
_T_TOLERANCE = 1e-15
# Relative to the nominal yield: a smaller rate has lost most of its digits by cancellation.
_NEGLIGIBLE_RATE = 1e-6
# Relative to a Poisson constraint's mean: this close to its pole, γ is not determined by t.
_POLE_TOLERANCE = 1e-9
# It keeps ln γ finite.
_LEAST_GAMMA = 1e-300


@inline
def _rule(rules: Reals, g: int) -> Reals:
    return rules + (1 + g * FIELDS)


@inline
def _best_factor(rule: Reals, push: float) -> tuple[float, float]:
    """The γ that minimises push × γ plus its constraint, and −dγ/d(push)."""
    width = rule[WIDTH]
    if rule[KIND] == POISSON:
        gamma = rule[CENTRE] * width / (width + push) if width + push > 0 else math.inf
        fall = gamma / (width + push)
    else:
        gamma = rule[CENTRE] - push * width * width
        fall = width * width
    if not rule[LOW] < gamma < rule[HIGH]:
        return min(max(gamma, rule[LOW]), rule[HIGH]), 0.0
    return gamma, fall


@inline
def _constraint(rule: Reals, gamma: float) -> float:
    """−ln L of one factor's constraint."""
    width, centre = rule[WIDTH], rule[CENTRE]
    if rule[LOW] == rule[HIGH]:
        return 0.0
    if rule[KIND] == POISSON:
        return (
            width
            * log_and_deviance(centre, max(gamma, _LEAST_GAMMA), centre - gamma)[1]
        )
    return ((gamma - centre) / width) ** 2 / 2


@inline
def _rate_at(
    cell: Reals, groups: int, rules: Reals, t: float, base: float, variance: float
) -> tuple[float, float]:
    """λ and −dλ/dt, with each γ at its best for this t."""
    rate = base - t * variance
    fall = variance
    for g in range(groups):
        group = group_rows(cell, g)
        nu = group[SUMW * BLOCK]
        gamma, gamma_fall = _best_factor(_rule(rules, g), t * nu)
        group[_GAMMA * BLOCK] = gamma
        rate += nu * (gamma - 1)
        fall += nu * nu * gamma_fall
    return rate, fall


@helper
def _solve(cell: Reals, groups: int, rules: Reals) -> tuple[float, float, float]:
    """One bin's t, its rate and its added variance. It also fills in each γ."""
    k = cell[DATA * BLOCK]
    variance = 0.0
    for g in range(groups):
        if _rule(rules, g)[KIND] == ADDED:
            variance += group_rows(cell, g)[SUMW2 * BLOCK]
    base = cell[SUMW * BLOCK] + rules[0] * math.sqrt(variance)
    empty = k == 0 and variance == 0
    t = 1.0 if empty else 0.0
    low, high = -math.inf, 1.0
    rate = next_rate = base
    for _ in range(_MOST_STEPS):
        rate, fall = _rate_at(cell, groups, rules, t, base, variance)
        # Factors on their lower bounds leave a rate so near zero that a small step crosses it.
        if empty and t == 1 and rate > -_NEGLIGIBLE_RATE * abs(base):
            return t, rate, variance
        # With λ linear in t, λ (1 − t) = k is a quadratic equation.
        half = (rate + fall * (t - 1)) / 2
        larger_root = abs(half) + math.sqrt(half * half + fall * k)
        next_rate = larger_root if half >= 0 else fall * k / larger_root
        divisor = next_rate + fall
        next_t = (rate + fall * t - k) / divisor if divisor > 0 else -math.inf
        tolerance = _T_TOLERANCE * (1 + abs(t))
        if abs(next_t - t) <= tolerance:
            break
        low, high = (t, high) if next_t > t else (low, t)
        if not (low < next_t < high or next_t == 1 == high):
            next_t = (low + high) / 2 if low > -math.inf else 4 * min(high, 0.0) - 1
        if high - low <= tolerance:
            break
        t = next_t
    # After an auxiliary count of zero, γ jumps at one t, and takes whatever the data need.
    for g in range(groups):
        group, rule = group_rows(cell, g), _rule(rules, g)
        nu = group[SUMW * BLOCK]
        on_pole = abs(rule[WIDTH] + t * nu) < _POLE_TOLERANCE * rule[WIDTH]
        if rule[KIND] == POISSON and on_pole and rule[LOW] < rule[HIGH] and t < 1:
            group[_GAMMA * BLOCK] += (k / (1 - t) - rate) / nu
            rate = k / (1 - t)
    has_digits = rate > _NEGLIGIBLE_RATE * abs(base)
    return t, rate if has_digits or next_rate <= 0 else next_rate, variance


@inline
def _can_rise(cell: Reals, groups: int, rules: Reals) -> bool:
    """Whether a bin's nuisances can make its rate positive."""
    highest = cell[RATE * BLOCK]
    for g in range(groups):
        group, rule = group_rows(cell, g), _rule(rules, g)
        if rule[KIND] == ADDED and group[SUMW2 * BLOCK] > 0:
            return True
        nu = group[SUMW * BLOCK]
        if nu != 0:
            highest += nu * ((rule[HIGH] if nu > 0 else rule[LOW]) - 1)
    return highest > _NEGLIGIBLE_RATE * abs(cell[RATE * BLOCK]) + FLOOR


@inline
def _rules_of_bin(options: Reals, groups: int, number: int) -> Reals:
    return options + (1 + number * (1 + groups * FIELDS))


def value(work: Reals, count: int, groups: int, options: Reals, offset: int) -> None:
    """The block routine for the value."""
    for i in range(min(count, int(options[0]) - offset)):
        cell = work + i
        rules = _rules_of_bin(options, groups, offset + i)
        has_rate = cell[RATE * BLOCK] >= FLOOR
        if not has_rate and _can_rise(cell, groups, rules):
            has_rate = True
            cell[SUMW * BLOCK] = cell[RATE * BLOCK]  # it needs no floor
        t, rate, variance = _solve(cell, groups, rules)
        rate = max(rate, FLOOR)
        if has_rate:
            cell[RATE * BLOCK] = max(abs(cell[SUMW * BLOCK]), rate, math.sqrt(variance))
        k = cell[DATA * BLOCK]
        total = log_and_deviance(k, rate, k - rate)[1] + variance * t * t / 2
        for g in range(groups):
            group, rule = group_rows(cell, g), _rule(rules, g)
            total += _constraint(rule, group[_GAMMA * BLOCK])
            variance += group[SUMW * BLOCK] ** 2 * _best_factor(rule, 0.0)[1]
        cell[VALUE * BLOCK] = total
        cell[NUISANCE_VARIANCE * BLOCK] = variance


def gradient(work: Reals, count: int, groups: int, options: Reals, offset: int) -> None:
    """The block routine for the derivatives. It runs after ``value``."""
    for i in range(count):
        cell = work + i
        rules = _rules_of_bin(options, groups, offset + i)
        t = by_variance = 0.0
        if offset + i < options[0]:
            t, _, variance = _solve(cell, groups, rules)
            if variance > 0:
                by_variance = t * (rules[0] / math.sqrt(variance) - t) / 2
        else:  # padding after the last bin
            cell[NUISANCE_VARIANCE * BLOCK] = 0.0
        cell[D_SUMW * BLOCK] = t
        cell[D_SUMW2 * BLOCK] = 0.0
        pulls = t != 0 and cell[RATE * BLOCK] > FLOOR
        for g in range(groups):
            group = group_rows(cell, g)
            is_added = pulls and _rule(rules, g)[KIND] == ADDED
            group[D_SUMW * BLOCK] = t * (group[_GAMMA * BLOCK] - 1) if pulls else 0.0
            group[D_SUMW2 * BLOCK] = by_variance if is_added else 0.0


@kernel
def solve_bins(
    value_routine: int,
    gradient_routine: int,
    options: Floats,
    counts: Floats,
    sumw: Floats,
    groups: Floats,
    out: Floats,
) -> None:
    """Write each bin's t to ``out[0]``, and each group's γ to the rows below it.

    ``groups`` has their sums in the shape (groups, 2, bins). Without a positive rate, t is NaN.
    """
    size = len(groups)
    work = np.empty((SOURCES + STRIDE * size, BLOCK))
    for offset in range(0, len(counts), BLOCK):
        count = min(len(counts) - offset, BLOCK)
        for i in range(count):
            work[DATA, i] = counts[offset + i]
            work[RATE, i] = sumw[offset + i]
            work[SUMW, i] = max(sumw[offset + i], FLOOR)
            for g in range(size):
                work[SOURCES + STRIDE * g + SUMW, i] = groups[g, 0, offset + i]
                work[SOURCES + STRIDE * g + SUMW2, i] = groups[g, 1, offset + i]
        run(value_routine, as_reals(work), count, size, as_reals(options), offset)
        run(gradient_routine, as_reals(work), count, size, as_reals(options), offset)
        for i in range(count):
            out[0, offset + i] = work[D_SUMW, i] if work[RATE, i] >= FLOOR else math.nan
            for g in range(size):
                out[1 + g, offset + i] = work[SOURCES + STRIDE * g + _GAMMA, i]
