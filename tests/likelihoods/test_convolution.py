import functools

import numpy as np
import pytest
from scipy import stats
from support import exact, moments, numerical_gradient

import finitemc as fm


def of_events(k, weights, kind=fm.ConvolutionNLL):
    """Return the cost of one bin with ``k`` data events and MC events of these weights."""
    events = {"x": np.full(len(weights), 0.5), "w": weights}
    return kind(([k], [0, 1]), fm.Reweighted(events, lambda w, *, s=1.0: s * w, "x"))


def convolved(distributions, k):
    """Return −ln of the probability that independent counts add up to ``k``."""
    tables = (each.pmf(np.arange(k + 1)) for each in distributions)
    return -np.log(functools.reduce(np.convolve, tables)[k])


def test_sums_to_one():
    total = sum(np.exp(-of_events(k, [0.2, 1.5, 0.7])(1.0)) for k in range(80))
    assert total == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("k", [0, 1, 17, 150])
def test_events_equal_a_direct_convolution(k, rng):
    weights = rng.exponential(1.5, 12)
    expected = convolved([stats.nbinom(1, 1 / (1 + 1.2 * w)) for w in weights], k)
    assert of_events(k, weights)(1.2) == pytest.approx(expected, rel=1e-12)


def test_templates_equal_a_direct_convolution():
    model = {"a": moments([6.0], [9.0]), "b": moments([2.0], [8.0]), "c": exact([3.5])}
    parts = [stats.nbinom(4, 1 / 2.5), stats.nbinom(0.5, 1 / 5), stats.poisson(3.5)]
    assert fm.ConvolutionNLL([19], model)(1, 1, 1) == pytest.approx(
        convolved(parts, 19), rel=1e-12
    )


@pytest.mark.parametrize(
    ("k", "events", "weight"),
    [(7, 5, 2.0), (10_000, 3000, 3.0), (10_000, 40, 0.01), (3, 5000, 9.0)],
)
def test_equal_weights_give_the_mean_likelihood_without_underflow(k, events, weight):
    full, mean = (
        of_events(k, np.full(events, weight), kind)
        for kind in (fm.ConvolutionNLL, fm.MeanBinnedNLL)
    )
    assert full(1.1) == pytest.approx(mean(1.1), rel=1e-10)
    assert full.grad(1.1) == pytest.approx(mean.grad(1.1), rel=1e-8)


def test_refuses_what_is_too_large():
    with pytest.raises(ValueError, match=r"2e\+09 steps.*MeanBinnedNLL"):
        of_events(20_000, np.ones(100_000))
    with pytest.raises(ValueError, match="MeanBinnedNLL"):
        fm.ConvolutionNLL([1e6], [1000])


def test_refuses_a_negative_event():
    with pytest.raises(ValueError, match="cannot take negative"):
        of_events(3, [2.0, -0.5])


@pytest.mark.parametrize("kind", [fm.ConvolutionNLL, fm.ChirkinNLL])
def test_a_negative_yield_has_the_penalty_of_the_other_likelihoods(kind):
    cost = of_events(3, [2.0, 0.5], kind)
    poisson = of_events(3, [2.0, 0.5], fm.PoissonBinnedNLL)
    rise = poisson(-2.0) - poisson(-1.0)
    assert cost(-2.0) - cost(-1.0) == pytest.approx(rise, rel=1e-12)
    np.testing.assert_allclose(
        cost.grad(-1.0), numerical_gradient(cost, [-1.0]), rtol=1e-7
    )
