import math

import numpy as np
import pytest
from iminuit.cost import NormalConstraint
from real_models import quietly
from scipy import optimize, stats
from support import (
    exact,
    fit_at_any_limit,
    moments,
    peak_on_slope,
    warns,
    with_scarce_mc,
)

import finitemc as fm
from finitemc.solver.problem import Problem


def counting(count, background, kind=fm.PoissonBinnedNLL, mc_variance=0.0):
    return fit_at_any_limit(
        kind(
            [count],
            {
                "s": exact([1.0]),
                "b": fm.Template(moments([background], mc_variance), 1.0),
            },
        )
    )


def test_pvalue_from_wilks_and_from_toys():
    m = counting(7, 0.5)
    counts = np.arange(60)

    def statistic(k):
        return 2 * (
            stats.poisson.logpmf(k, np.maximum(k, 0.5)) - stats.poisson.logpmf(k, 3)
        )

    assert fm.pvalue(m, {"s": 2.5}) == pytest.approx(
        stats.chi2(1).sf(statistic(7)), rel=1e-4
    )
    found = fm.pvalue(m, {"s": 2.5}, toys=3000, seed=0)
    expected = stats.poisson.pmf(counts, 3)[statistic(counts) >= statistic(7)].sum()
    assert found == pytest.approx(expected, abs=3 * found.error)
    assert found.error == pytest.approx(math.sqrt(expected / 3000), rel=0.2)
    with pytest.raises(ValueError, match="outside its limits"):
        fm.pvalue(m, {"s": -1})


def test_significance():
    m = counting(9, 4.0)
    with warns("needs toys, because only about"):
        assert fm.significance(m, "s") == pytest.approx(
            math.sqrt(2 * (9 * math.log(9 / 4) - 5))
        )
    found = fm.significance(m, "s", toys=3000, seed=0)
    assert found == pytest.approx(
        stats.norm.isf(stats.poisson.sf(8, 4)), abs=3 * found.error
    )
    assert fm.significance(counting(2, 4.0), "s") == 0
    assert fm.significance(counting(2, 4.0), "s", toys=20, seed=0) == 0
    with warns("lower bound"):
        assert fm.significance(counting(40, 4.0), "s", toys=99, seed=0).pvalue == 0.01


@with_scarce_mc
def test_a_significance_that_measures_a_gap_in_the_background_mc():
    m = fm.fit(fm.EffectiveBinnedNLL([100, 1], {"s": [1, 2], "b": [100, 0]}))
    with warns("At the tested point.*not positive in bin 1"):
        fm.pvalue(m, {"s": 0})


def test_the_null_fit_tries_both_sides_of_a_one_sided_systematic():
    background = exact([100.0], lambda n=0.5: 1 + 0.1 * n**2 + 0.02 * n)
    cost = fm.PoissonBinnedNLL(
        [190], {"s": exact([10.0]), "b": background}
    ) + NormalConstraint("n", 0, 1)
    problem = Problem.of(fm.fit(cost))
    lowest = min(cost(0.0, n) for n in np.linspace(-4, 4, 4001))
    assert problem.minimize(np.array([0, -2.0]), {0: 0.0}).value > lowest + 0.5
    assert problem.solve(np.array([0, -2.0]), {0: 0.0}).value == pytest.approx(
        lowest, abs=1e-3
    )


def test_goodness_with_a_correlated_constraint_on_a_fixed_parameter():
    cost = fm.ConwayChi2(*peak_on_slope(events=300))
    joint = NormalConstraint(["s", "b"], [1, 1], [[0.04, 0.009], [0.009, 0.0025]])
    given_b = NormalConstraint(
        "s", 1 + 0.009 / 0.0025 * 0.02, math.sqrt(0.04 - 0.009**2 / 0.0025)
    )
    results = [
        fm.goodness_of_fit(fm.fit(cost + each).fixto("b", 1.02).migrad())
        for each in (joint, given_b)
    ]
    assert results[0] == pytest.approx(results[1], rel=1e-4)


def poisson_limit(count, background):
    return optimize.brentq(
        lambda s: (
            stats.poisson.cdf(count, background + s)
            / stats.poisson.cdf(count, background)
            - 0.05
        ),
        0,
        99,
    )


def test_limits_from_toys_equal_the_exact_ones_for_one_bin():
    m = counting(2, 3.0)
    with warns("need toys, because only about"):
        fm.upper_limit(m, "s")
    limit = fm.upper_limit(m, "s", toys=1500, seed=0, grid=np.arange(1.0, 13, 2))
    counts = [2, *stats.poisson.ppf(stats.norm.cdf([0, 1]), 3)]
    for found, count in zip(
        [limit.observed, *limit.expected[2:4]], counts, strict=True
    ):
        assert found.error < 0.5
        assert found == pytest.approx(poisson_limit(count, 3), abs=3 * found.error)


