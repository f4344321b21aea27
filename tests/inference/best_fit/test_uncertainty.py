"""Post-fit errors, beside the scatter that refits give when data and MC are moved bin by bin."""

import numpy as np
import pytest
from iminuit.cost import LeastSquares, NormalConstraint
from real_models import quietly
from support import SUMW2_COSTS, moments, numerical_gradient

import finitemc as fm

SUMW = np.array([[2, 30, 60, 10, 8, 40], [300, 200, 150, 100, 50, 80]]) * 100.0
SUMW2 = SUMW * [[0.5], [1]] * [3, 1, 8, 2, 0.2, 4]
WIDTH = 0.02
BINS = slice(0, 4), slice(4, 6)


def predicted(kind, data, sumw, centre, outside=False):
    """Two channels that share both scales, of which one is constrained. The last bin is blind."""
    costs = [
        kind(
            data[bins],
            dict(zip("sb", moments(sumw[:, bins], SUMW2[:, bins]), strict=True)),
            blind=(np.arange(6) == 5)[bins],
        )
        for bins in BINS
    ]
    constraint = NormalConstraint("b", centre, WIDTH)
    if outside:
        constraint = LeastSquares([0], [centre], WIDTH, lambda x, b: b + 0 * x)
    return list(fm.yields(quietly(fm.fit, costs[0] + costs[1] + constraint)).values())


def estimates(channels):
    """Values and variances: of each sample's bins, of the total's bins, and of their sums."""
    rows = []
    for channel in channels:
        for h in (*channel.components.values(), channel.total):
            rows += zip(h.values(), h.variances(), strict=True)
        for each in (*channel.yields.values(), channel.total_yield):
            rows.append((each, each.error**2))
    return np.transpose(rows)


@pytest.mark.parametrize(
    ("kind", "outside"),
    [
        (fm.PoissonBinnedNLL, False),
        (fm.EffectiveBinnedNLL, False),
        (fm.BarlowBeestonNLL, False),
        (fm.ConwayChi2, False),
        (fm.ConwayChi2, True),
    ],
)
def test_errors_are_the_scatter_of_the_yields(kind, outside):
    data = SUMW.sum(axis=0)

    def values(*pulls):
        moved = SUMW + np.reshape(pulls[6:18], (2, 6)) * SUMW2**0.5
        counts = data + pulls[:6] * data**0.5
        return estimates(
            predicted(kind, counts, moved, 1 + pulls[18] * WIDTH, outside)
        )[0]

    variances = (numerical_gradient(values, np.zeros(19), step=0.5) ** 2).sum(axis=0)
    found = estimates(predicted(kind, data, SUMW, 1.0, outside))[1]
    np.testing.assert_allclose(found**0.5, variances**0.5, rtol=0.01)


@pytest.mark.parametrize("kind", SUMW2_COSTS)
@pytest.mark.parametrize("weight", [0.1, 3.6, 30])
def test_a_total_with_a_free_scale_has_the_error_of_its_count(kind, weight, rng):
    rates = np.linspace(500, 2500, 20)
    data = rng.poisson(rates)
    sumw = weight * rng.poisson(rates / weight)
    m = quietly(fm.fit, kind(data, {"mc": moments(sumw, weight * sumw)}))
    assert fm.postfit(m).total_yield.error == pytest.approx(data.sum() ** 0.5, rel=0.05)


def test_exact_mc_gives_the_propagated_covariance():
    model = {name: moments(row, 0) for name, row in zip("sb", SUMW / 1000, strict=True)}
    m = fm.fit(fm.EffectiveBinnedNLL([25, 30, 17, 15, 3, 14], model))
    slopes = SUMW / 1000
    expected = np.sum(slopes * (np.array(m.covariance) @ slopes), axis=0)
    np.testing.assert_allclose(fm.postfit(m).total.variances(), expected)
