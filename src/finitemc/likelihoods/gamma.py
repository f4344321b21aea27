"""The gamma-prior family: a Poisson count whose mean is gamma-distributed.

With μ = sumw and an effective weight w, the gamma has α = μ/w + a and β = 1/w + b. Then

    −ln L = D(α, n p) + D(k, n q) − R(α, k) − ln Poisson(k; k)

for n = α + k, q = 1/(1 + β) and p = 1 − q, where D is half the Poisson deviance and R is
``stirling.remainder``. No two terms cancel, and w = 0 gives the Poisson likelihood.

The options are (a, b, mode). Mode 0 takes w = sumw2/μ. Mode 1 takes the w that gives the
gamma a mode of μ and a variance of sumw2, for a = 1 and b = 0.
"""

import math
from typing import Any

from finitemc._jit.compilation import inline
from finitemc._jit.intrinsics import widen_loops
from finitemc._math import stirling
from finitemc._math.logarithm import log_and_deviance
from finitemc._typing import Floats
from finitemc.likelihoods.base import Likelihood
from finitemc.likelihoods.blocks import (
    D_SUMW,
    D_SUMW2,
    DATA,
    SPARE,
    SPARE2,
    SPARE3,
    SUMW,
    SUMW2,
    VALUE,
    rows,
)

# More MC events than this change no digit, and the cap keeps α finite at w = 0.
_MOST_EVENTS = 1e60
#: The rows of a block that hold w, α and ∂R/∂α.
WEIGHT, ALPHA, REMAINDER_DERIVATIVE = SPARE, SPARE2, SPARE3

#: The options of L_Mean and L_Mode.
MEAN = (0.0, 0.0, 0.0)
MODE = (1.0, 0.0, 1.0)


def prior_options(prior: tuple[float, float]) -> tuple[float, float, float]:
    """Check a gamma prior (a, b), and return the options that stand for it."""
    try:
        a, b = map(float, prior)
    except (TypeError, ValueError):
        a = b = math.nan
    if not (0 <= a < math.inf and 0 <= b < math.inf):
        raise ValueError(
            f"prior must be two finite numbers (a, b) that are not negative, not {prior!r}."
        )
    return a, b, 0.0


@inline
def mode_weight(mu: float, variance: float) -> float:
    """Return the positive root of w² + μ w = sumw2."""
    return 2 * variance / (mu + math.sqrt(mu * mu + 4 * variance))


@inline
def shape(mu: float, w: float, a: float) -> float:
    """Return the gamma distribution's shape α."""
    return min(mu / w, _MOST_EVENTS) + a


@inline
def _shares(
    k: float, mu: float, w: float, alpha: float, a: float, b: float
) -> tuple[float, float, float]:
    """Return n p, n q, and the excess k − n q = n p − α, in a form that does not cancel."""
    norm = 1 / (1 + w * (1 + b))
    excess = ((k - mu) + w * (k * b - a)) * norm
    mc_share = (alpha + k) * (1 + b * w) * norm
    data_share = (mu + (k + a) * w) * norm
    return mc_share, data_share, excess


@inline
def deviances(k: float, mu: float, w: float, alpha: float, a: float, b: float) -> float:
    """Return D(α, n p) + D(k, n q), the part of −ln L that consists of deviances."""
    mc_share, data_share, excess = _shares(k, mu, w, alpha, a, b)
    return (
        log_and_deviance(alpha, mc_share, -excess)[1]
        + log_and_deviance(k, data_share, excess)[1]
    )


@inline
def _derivatives(
    k: float, mu: float, w: float, alpha: float, a: float, b: float, remainder: float
) -> tuple[float, float]:
    """Return ∂(−ln L)/∂μ at fixed w, and ∂(−ln L)/∂w, given ``remainder`` = ∂R/∂α."""
    mc_share, _, excess = _shares(k, mu, w, alpha, a, b)
    log, deviance = log_and_deviance(alpha, mc_share, -excess)
    inverse = 1 / (mu + a * w)
    second_order = alpha * (alpha * remainder - deviance) * (mu * inverse)
    by_weight = (second_order + excess * (mu * b - a) / (1 + b * w)) * inverse
    return alpha * (log - remainder) * inverse, by_weight


@inline
def prepare(work: Floats, count: int, a: float, mode: float) -> bool:
    """Fill in w and α, and tell whether any α needs Stirling's correction."""
    if mode:
        for i in range(count):
            work[WEIGHT, i] = mode_weight(work[SUMW, i], work[SUMW2, i])
    else:
        for i in range(count):
            work[WEIGHT, i] = work[SUMW2, i] / work[SUMW, i]
    small = 0
    for i in range(count):
        work[ALPHA, i] = shape(work[SUMW, i], work[WEIGHT, i], a)
        small += work[ALPHA, i] < stirling.SHIFT
    return small > 0


@inline
def write_gradients(work: Floats, count: int, a: float, b: float, mode: float) -> None:
    """Fill in the derivatives by sumw and sumw2, once w, α and ∂R/∂α are in their rows."""
    for i in range(count):
        mu = work[SUMW, i]
        w = work[WEIGHT, i]
        by_mu, by_weight = _derivatives(
            work[DATA, i], mu, w, work[ALPHA, i], a, b, work[REMAINDER_DERIVATIVE, i]
        )
        by_variance = by_weight / (mu + 2 * mode * w)
        work[D_SUMW, i] = by_mu - w * by_variance
        work[D_SUMW2, i] = by_variance
    widen_loops()


def _value(pointer: Any, count: int, sources: int, options: Any, offset: int) -> None:
    work = rows(pointer, sources)
    a, b, mode = options[0], options[1], options[2]
    any_small = prepare(work, count, a, mode)
    # Several short loops keep more bins in flight than one long one.
    for i in range(count):
        work[VALUE, i] = deviances(
            work[DATA, i], work[SUMW, i], work[WEIGHT, i], work[ALPHA, i], a, b
        )
    for i in range(count):
        work[VALUE, i] -= stirling.remainder(work[ALPHA, i], work[DATA, i])
    if any_small:
        for i in range(count):
            work[VALUE, i] -= stirling.correction(work[ALPHA, i], work[DATA, i])


def _gradient(
    pointer: Any, count: int, sources: int, options: Any, offset: int
) -> None:
    work = rows(pointer, sources)
    a, b, mode = options[0], options[1], options[2]
    any_small = prepare(work, count, a, mode)
    for i in range(count):
        work[REMAINDER_DERIVATIVE, i] = stirling.remainder_derivative(
            work[ALPHA, i], work[DATA, i]
        )
    if any_small:
        for i in range(count):
            work[REMAINDER_DERIVATIVE, i] += stirling.correction_derivative(
                work[ALPHA, i], work[DATA, i]
            )
    write_gradients(work, count, a, b, mode)
    widen_loops()


def gamma_likelihood(options: tuple[float, float, float]) -> Likelihood:
    """Return the member of the family that has the options (a, b, mode)."""
    return Likelihood(_value, _gradient, options, saturates=False, fits_asimov=False)
