import math
import pickle

import numpy as np
import pytest
from iminuit.cost import NormalConstraint
from scipy import integrate
from support import moments, peak_on_slope, warns

import finitemc as fm


def test_density_limits_and_priors():
    cost = fm.EffectiveBinnedNLL(*peak_on_slope())
    expected = -cost(1.1, 0.9)
    for prior, extra in [
        (None, 0),
        (lambda b: -b, -0.9),
        (lambda b, s: b - s, -0.2),
        (lambda x: -x[0], -1.1),
    ]:
        posterior = pickle.loads(pickle.dumps(fm.LogPosterior(cost, prior)))
        assert posterior([1.1, 0.9]) == pytest.approx(expected + extra)
        assert posterior([-0.1, 0.9]) == -math.inf
    assert fm.LogPosterior(cost + NormalConstraint("b", 1, 0.1))(
        [1.1, 0.9]
    ) == pytest.approx(expected - 0.5)
    assert fm.LogPosterior(fm.fit(cost).fixto("s", 1.1))([0.9]) == pytest.approx(
        expected
    )
    with pytest.raises(ValueError, match="takes 'c', which is no parameter"):
        fm.LogPosterior(cost, lambda b, c: 0)
    with pytest.raises(ValueError, match="returned 2 values"):
        fm.LogPosterior(cost, lambda signal: -signal)([1, 1])


def test_one_parameter_matches_numerical_integration():
    cost = fm.EffectiveBinnedNLL(
        [2, 5], {"s": moments([2, 3], [0.5, 1]), "b": fm.Template([2, 2], 1.0)}
    )
    chain = fm.sample(fm.fit(cost), prior=lambda s: -s / 2, seed=0)
    grid = np.linspace(0, 30, 6001)
    cdf = integrate.cumulative_trapezoid(
        [math.exp(-cost(s) - s / 2) for s in grid], initial=0
    )
    independent = len(chain.samples["s"]) / chain.autocorrelation_time["s"]
    assert independent > 1000
    found = np.interp(chain.interval("s", 0.5), grid, cdf / cdf[-1])
    assert found == pytest.approx(
        [0.25, 0.75], abs=3.5 * math.sqrt(0.25 * 0.75 / independent)
    )
    assert "autocorrelation time" in str(chain)


def test_a_short_chain_warns_and_a_seed_repeats():
    m = fm.fit(fm.EffectiveBinnedNLL(*peak_on_slope()))
    with warns("too short"):
        first, again, other = (
            fm.sample(m, burn=5, steps=30, seed=seed).walks for seed in (1, 1, 2)
        )
    assert first.shape == (30, 20, 2)
    assert first.tolist() == again.tolist() != other.tolist()
    with pytest.raises(ValueError, match="prior is zero"):
        fm.sample(m, prior=lambda s: 0 if s > 50 else -math.inf)
