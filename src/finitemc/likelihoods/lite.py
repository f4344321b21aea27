"""The "lite" Barlow–Beeston likelihoods have one nuisance per bin, solved in closed form.

Neither divides by sumw2, so both reach the Poisson deviance at sumw2 = 0.
"""

import math
from typing import Any

from finitemc._jit.compilation import inline
from finitemc._jit.intrinsics import select, widen_loops
from finitemc._math.logarithm import log_and_deviance
from finitemc.likelihoods import gamma
from finitemc.likelihoods.base import Likelihood
from finitemc.likelihoods.blocks import (
    D_SUMW,
    D_SUMW2,
    DATA,
    SPARE,
    SPARE2,
    SUMW,
    SUMW2,
    VALUE,
    rows,
)

# The rows of a block that hold the results of ``_conway_fit``.
_FITTED_RATE, _T = SPARE, SPARE2


@inline
def _conway_fit(k: float, mu: float, variance: float) -> tuple[float, float]:
    """Return the fitted rate λ, a root of λ² − (μ − σ²) λ = σ² k, and t = 1 − k/λ."""
    half = (mu - variance) / 2
    larger = abs(half) + math.sqrt(half * half + variance * k)
    rate = select(half >= 0, larger, variance * k / larger)
    return rate, (mu - k) / (rate + variance)


def _conway_value(
    pointer: Any, count: int, sources: int, options: Any, offset: int
) -> None:
    work = rows(pointer, sources)
    for i in range(count):
        work[_FITTED_RATE, i], work[_T, i] = _conway_fit(
            work[DATA, i], work[SUMW, i], work[SUMW2, i]
        )
    for i in range(count):
        rate = work[_FITTED_RATE, i]
        t = work[_T, i]
        deviance = log_and_deviance(work[DATA, i], rate, -t * rate)[1]
        work[VALUE, i] = deviance + work[SUMW2, i] * t * t / 2
    widen_loops()


def _conway_gradient(
    pointer: Any, count: int, sources: int, options: Any, offset: int
) -> None:
    work = rows(pointer, sources)
    for i in range(count):
        t = _conway_fit(work[DATA, i], work[SUMW, i], work[SUMW2, i])[1]
        work[D_SUMW, i] = t
        work[D_SUMW2, i] = -t * t / 2


# Dembinski and Abdelmotteleb's likelihood is L_Mean without Stirling's remainder.
def _dembinski_value(
    pointer: Any, count: int, sources: int, options: Any, offset: int
) -> None:
    work = rows(pointer, sources)
    gamma.prepare(work, count, 0.0, 0.0)
    for i in range(count):
        w = work[gamma.WEIGHT, i]
        alpha = work[gamma.ALPHA, i]
        work[VALUE, i] = gamma.deviances(
            work[DATA, i], work[SUMW, i], w, alpha, 0.0, 0.0
        )
    widen_loops()


def _dembinski_gradient(
    pointer: Any, count: int, sources: int, options: Any, offset: int
) -> None:
    work = rows(pointer, sources)
    gamma.prepare(work, count, 0.0, 0.0)
    for i in range(count):
        work[gamma.REMAINDER_DERIVATIVE, i] = 0.0
    gamma.write_gradients(work, count, 0.0, 0.0, 0.0)


CONWAY = Likelihood(_conway_value, _conway_gradient, errordef=1.0)
DEMBINSKI_ABDELMOTTELEB = Likelihood(
    _dembinski_value, _dembinski_gradient, errordef=1.0
)
