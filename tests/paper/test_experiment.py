import numpy as np
import pytest
from scipy import integrate, stats

import finitemc as fm


def expected_counts(edges, background):
    """The paper's spectrum, folded with the detector by numerical integration."""
    energy = np.linspace(100, 160, 3001)[:, None]
    falling = energy**-3.07 / integrate.trapezoid(energy[:, 0] ** -3.07, energy[:, 0])
    parts = [
        (5013 * stats.norm.pdf(energy, 125, 2), 0.03),
        (background * falling, 0.05),
    ]
    folded = sum(
        rate * np.diff(stats.norm.cdf(edges, energy, width * energy))
        for rate, width in parts
    )
    return integrate.trapezoid(folded, energy[:, 0], axis=0)


def test_data_and_mc_follow_the_papers_spectrum():
    experiment = fm.paper.Experiment(mc_events=200_000, bins=20, background=200_000)
    data, expected = (
        experiment.data(0),
        expected_counts(np.linspace(100, 160, 21), 200_000),
    )
    sumw, error = experiment(0).prediction(experiment.truth)
    for pulls in (
        (data.values() - expected) / np.sqrt(expected),
        (sumw - expected) / error,
    ):
        assert 0.001 < stats.chi2(20).sf(pulls @ pulls) < 0.999


def test_only_the_effective_likelihood_comes_near_its_coverage():
    experiments = (
        fm.paper.Experiment(mc_events=1000, bins=20, cost=kind)
        for kind in (fm.PoissonBinnedNLL, fm.EffectiveBinnedNLL)
    )
    poisson, effective = (
        fm.toys(each, each.truth, n=150, seed=0).coverage(0.95) for each in experiments
    )
    assert poisson < 0.12
    assert effective > 0.88


def test_refuses_a_size_beyond_its_limits():
    with pytest.raises(ValueError, match="mc_events must be from 2"):
        fm.paper.Experiment(mc_events=10**12)
