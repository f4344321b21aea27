import mpmath as mp
import numba
import numpy as np
import pytest

from finitemc._math import elementary, logarithm

SPECIAL = [0.0, -0.0, 1.0, -1.0, np.inf, -np.inf, np.nan]


def compiled(function):
    return numba.vectorize(["f8(f8)"])(lambda x: function(x))


@pytest.mark.parametrize(
    ("function", "name", "decades", "signs"),
    [
        (elementary.exp, "exp", (-20, 2.84), (-1, 1)),
        (logarithm.log, "log", (-320, 308), (1,)),
        (elementary.sin, "sin", (-20, 12), (-1, 1)),
        (elementary.cos, "cos", (-20, 12), (-1, 1)),
        (elementary.tanh, "tanh", (-20, 3), (-1, 1)),
        (elementary.erf, "erf", (-20, 3), (-1, 1)),
    ],
)
def test_matches_mpmath(function, name, decades, signs, rng):
    x = np.r_[
        10 ** rng.uniform(*decades, 1000),
        rng.uniform(0, 7, 1000),
        np.pi * np.arange(1, 20) / 2,
    ]
    x *= rng.choice(signs, len(x))
    with mp.workdps(40):
        expected = [float(getattr(mp, name)(each)) for each in x]
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(compiled(function)(x), expected, rtol=1e-15)


@pytest.mark.parametrize(
    ("function", "peer"),
    [(elementary.exp, np.exp), (logarithm.log, np.log), (elementary.tanh, np.tanh)],
)
def test_special_values(function, peer):
    x = np.array([*SPECIAL, 709.7, 709.8, -800.0, 1e308, 5e-324])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(compiled(function)(x), peer(x), rtol=1e-15)


def test_power_has_numpys_special_cases():
    x, y = np.meshgrid(*[[*SPECIAL, 2.0, -2.0, 3.0, -3.0, 0.5, -0.5]] * 2)
    power = numba.vectorize(["f8(f8, f8)"])(lambda x, y: elementary.power(x, y))
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(power(x, y), np.power(x, y), rtol=1e-15)
