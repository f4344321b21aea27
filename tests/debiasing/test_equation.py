"""The unbiased equation, checked by exact enumeration and against finite differences."""

import itertools
from typing import NamedTuple

import numpy as np
import pytest
from scipy import linalg, stats
from support import exact, moments, numerical_gradient

import finitemc as fm
from finitemc.cost.hooks import total_of
from finitemc.debiasing.equation import Equation
from finitemc.debiasing.kernel.records import JACOBIAN, VARIANCE

# Outcomes that are rarer than this add too little to a mean to be worth computing.
NEGLIGIBLE_PROBABILITY = 1e-11


def equation_of(total):
    size = len(total.parameters)
    return Equation(total, np.outer([-np.inf, np.inf], np.ones(size)), np.ones(size))


class Means(NamedTuple):
    """Means over all outcomes of an experiment, at the true parameters."""

    equation: np.ndarray
    plain_score: np.ndarray
    #: The variance that the equation estimates from one outcome, and the true one.
    estimated_variance: np.ndarray
    variance: np.ndarray

    @property
    def variance_ratios(self):
        """The least and the greatest ratio of the two, over all directions of the parameters."""
        ratios = linalg.eigvalsh(self.estimated_variance, self.variance)
        return ratios.min(), ratios.max()


def means(cost, truth, data_rates, mc_rates, most):
    """Return the means, by summing over all counts below ``most``.

    ``mc_rates`` has the expected count of each resampling unit, for the first few samples.
    """
    total = total_of(cost)
    channel, _ = total.channels[0]
    sources = channel.samples.sources
    rates = np.concatenate([data_rates, *mc_rates])
    cuts = np.cumsum([len(data_rates), *map(len, mc_rates)])[:-1]
    probabilities = stats.poisson.pmf(np.arange(most)[:, None], rates)
    vectors = estimated = squares = 0.0
    for counts in itertools.product(range(most), repeat=len(rates)):
        probability = probabilities[counts, range(len(rates))].prod()
        if probability <= NEGLIGIBLE_PROBABILITY:
            continue
        data, *factors = np.split(np.array(counts, float), cuts)
        noisy = [each.resampled(n) for each, n in zip(sources, factors, strict=False)]
        samples = channel.samples.with_sources(noisy + sources[len(noisy) :])
        equation = equation_of(total.with_terms([channel.on_data(data, samples)]))
        terms = equation(truth)
        vectors += probability * terms.vectors
        estimated += probability * terms.matrices[VARIANCE]
        squares += probability * np.outer(terms.vectors[0], terms.vectors[0])
    return Means(*vectors, estimated, squares - np.outer(vectors[0], vectors[0]))


def assert_unbiased_with_scarce_mc(found):
    """With under one MC event a bin, the mean is still exact, but the variance is not.

    Its second order takes the change of g by one event where one more is present. Here that
    matters most, and the estimate lacks 13% to 39%. Errors must stay above 3/4 of the true ones.
    """
    assert abs(found.equation).max() < 1e-8
    assert abs(found.plain_score).max() > 1e-2
    least, greatest = found.variance_ratios
    assert (3 / 4) ** 2 < least <= greatest < 1


def test_mean_and_variance_for_events():
    """One bin has two kinds of events of one sample, and a second sample."""
    events = {"x": [0.5, 0.5], "w": [0.4, 1.5]}
    model = {
        "a": fm.Reweighted(events, lambda w, *, a=1.0, n=1.0: a * w**n, "x"),
        "b": fm.Reweighted({"x": [0.5]}, lambda x, *, b=1.0: b * x, "x"),
    }
    cost = fm.EffectiveBinnedNLL(([1], [0, 1]), model)
    truth = np.array([0.8, 1.3, 1.1])
    rate = 0.8 * (0.3 * 0.4**1.3 + 0.2 * 1.5**1.3) + 0.25 * 0.55
    assert_unbiased_with_scarce_mc(means(cost, truth, [rate], [[0.3, 0.2], [0.25]], 11))


def test_mean_and_variance_for_histograms():
    """Two bins over an exact background each use the other's weight for smoothing."""
    weights = np.array([0.7, 2.0])
    model = {"a": fm.Template(moments(weights, weights**2)), "b": exact([0.1, 0.2])}
    cost = fm.EffectiveBinnedNLL([1, 1], model)
    truth = np.array([0.9, 1.2])
    rates = 0.9 * weights * [0.3, 0.1] + [0.12, 0.24]
    assert_unbiased_with_scarce_mc(means(cost, truth, rates, [[0.3, 0.1]], 11))


def test_the_variance_is_unbiased_for_exact_mc():
    cost = fm.EffectiveBinnedNLL(
        [1, 1], {"a": exact([0.7, 2.0]), "b": exact([1.5, 0.2])}
    )
    found = means(cost, np.array([0.9, 1.2]), [2.43, 2.04], [], 25)
    assert found.variance_ratios == pytest.approx((1, 1), abs=1e-8)


@pytest.mark.parametrize("kind", ["histogram", "events"])
@pytest.mark.parametrize(
    ("weight", "events"), [(0.3, 2), (3.0, 2), (0.3, 5), (1.0, 5), (3.0, 5), (1.0, 12)]
)
def test_the_variance_becomes_unbiased_with_a_few_events(kind, weight, events):
    """For one sample, what the estimate lacks comes from the step in g at a bin's last event.

    So it must be less than the chance of at most one MC event: 41% for a mean of 2 events,
    4% for 5, and 0.008% for 12.
    """
    sample = fm.Template(moments([weight], [weight**2]))
    if kind == "events":
        sample = fm.Reweighted({"x": [0.5]}, lambda *, a=1.0: a * weight, "x")
    cost = fm.EffectiveBinnedNLL(([1], [0, 1]), sample)
    found = means(cost, np.ones(1), [weight * events], [[events]], 55)
    assert abs(found.equation).max() < 1e-8
    assert 0 < 1 - found.variance_ratios[0] < stats.poisson.cdf(1, events)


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
