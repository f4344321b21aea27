"""Limits and p-values from toys, far out in the tails, beside exact sums."""

import numpy as np
import pytest
from iminuit.cost import NormalConstraint
from poisson_sums import Counting, at_sigmas, with_warning
from random_workspaces import modifier
from real_models import quietly
from scipy import optimize, stats
from support import counting_workspace, exact, moments, warns

import finitemc as fm
from finitemc.cost.hooks import total_of
from finitemc.inference.coverage.ensemble import Ensemble
from finitemc.inference.coverage.reweighting import TiltLine
from finitemc.inference.seeds import streams


@pytest.mark.parametrize(
    ("count", "background", "limit"), [(30, 50, 6.555), (0, 6, 2.996), (0, 12, 2.996)]
)
def test_limits_after_a_deficit(count, background, limit):
    case = Counting(count, 1, background)
    assert case.limits()[0] == pytest.approx(limit, abs=1e-3)
    found = fm.upper_limit(case.fit(), "s", toys=2000, seed=1).observed
    assert found.error < 0.01 * limit
    assert found == pytest.approx(limit, abs=3 * found.error)


def pulls_of(results, exact):
    return (np.array(results) - exact) / [each.error for each in results]


@pytest.mark.parametrize("sigmas", [-4, -2.3, 0, 4])
def test_the_errors_of_limits_hold_over_seeds(sigmas):
    case = at_sigmas(40, sigmas)
    m, limit = case.fit(), case.limits()[0]
    grid = limit * np.array([0.7, 0.85, 1.05, 1.3])
    found = [
        quietly(fm.upper_limit, m, "s", toys=500, seed=seed, grid=grid).observed
        for seed in range(20)
    ]
    assert 0.5 < np.sqrt(np.mean(pulls_of(found, limit) ** 2)) < 1.5


@pytest.mark.parametrize(
    ("sigmas", "strength", "side"), [(2.5, 0, 1), (4, 0, 1), (-1, 20, 0), (7, 20, 0)]
)
def test_the_errors_of_pvalues_hold_over_seeds(sigmas, strength, side):
    case = at_sigmas(40, sigmas)
    m, exact = case.fit(), case.pvalue(strength, side)
    if side:
        found = [fm.significance(m, "s", toys=500, seed=i).pvalue for i in range(40)]
    else:
        found = [fm.pvalue(m, {"s": strength}, toys=500, seed=i) for i in range(40)]
    assert max(each.error for each in found) < 0.2 * exact
    assert 0.6 < np.sqrt(np.mean(pulls_of(found, exact) ** 2)) < 1.4


def test_a_deficit_with_a_nuisance_gives_the_gaussian_limit():
    background = exact([1e6], lambda n=0.0: 1 + 0.002 * n)
    width = 5**0.5
    cost = fm.PoissonBinnedNLL(
        [1e6 - 4000 * width], {"s": exact([1000]), "b": background}
    )
    m = quietly(fm.fit, cost + NormalConstraint("n", 0, 1))
    cls = lambda s: stats.norm.cdf(-4 - s / width) / stats.norm.cdf(-4)  # noqa: E731
    limit = optimize.brentq(lambda s: cls(s) - 0.05, 0, 10)
    found = fm.upper_limit(m, "s", toys=1000, seed=0, grid=8).observed
    assert found.error < 0.02 * limit
    assert found == pytest.approx(limit, abs=3 * found.error)


def test_an_excess_with_noisy_mc_gives_the_binomial_pvalue():
    """Given their sum, the data and the MC events are binomial."""
    model = {"s": exact([1.0]), "b": fm.Template(moments([400], 400), 1.0)}
    m = quietly(fm.fit, fm.EffectiveBinnedNLL([520], model))
    found = fm.significance(m, "s", toys=400, seed=0)
    assert found.error < 0.05
    assert found == pytest.approx(
        stats.norm.isf(stats.binom.sf(519.5, 920, 0.5)), abs=0.1
    )


def test_a_peak_of_free_mass_is_not_given_its_local_pvalue():
    x = np.arange(40.0)
    peak = fm.Computed(
        lambda s=1.0, mass=20.0: (s * np.exp(-0.5 * (x - mass) ** 2), 0 * x)
    )
    data = np.full(40, 100.0) + 36 * np.exp(-0.5 * (x - 20) ** 2)
    cost = fm.PoissonBinnedNLL(data, {"peak": peak, "b": exact(np.full(40, 100), 1.0)})
    m = quietly(fm.fit, cost + NormalConstraint("mass", 20, 10))
    found, warned = with_warning(fm.significance, m, "s", toys=300, seed=0)
    assert warned
    assert found < 3


