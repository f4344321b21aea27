"""The Poisson likelihood, which takes the MC's prediction as exact."""

from typing import Any

from finitemc._jit.intrinsics import widen_loops
from finitemc._math.logarithm import log_and_deviance
from finitemc.likelihoods.base import Likelihood
from finitemc.likelihoods.blocks import (
    D_SUMW,
    D_SUMW2,
    DATA,
    SUMW,
    VALUE,
    rows,
)


def _value(pointer: Any, count: int, sources: int, options: Any, offset: int) -> None:
    work = rows(pointer, sources)
    for i in range(count):
        k = work[DATA, i]
        mu = work[SUMW, i]
        work[VALUE, i] = log_and_deviance(k, mu, k - mu)[1]
    widen_loops()


def _gradient(
    pointer: Any, count: int, sources: int, options: Any, offset: int
) -> None:
    work = rows(pointer, sources)
    for i in range(count):
        work[D_SUMW, i] = (work[SUMW, i] - work[DATA, i]) / work[SUMW, i]
        work[D_SUMW2, i] = 0.0


POISSON = Likelihood(_value, _gradient, reads_sumw2=False, sees_mc_variance=False)
