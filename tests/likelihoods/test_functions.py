import math

import numba
import numpy as np
import oracles
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from finitemc import likelihoods

NAMES = ["effective", "mean", "mode", "poisson"]


@pytest.mark.parametrize("name", NAMES)
@settings(max_examples=400)
@given(oracles.bins())
@example((100.0, 90.0, 90.0**2 / 1e16))
@example((1e9, 1e9, 1e18 / 1e30))
@example((1e9 + 3e4, 1e9, 1e9))
@example((1e9, 1e-12, 1e-21))
@example((0.0, 1e9, 1e21))
def test_matches_mpmath(name, inputs):
    expected = oracles.value(getattr(oracles, name), *inputs)
    assert getattr(likelihoods, name)(*inputs) == pytest.approx(
        expected, rel=1e-11, abs=1e-11
    )


@given(oracles.bins(), st.floats(0, 20), st.floats(0, 20))
def test_any_prior_matches_mpmath(inputs, a, b):
    expected = oracles.value(oracles.effective, *inputs, a, b)
    found = likelihoods.effective(*inputs, prior=(a, b))
    assert found == pytest.approx(expected, rel=1e-11, abs=1e-11)


@pytest.mark.parametrize("name", NAMES)
def test_sums_to_one(name):
    assert np.exp(
        getattr(likelihoods, name)(np.arange(2000), 20.0, 90.0)
    ).sum() == pytest.approx(1, abs=1e-12)


def test_broadcasts_over_many_blocks(rng):
    k = rng.poisson(20, (30_000, 1))
    sumw = np.array([15.0, 25.0], ">f4")
    found = likelihoods.effective(k, sumw, 3)
    assert found.shape == (30_000, 2)
    for i in (0, 12_345, -1):
        assert found[i, 1] == pytest.approx(
            oracles.value(oracles.effective, k[i, 0], 25, 3)
        )


@pytest.mark.parametrize("name", NAMES)
def test_no_prediction(name):
    found = getattr(likelihoods, name)([3, 3, 0], [0.0, -1.0, 0.0], 0.0)
    assert found.tolist() == [-math.inf, -math.inf, 0.0]


@pytest.mark.parametrize(
    ("inputs", "name"),
    [((-1, 1, 1), "k"), ((1, math.nan, 1), "sumw"), ((1, 1, -1), "sumw2")],
)
def test_refuses_bad_input(inputs, name):
    with pytest.raises(ValueError, match=f"^{name} must be finite"):
        likelihoods.effective(*inputs)


def test_from_jitted_code():
    @numba.njit
    def inside(k, sumw, sumw2):
        return (
            likelihoods.effective(k, sumw, sumw2),
            likelihoods.mean(k, sumw, sumw2),
            likelihoods.mode(k, sumw, sumw2),
            likelihoods.poisson(k, sumw, sumw2),
        )

    expected = [oracles.value(getattr(oracles, name), 7, 5, 2) for name in NAMES]
    np.testing.assert_allclose(inside(7, 5.0, 2.0), expected, rtol=1e-13)
    np.testing.assert_allclose(
        np.ravel(inside(np.array([7.0]), 5.0, 2.0)), expected, rtol=1e-13
    )
