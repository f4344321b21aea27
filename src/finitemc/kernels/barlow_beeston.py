"""The full Barlow–Beeston likelihood, with one nuisance per source and bin.

Source j has n = μ²/σ² events of weight w = σ²/μ. At their best, the nuisances are
n/(1 + w t) for a single t per bin, and −ln L less its saturated value is the maximum of

    k ln(1 − t) + Σ n ln(1 + w t) + t × (what is left of the total prediction).

This is concave, so one root search for t finds it, and an error in t counts only squared.

A source with μ = 0 and σ² > 0 stands for one with no MC in the bin and the weight σ. It
bounds t at −1/σ, which is Barlow and Beeston's special case. One with μ < 0 is exact.
"""

import math
from typing import Any

from finitemc._typing import Floats
from finitemc.kernels.blocks import (
    D_SUMW,
    D_SUMW2,
    DATA,
    SOURCES,
    STRIDE,
    SUMW,
    SUMW2,
    VALUE,
    Likelihood,
    rows,
)
from finitemc.kernels.jit import inline
from finitemc.kernels.logarithm import log1p_terms

# Each source's weight, or zero if it has no nuisance, borrows the row of a result.
_WEIGHT = D_SUMW2


@inline
def _rate(work: Floats, i: int, exact: float, t: float) -> tuple[float, float]:
    """The fitted rate λ(t), and −dλ/dt."""
    rate, fall = exact, 0.0
    for row in range(SOURCES, len(work), STRIDE):
        w = work[row + _WEIGHT, i]
        if w > 0:
            inverse = 1 / max(1 + w * t, 1e-17)
            rate += work[row + SUMW, i] * inverse
            fall += work[row + SUMW2, i] * inverse * inverse
    return rate, fall


@inline
def _solve(work: Floats, i: int) -> tuple[float, float, int]:
    """t, the exact part of the rate, and the row of an empty source that bounds t or 0."""
    k, total = work[DATA, i], work[SUMW, i]
    simulated = variance = heaviest = heaviest_sumw = empty_variance = 0.0
    empty = 0
    for row in range(SOURCES, len(work), STRIDE):
        mu, sumw2 = work[row + SUMW, i], work[row + SUMW2, i]
        w = sumw2 / mu if mu > 0 else 0.0
        work[row + _WEIGHT, i] = w
        if w > 0:
            simulated, variance = simulated + mu, variance + sumw2
        if w > heaviest:
            heaviest, heaviest_sumw = w, mu
        if mu == 0 and sumw2 > empty_variance:
            empty, empty_variance = row, sumw2
    exact = total - simulated

    # k/λ is concave in t, so Newton's method climbs straight to the root from below. Both
    # one merged source and the heaviest alone give a start there.
    t = (total - k) / (total + k * variance / total)
    if heaviest > 0:
        t = max(t, (heaviest_sumw - k) / (heaviest_sumw + k * heaviest))
        low, high = -1 / heaviest, 1.0
        for _ in range(200):
            rate, fall = _rate(work, i, exact, t)
            excess = k / rate - (1 - t) if rate > 0 else math.inf
            step = excess / (1 + k * fall / (rate * rate))
            if abs(excess) <= 1e-9 * (1 - t) + 4e-16:
                t = max(t - step, low)
                break
            low, high = (t, high) if excess < 0 else (low, t)
            # A negative exact part spoils the concavity, hence the bracket.
            t = t - step if low < t - step < high else (low + high) / 2
            if not low < t < high:
                break
    if empty and t * math.sqrt(empty_variance) < -1:
        return -1 / math.sqrt(empty_variance), exact, empty
    return t, exact, 0


def _value(pointer: Any, count: int, sources: int, options: Any, offset: int) -> None:
    work = rows(pointer, sources)
    for i in range(count):
        k = work[DATA, i]
        t, exact, _ = _solve(work, i)
        value = exact * t
        if t < 0.999:
            value += k * math.log1p(-t)
        elif k > 0:
            value += k * math.log(k / _rate(work, i, exact, t)[0])
        for row in range(SOURCES, len(work), STRIDE):
            w = work[row + _WEIGHT, i]
            if w > 0:
                value += (
                    work[row + SUMW, i] * t * log1p_terms(max(w * t, -1 + 1e-16))[0]
                )
        work[VALUE, i] = value


def _slope(pointer: Any, count: int, sources: int, options: Any, offset: int) -> None:
    work = rows(pointer, sources)
    for i in range(count):
        t, exact, empty = _solve(work, i)
        work[D_SUMW, i], work[D_SUMW2, i] = t, 0.0
        surplus = (
            _rate(work, i, exact, t)[0] - work[DATA, i] / (1 - t) if empty else 0.0
        )
        for row in range(SOURCES, len(work), STRIDE):
            by_sumw = by_sumw2 = 0.0
            w = work[row + _WEIGHT, i]
            if w > 0:
                y = max(w * t, -1 + 1e-16)
                bend = log1p_terms(y)[1]
                by_sumw = t * y * (1 / (1 + y) - 2 * bend)
                by_sumw2 = t * t * (bend - 1 / (1 + y))
            elif row == empty:
                by_sumw2 = -surplus * t**3 / 2
            work[row + D_SUMW, i], work[row + D_SUMW2, i] = by_sumw, by_sumw2


BARLOW_BEESTON = Likelihood(_value, _slope, per_source=True)
