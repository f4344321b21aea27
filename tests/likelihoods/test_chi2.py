import numpy as np
import pytest
from support import moments, numerical_gradient

import finitemc as fm


@pytest.mark.parametrize(("kind", "mc"), [(fm.PearsonChi2, 0), (fm.ModifiedChi2, 1)])
@pytest.mark.parametrize("syst", [0.0, 2.5, np.linspace(0, 9, 700)])
def test_formula(kind, mc, syst, rng):
    k = rng.poisson(8, 700)
    sumw, sumw2 = rng.uniform(1, 9, (2, 700))
    cost = kind(k, moments(sumw, sumw2), syst_variance=syst)
    kept = k != 8
    cost.mask = kept
    terms = (k - 2 * sumw) ** 2 / (2 * sumw + mc * 4 * sumw2 + syst)
    assert cost(2.0) == pytest.approx(terms[kept].sum(), rel=1e-13)
    np.testing.assert_allclose(
        cost.grad(2.0), numerical_gradient(cost, [2.0]), rtol=1e-8
    )


@pytest.mark.parametrize(
    ("syst", "message"), [([1, -1], "negative in bin 1"), ([1, 2, 3], r"shape \(3,\)")]
)
def test_refuses_a_bad_variance(syst, message):
    with pytest.raises(ValueError, match=message):
        fm.PearsonChi2([3, 4], [3, 3], syst_variance=syst)