def test_a_tail_of_a_few_toys_warns():
    m = fm.fit(
        fm.PoissonBinnedNLL([125, 122], {"a": exact([100, 0]), "b": exact([0, 100])})
    )
    with warns(r"rests on only \d of 500 toys.*Use about"):
        fm.pvalue(m, {"a": 1, "b": 1}, toys=500, seed=0)
    with warns("thresholds rest on fewer than 5 of 60 toys"):
        fm.profile(m, "a", toys=60, seed=0, grid=np.linspace(0.8, 1.8, 6)).interval(
            0.95
        )


def test_a_limit_on_a_few_toys_warns():
    with warns(None) as caught:
        fm.upper_limit(at_sigmas(400, -20 / 3).fit(), "s", cl=0.6, toys=13, seed=0)
    assert any("on fewer than 10 toys" in str(each.message) for each in caught)


def test_a_vast_grid_is_refused_at_once():
    m = Counting(3, 1, 3).fit()
    with pytest.raises(ValueError, match="A grid has from 2 to"):
        fm.upper_limit(m, "s", toys=200, grid=10**9)
    with pytest.raises(ValueError, match="A run takes from 1 to"):
        fm.upper_limit(m, "s", toys=10**5, grid=1000)


def experiments(tmp_path):
    """Costs with every kind of random number."""
    spec = counting_workspace()
    spec["channels"][0]["samples"][0]["modifiers"].append(
        modifier("a", "staterror", [3])
    )
    spec["channels"][0]["samples"][1]["modifiers"].append(
        modifier("b", "shapesys", [9])
    )
    yield fm.from_pyhf(spec, "native")
    card = "bin c\nobservation 30\nbin c c\nprocess s b\nprocess 0 1\nrate 5 20\n"
    (tmp_path / "card.txt").write_text(
        f"{card}k rateParam c b 1\nk param 1 -0.1/+0.3\n"
    )
    yield fm.from_datacard(tmp_path / "card.txt", "native")
    model = {"s": moments([5, 0], [2, 0]), "b": moments([20, 30], [40, 10])}
    joint = NormalConstraint(["s", "b"], [1, 1], [[1, 0.1], [0.1, 0.04]])
    yield fm.EffectiveBinnedNLL([30, 25], model) + joint
    yield fm.ModifiedChi2([30, 25], model, syst_variance=[9.0, 4.0])


def test_weights_turn_the_toys_of_one_truth_into_those_of_another(tmp_path):
    for cost in experiments(tmp_path):
        total = total_of(cost)
        start = total.defaults.start
        first, second = (Ensemble(total, start * k, fitted_mc=True) for k in (1, 1.1))
        drawn = first.sampling.draw(streams(0), 40_000)
        other = TiltLine(first, first, second).at(1.0)
        weights = np.exp(first.sampling.log_ratio(other, drawn))
        direct = second.sampling.draw(streams(1), 40_000)
        assert weights.mean() == pytest.approx(1, abs=0.02)
        for ours, theirs in zip(drawn, direct, strict=True):
            mean = weights @ ours.values / weights.sum()
            difference = np.abs(mean - theirs.values.mean(axis=0))
            assert (difference <= 0.04 * theirs.values.std(axis=0)).all()


def test_a_bound_is_not_blamed_on_the_grid():
    spec = counting_workspace()
    spec["channels"][0]["samples"][0]["data"] = [2]
    spec["observations"][0]["data"] = [110]
    m = fm.fit(fm.from_pyhf(spec, "native"))
    with warns("up to its bound of 10. Widen its bounds"):
        fm.upper_limit(m, "mu", toys=200, seed=1)


def test_a_vast_excess_keeps_its_error():
    m = fm.fit(fm.PoissonBinnedNLL([560], {"s": exact([1]), "b": exact([100], 1.0)}))
    found = fm.significance(m, "s", toys=2000, seed=0)
    exact_sigmas = stats.norm.isf(stats.poisson.sf(559, 100))
    assert found == pytest.approx(exact_sigmas, abs=3 * found.error)


def test_a_tail_of_toys_without_background_mc_warns():
    model = {"s": exact([1]), "b": fm.Template([2.0], 1.0, variance=[1.0])}
    m = quietly(fm.fit, fm.BarlowBeestonNLL([14], model))
    with warns(None) as caught:
        fm.significance(m, "s", toys=600, seed=2)
    assert any("loses all MC events" in str(each.message) for each in caught)


def test_a_coarse_grid_warns():
    with warns("Use a finer grid"):
        fm.upper_limit(Counting(7, 1, 9).fit(), "s", toys=1000, seed=3, grid=[0, 100])
