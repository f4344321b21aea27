"""Kernels that give ln L of single bins, for arrays and for a user's own jitted code."""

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
    DATA,
    SOURCES,
    SUMW,
    SUMW2,
    VALUE,
)


@inline
def _normalised(k: float, mu: float, value: float) -> float:
    """Return ln L from a routine's ``value``, which is −ln L less its saturated value."""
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


def _one_bin(
    k: float, mu: float, variance: float, a: float, b: float, mode: float
) -> float:
    """Return ln L of the gamma-prior family for one bin, or NaN for invalid input."""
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
    """Return a ufunc of (k, sumw, sumw2, a, b, mode) that gives ln L inside jitted code."""
    arguments = [numba.float64] * 6
    return numba.vectorize([numba.float64(*arguments)])(_one_bin)
