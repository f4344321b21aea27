"""The unbiased equation, checked by exact enumeration and against finite differences."""

import itertools

import numpy as np
from scipy import stats
from support import exact, moments, numerical_gradient

import finitemc as fm
from finitemc.cost.hooks import total_of
from finitemc.debiasing.equation import Equation
from finitemc.debiasing.kernel.records import JACOBIAN

# Outcomes that are rarer than this add too little to a mean to be worth computing.
NEGLIGIBLE_PROBABILITY = 1e-11


def equation_of(total):
    size = len(total.parameters)
    return Equation(total, np.outer([-np.inf, np.inf], np.ones(size)), np.ones(size))


def means(cost, truth, data_rates, mc_rates, most):
    """Return the means of the equation and of the plain score, by summing over all counts.

    ``mc_rates`` has the expected count of each resampling unit, for the first few samples.
    """
    total = total_of(cost)
    channel, _ = total.channels[0]
    sources = channel.samples.sources
    rates = np.concatenate([data_rates, *mc_rates])
    cuts = np.cumsum([len(data_rates), *map(len, mc_rates)])[:-1]
    probabilities = stats.poisson.pmf(np.arange(most)[:, None], rates)
    found = 0.0
    for counts in itertools.product(range(most), repeat=len(rates)):
        probability = probabilities[counts, range(len(rates))].prod()
        if probability <= NEGLIGIBLE_PROBABILITY:
            continue
        data, *factors = np.split(np.array(counts, float), cuts)
        noisy = [each.resampled(n) for each, n in zip(sources, factors, strict=False)]
        samples = channel.samples.with_sources(noisy + sources[len(noisy) :])
        equation = equation_of(total.with_terms([channel.on_data(data, samples)]))
        found += probability * equation(truth).vectors
    return found


def test_the_mean_is_zero_for_events():
    """One bin has two kinds of events of one sample, and a second sample."""
    events = {"x": [0.5, 0.5], "w": [0.4, 1.5]}
    model = {
        "a": fm.Reweighted(events, lambda w, *, a=1.0, n=1.0: a * w**n, "x"),
        "b": fm.Reweighted({"x": [0.5]}, lambda x, *, b=1.0: b * x, "x"),
    }
    cost = fm.EffectiveBinnedNLL(([1], [0, 1]), model)
    truth = np.array([0.8, 1.3, 1.1])
    rate = 0.8 * (0.3 * 0.4**1.3 + 0.2 * 1.5**1.3) + 0.25 * 0.55
    ours, plain = means(cost, truth, [rate], [[0.3, 0.2], [0.25]], 11)
    assert abs(ours).max() < 1e-8
    assert abs(plain).max() > 1e-2


def test_the_mean_is_zero_for_histograms():
    """Two bins over an exact background each use the other's weight for smoothing."""
    weights = np.array([0.7, 2.0])
    model = {"a": fm.Template(moments(weights, weights**2)), "b": exact([0.1, 0.2])}
    cost = fm.EffectiveBinnedNLL([1, 1], model)
    truth = np.array([0.9, 1.2])
    rates = 0.9 * weights * [0.3, 0.1] + [0.12, 0.24]
    ours, plain = means(cost, truth, rates, [[0.3, 0.1]], 11)
    assert abs(ours).max() < 1e-8
    assert abs(plain).max() > 1e-2


def test_the_jacobian_is_that_of_the_equation(rng):
    """The Jacobian leaves out terms whose mean is zero, which many bins make small."""
    shapes = {"a": np.full(3000, 20.0), "b": np.linspace(2, 38, 3000)}
    counts = {name: rng.poisson(shape) for name, shape in shapes.items()}
    model = {name: fm.Template(moments(3 * n, 9 * n)) for name, n in counts.items()}
    cost = fm.EffectiveBinnedNLL(rng.poisson(3 * sum(shapes.values())), model)
    equation = equation_of(total_of(cost))
    expected = -numerical_gradient(lambda *x: equation(np.array(x)).vectors[0], [1, 1])
    np.testing.assert_allclose(
        equation(np.ones(2)).matrices[JACOBIAN], expected.T, rtol=0.02
    )