def test_asymptotic_limits_agree_with_toys_where_they_do_not_warn():
    m = counting(410, 400.0, fm.EffectiveBinnedNLL, 200.0)
    asymptotic, toys = (
        fm.upper_limit(m, "s"),
        fm.upper_limit(m, "s", toys=1000, seed=0, grid=8),
    )
    for expected, found in zip(asymptotic.expected, toys.expected, strict=True):
        # Counts are whole numbers, and one event moves these limits by a percent.
        assert found == pytest.approx(expected, abs=3 * found.error + 0.01 * expected)
        assert found.error < 0.02 * expected
    assert toys.observed == pytest.approx(
        asymptotic.observed, abs=3 * toys.observed.error
    )
    assert "expected median" in str(toys)


@pytest.mark.parametrize(
    ("kind", "reason"),
    [
        (fm.EffectiveBinnedNLL, "biased on Asimov data"),
        (fm.PoissonBinnedNLL, "ignores the MC's noise"),
    ],
)
@with_scarce_mc
def test_limits_that_toys_would_contradict_ask_for_them(kind, reason):
    model = {"s": exact([0, 20, 0, 0]), "b": moments(np.full(4, 100.0), 1000)}
    with warns(f"need toys.*{reason}"):
        fm.upper_limit(fit_at_any_limit(kind(np.full(4, 100), model)), "s")


def test_a_negative_best_fit_gives_the_same_limit():
    free = {"s": exact([1.0], lambda s=0.0: s), "b": exact([100.0], 1.0)}
    m = fm.fit(fm.PoissonBinnedNLL([85], free))
    assert fm.upper_limit(m, "s").observed == pytest.approx(
        fm.upper_limit(counting(85, 100.0), "s").observed, rel=1e-4
    )


def test_a_limit_beyond_the_range():
    m = counting(100, 100.0)
    m.limits["s"] = 0, 25
    with warns(r"Found no expected \+1σ, expected \+2σ limit"):
        assert fm.upper_limit(m, "s").expected[-1] == math.inf


def test_goodness_is_the_deviance_where_that_holds():
    data, expected = np.array([[110, 85, 130, 95], [100, 100, 110, 110]])
    result = fm.goodness_of_fit(fm.fit(fm.PoissonBinnedNLL(data, exact(expected))))
    statistic, pvalue = stats.power_divergence(
        data, expected, ddof=0, lambda_="log-likelihood"
    )
    assert (result.statistic, result.pvalue, result.ndof, result.toys) == pytest.approx(
        (statistic, pvalue, 3, 0), rel=1e-5
    )


@pytest.mark.parametrize(
    "kind",
    [
        fm.BarlowBeestonNLL,
        fm.ConwayChi2,
        fm.ModifiedChi2,
        fm.EffectiveBinnedNLL,
        fm.PoissonBinnedNLL,
    ],
)
@with_scarce_mc
def test_goodness_agrees_between_methods_with_ample_events(kind):
    data, mc = peak_on_slope(bins=10, events=300)
    mc["b"] = fm.Template(mc["b"], 1.0, systematics={"norm": fm.LogNormal(1.05)})
    reference = fm.goodness_of_fit(
        fm.fit(fm.constrained(fm.DembinskiAbdelmottelebChi2(data, mc)))
    )
    result = fm.goodness_of_fit(fm.fit(fm.constrained(kind(data, mc))), seed=0)
    assert result.ndof == 9
    assert bool(result.toys) == (kind in (fm.EffectiveBinnedNLL, fm.PoissonBinnedNLL))
    assert result == pytest.approx(reference, abs=0.02 + 3 * result.error)


@with_scarce_mc
def test_goodness_is_uniform_with_scarce_mc():
    fits = (
        fm.fit(fm.EffectiveBinnedNLL(*scarce(np.random.default_rng(seed))))
        for seed in range(120)
    )
    pvalues = [
        quietly(fm.goodness_of_fit, m, toys=60, seed=seed)
        for seed, m in enumerate(fits)
    ]
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01


def scarce(rng):
    rates = np.linspace(6, 14, 8)
    events = rng.poisson(rates)
    return rng.poisson(5 * rates) * (events > 0), moments(5 * events, 25 * events)


def test_goodness_rejects_a_wrong_model_and_knows_its_limitations():
    m = fm.fit(fm.EffectiveBinnedNLL([10, 90, 10], [50, 50, 50]))
    with warns("p-value is an upper bound"):
        result = fm.goodness_of_fit(m, toys=199, seed=0)
    assert result == 0.005
    assert str(result).startswith("p = 0.0050 ± 0.0061 from 199 toys; the statistic is")
    with warns("not χ²-distributed"):
        fm.goodness_of_fit(m, toys=0)
    with pytest.raises(ValueError, match="nothing is left to test"):
        fm.goodness_of_fit(counting(5, 1.0))


def test_a_trace_of_signal_without_background_does_not_ask_for_toys():
    model = {"s": exact([30, 30, 1e-3]), "b": exact([300, 300, 0], 1.0)}
    m = fm.fit(fm.PoissonBinnedNLL([310, 305, 0], model))
    assert fm.upper_limit(m, "s").observed < 2


def test_hundreds_of_events_do_not_ask_for_toys(data_dir):
    path = data_dir / "combine/cards/comb_hww.txt"
    m = quietly(fm.fit, quietly(fm.from_datacard, path, "native", 130))
    assert fm.upper_limit(m, "r").observed == pytest.approx(1.7858, rel=0.01)
