"""The likelihoods as the papers print them, in enough digits to survive cancellation."""

import math

import mpmath as mp
from hypothesis import strategies as st

DIGITS = 160


def _decades(low, high):
    return st.floats(low, high).map(lambda exponent: 10.0**exponent)


@st.composite
def bins(draw):
    """k, sumw and sumw2 over the whole supported range, often with k near sumw."""
    sumw = draw(_decades(-12, 9))
    near = st.floats(-5, 5).map(lambda pull: abs(sumw + pull * math.sqrt(sumw)))
    k = draw(near | near.map(round) | _decades(-3, 9) | st.integers(0, 30))
    events = draw(_decades(-3, 3) | _decades(3, 30) | st.just(math.inf))
    return float(k), sumw, sumw**2 / events


def poisson(k, mu, var=0):
    return k * mp.log(mu) - mu - mp.loggamma(k + 1)


def _negative_binomial(k, alpha, beta):
    return (
        alpha * mp.log(beta)
        + mp.loggamma(k + alpha)
        - mp.loggamma(k + 1)
        - (k + alpha) * mp.log(1 + beta)
        - mp.loggamma(alpha)
    )


def effective(k, mu, var, a=1, b=0):
    if var == 0:
        return poisson(k, mu)
    return _negative_binomial(k, mu**2 / var + a, mu / var + b)


def mean(k, mu, var):
    return effective(k, mu, var, 0, 0)


def mode(k, mu, var):
    if var == 0:
        return poisson(k, mu)
    beta = (mu + mp.sqrt(mu**2 + 4 * var)) / (2 * var)
    return _negative_binomial(k, mu * beta + 1, beta)


def _deviance(k, mu):
    return 2 * (mu - k + (k * mp.log(k / mu) if k else 0))


def conway(k, mu, var):
    if var == 0:
        return _deviance(k, mu)
    relative = var / mu**2
    p = (1 - mu * relative) / 2
    beta = p + mp.sqrt(p**2 + k * relative)
    return _deviance(k, mu * beta) + (beta - 1) ** 2 / relative


def dembinski(k, mu, var):
    if var == 0:
        return _deviance(k, mu)
    events = mu**2 / var
    beta = (k + events) / (mu + events)
    return _deviance(k, mu * beta) + _deviance(events, events * beta)


def value(function, *args):
    with mp.workdps(DIGITS):
        return float(function(*(mp.mpf(float(each)) for each in args)))


def slopes(function, k, mu, var):
    """Derivatives by sumw and by sumw2, from differences at full precision."""
    with mp.workdps(DIGITS):
        k, mu, var = (mp.mpf(float(each)) for each in (k, mu, var))
        step = mp.mpf(10) ** -30
        var = var or mu**2 * mp.mpf(10) ** -45
        here = function(k, mu, var)
        return (
            float((function(k, mu * (1 + step), var) - here) / (mu * step)),
            float((function(k, mu, var * (1 + step)) - here) / (var * step)),
        )
