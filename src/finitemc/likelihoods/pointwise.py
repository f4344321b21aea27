"""ln L of single bins, for arrays and for a user's own jitted code."""

import functools
import math
from typing import Any

import numba
import numpy as np

from finitemc._jit.compilation import inline, kernel
from finitemc._jit.records import as_reals, run
from finitemc._math import stirling
from finitemc._typing import Floats
from finitemc.likelihoods import gamma
from finitemc.likelihoods.blocks import (
    BLOCK,
    D_SUMW,
    DATA,
    FLOOR,
    SOURCES,
    STRIDE,
    SUMW,
    SUMW2,
    UNFLOORED,
    VALUE,
)


@inline
def _normalised(k: float, mu: float, value: float) -> float:
    if mu > 0:
        return -(value + stirling.poisson_floor(k))
    return -math.inf if k > 0 else 0.0


@kernel
def per_bin(
    routine: int, options: Floats, k: Floats, sumw: Floats, sumw2: Floats, out: Floats
) -> None:
    """Write ln L of each bin to ``out``, from a likelihood's value routine."""
    work = np.empty((SOURCES, BLOCK))
    for offset in range(0, len(k), BLOCK):
        count = min(len(k) - offset, BLOCK)
        for i in range(count):
            work[DATA, i] = k[offset + i]
            work[SUMW, i] = sumw[offset + i]
            work[SUMW2, i] = sumw2[offset + i]
        run(routine, as_reals(work), count, 0, as_reals(options), offset)
        for i in range(count):
            out[offset + i] = _normalised(work[DATA, i], work[SUMW, i], work[VALUE, i])


@kernel
def with_sources(
    value: int,
    slope: int,
    options: Floats,
    k: Floats,
    sumw: Floats,
    own: Floats,
    out: Floats,
) -> None:
    """Write the slope by sumw to ``out[0]``, and below it what ``value`` leaves for each source.

    ``own`` has the shape (sources, 2, bins). On the wall, the slope is NaN.
    """
    work, sources = np.empty((SOURCES + STRIDE * len(own), BLOCK)), len(own)
    for offset in range(0, len(k), BLOCK):
        count = min(len(k) - offset, BLOCK)
        for i in range(count):
            work[DATA, i], work[UNFLOORED, i] = k[offset + i], sumw[offset + i]
            work[SUMW, i] = max(sumw[offset + i], FLOOR)
            for at in range(2 * sources):
                work[SOURCES + STRIDE * (at >> 1) + (at & 1), i] = own[
                    at >> 1, at & 1, offset + i
                ]
        for routine in (value, slope, value):
            run(routine, as_reals(work), count, sources, as_reals(options), offset)
        for i in range(count):
            out[0, offset + i] = (
                work[D_SUMW, i] if work[UNFLOORED, i] >= FLOOR else math.nan
            )
            for j in range(sources):
                out[1 + j, offset + i] = work[SOURCES + STRIDE * j + D_SUMW, i]


def _one_bin(
    k: float, mu: float, variance: float, a: float, b: float, mode: float
) -> float:
    if not (min(k, variance, a, b) >= 0 and math.isfinite(k + mu + variance + a + b)):
        return math.nan
    w = gamma.mode_weight(mu, variance) if mode else variance / mu
    alpha = gamma.shape(mu, w, a)
    value = gamma.deviances(k, mu, w, alpha, a, b) - stirling.remainder(alpha, k)
    if alpha < stirling.SHIFT:
        value -= stirling.correction(alpha, k)
    return _normalised(k, mu, value)


@functools.cache
def gamma_ufunc() -> Any:
    """ln L of (k, sumw, sumw2, a, b, mode), which broadcasts inside jitted code."""
    return numba.vectorize([numba.float64(*[numba.float64] * 6)])(_one_bin)
