"""Debiased estimates and tests, and the warning that points to them."""

import re
import warnings
from typing import Annotated

import numpy as np
import pytest
from iminuit import Minuit
from iminuit.cost import ExtendedBinnedNLL, LeastSquares, NormalConstraint
from support import COSTS, exact, fit_at_any_limit, moments, warns, with_scarce_mc

import finitemc as fm

MISLED = "noise misleads"
BINS = 60
X = (np.arange(BINS) + 0.5) / BINS
RATES = {"a": np.full(BINS, 50.0), "b": 75 * X**2}


def experiment(rng, weight=5.0):
    """Draw data, and the moments of two samples whose true scales are 1."""
    counts = {name: rng.poisson(rate / weight) for name, rate in RATES.items()}
    samples = {name: moments(weight * n, weight**2 * n) for name, n in counts.items()}
    return rng.poisson(sum(RATES.values())), samples


def scarce(rng, kind=fm.EffectiveBinnedNLL):
    return kind(*experiment(rng), empty="skip")


def interval(m, name="b", cl=0.683):
    return fm.profile(m, name, method="debiased").interval(cl)


def assert_same(found, expected):
    for name, error in expected.errors.items():
        assert found.values[name] == pytest.approx(
            expected.values[name], abs=1e-3 * error
        )
        assert found.errors[name] == pytest.approx(error, rel=1e-3)


def test_it_covers_where_the_likelihood_does_not():
    options = {"truth": {"a": 1.0, "b": 1.0}, "n": 1000, "seed": 1}
    plain, ours = (
        fm.toys(scarce, method=how, **options) for how in ("likelihood", "debiased")
    )
    assert plain.coverage(0.683) < 0.3
    assert ours.coverage(0.683) == pytest.approx(0.683, abs=0.045)
    assert ours.coverage(0.95) == pytest.approx(0.95, abs=0.025)


def merged_weights(rng):
    """Half of the yield comes from rare events that are sixty times as heavy."""
    data, samples = experiment(rng, 0.5)
    light = rng.poisson(RATES["a"] / 2 / 0.25)
    heavy = rng.poisson(RATES["a"] / 2 / 15)
    samples["a"] = moments(light / 4 + 15 * heavy, light / 16 + 225 * heavy)
    return fm.EffectiveBinnedNLL(data, samples)


def negative_weights(rng):
    data, samples = experiment(rng, 2.0)
    plus, minus = rng.poisson([RATES["a"] * 0.65, RATES["a"] * 0.15])
    samples["a"] = moments(2 * (plus - minus), 4 * (plus + minus))
    return fm.EffectiveBinnedNLL(data, samples)


def weighted_data(rng):
    bins = np.repeat(np.arange(BINS), rng.poisson(sum(RATES.values()) / 4))
    w = rng.exponential(4, len(bins))
    data = moments(np.bincount(bins, w, BINS), np.bincount(bins, w * w, BINS))
    model = {name: exact(rate) for name, rate in RATES.items()}
    return fm.PoissonBinnedNLL(data, model, weighted_data=True)


@pytest.mark.parametrize("draw", [merged_weights, negative_weights, weighted_data])
def test_weights_of_any_kind(draw):
    table = fm.toys(draw, {"a": 1.0, "b": 1.0}, n=1000, seed=2, method="debiased")
    assert table.coverage(0.683) == pytest.approx(0.683, abs=0.045)


def test_a_fixed_number_of_events_has_less_variance(rng):
    """With all events in one bin, their sum is then exact, and only the data fluctuate."""

    def error(**options):
        sample = fm.Reweighted(
            {"x": np.full(100, 0.5)}, lambda x, *, a=1.0: 20 * a * x, "x", **options
        )
        return fm.debias(
            fm.fit(fm.EffectiveBinnedNLL(([1000], [0, 1]), {"mc": sample}))
        ).errors["a"]

    assert error() == pytest.approx(np.sqrt(1 / 1000 + 1 / 100), rel=0.02)
    assert error(generated=100) == pytest.approx(np.sqrt(1 / 1000), rel=0.02)
    with pytest.raises(ValueError, match="at least 100"):
        error(generated=99)


@pytest.mark.parametrize("kind", COSTS)
@with_scarce_mc
def test_the_likelihood_does_not_matter(kind, rng):
    data, samples = experiment(rng, 2.0)
    found, expected = (
        fm.debias(fm.fit(each(data, samples))) for each in (kind, fm.EffectiveBinnedNLL)
    )
    assert_same(found, expected)


@pytest.mark.parametrize("unit", [1e-30, 1e20])
@with_scarce_mc
def test_units_and_order_do_not_matter(unit, rng):
    data, samples = experiment(rng)
    expected = interval(fm.fit(fm.EffectiveBinnedNLL(data, samples)))
    model = {"b": samples["b"] / [unit, unit**2], "a": samples["a"]}
    with warnings.catch_warnings(action="ignore"):  # Minuit cannot resolve such units
        m = fm.fit(fm.EffectiveBinnedNLL(data, model), b=unit)
    assert np.divide(interval(m), unit) == pytest.approx(expected, rel=1e-3)


@with_scarce_mc
def test_events_equal_their_histogram(rng):
    data, samples = experiment(rng)
    expected = fm.debias(fm.fit(fm.EffectiveBinnedNLL(data, samples)))
    events = {"x": np.repeat(X, (samples["b"][:, 0] / 5).astype(int))}
    samples["b"] = fm.Reweighted(events, lambda x, *, b=1.0: 5 * b + 0 * x, "x")
    cost = fm.EffectiveBinnedNLL((data, np.linspace(0, 1, BINS + 1)), samples)
    assert_same(fm.debias(fm.fit(cost)), expected)


@with_scarce_mc
def test_masked_bins_do_not_matter(rng):
    data, samples = experiment(rng)
    results = []
    for factor in (1, 100):
        samples["a"][::4] *= factor, factor**2
        cost = fm.EffectiveBinnedNLL(data, samples)
        cost.mask = np.arange(BINS) % 4 > 0
        results.append(fm.debias(fm.fit(cost)))
    assert_same(*results)


@with_scarce_mc
def test_outside_costs(rng):
    cost = scarce(rng, fm.PoissonBinnedNLL)
    with warns(MISLED):
        m = fm.fit(cost + LeastSquares([0], [1.1], [0.1], lambda x, a: a + 0 * x))
    assert_same(fm.debias(m), fm.debias(fm.fit(cost + NormalConstraint("a", 1.1, 0.1))))

    def few(x, c: Annotated[float, 0.01:]):
        return c * x

    m = Minuit(cost + ExtendedBinnedNLL([2], [0, 1], few), a=1, b=1, c=1)
    with pytest.raises(ValueError, match="nearly Gaussian"):
        fm.debias(fm.fit(m))
    with pytest.raises(TypeError, match="needs to see the MC"):
        fm.debias(fm.fit(Minuit(lambda a, b: cost(a, b), 1, 1)))


@pytest.mark.parametrize("data", [[3], [0], [1000], [1, 0, 2], [300, 210, 95]])
def test_ample_mc_gives_the_likelihood(data, monkeypatch):
    """The equation is solved, although the noise is negligible."""
    monkeypatch.setattr("finitemc.debiasing.methods.NEGLIGIBLE_MC_EFFECT", 0.0)
    sumw = np.arange(len(data), 0, -1) * (sum(data) + 1.0)
    m = fit_at_any_limit(fm.EffectiveBinnedNLL(data, {"b": moments(sumw, 1e-3 * sumw)}))
    for cl in (0.683, 0.95):
        expected = fm.profile(m, "b").interval(cl)
        assert interval(m, cl=cl) == pytest.approx(
            expected, abs=0.02 * np.ptp(expected)
        )


@with_scarce_mc
def test_alike_samples_give_an_open_interval(rng):
    samples = {
        name: moments(5 * n, 25 * n)
        for name, n in zip("ab", rng.poisson(14, (2, 30)), strict=True)
    }
    m = fm.fit(fm.EffectiveBinnedNLL(rng.poisson(140, 30), samples))
    with warns("as large as what tells 'b'"):
        found = interval(m)
    # All that remains is that a cannot be negative.
    assert (found.ends[0], found[1]) == ("limit", pytest.approx(2.1, abs=0.3))
    with warns("as large as what tells"):
        assert fm.debias(m).errors["b"] == np.inf


def square(g: Annotated[float, 0:] = 1.0):
    return g * g


@pytest.mark.parametrize("scale", ["g", square])
def test_zero_is_tested_from_above(scale):
    model = {
        "s": fm.Template(moments([0, 0, 30], [0, 0, 30]), scale),
        "b": [100, 100, 0],
    }
    m = fm.fit(fm.EffectiveBinnedNLL([100, 100, 30], model))
    at_zero, nearby = (fm.pvalue(m, {"g": g}, method="debiased") for g in (0, 1e-8))
    assert at_zero == pytest.approx(nearby, rel=0.01)
    assert at_zero < 1e-4


@with_scarce_mc
def test_a_component_that_hides_two_samples(rng):
    data, samples = experiment(rng)

    def both(a=1.0, b=1.0):
        return tuple((samples["a"] * [a, a * a] + samples["b"] * [b, b * b]).T)

    with warns("do not change alike"):
        fm.debias(fm.fit(fm.EffectiveBinnedNLL(data, {"both": fm.Computed(both)})))


def test_limits_and_significances_follow_the_profile(rng):
    """Far from zero, CLs is the one-sided interval."""
    m = fm.fit(fm.EffectiveBinnedNLL(*experiment(rng, 1.0)))
    with warnings.catch_warnings(action="ignore"):  # the bins at zero ask for toys
        limit = fm.upper_limit(m, "b", method="debiased")
        sigmas = fm.significance(m, "b", method="debiased")
    assert limit.observed == pytest.approx(interval(m, cl=0.9)[1], rel=1e-3)
    delta = fm.profile(m, "b", [0.0, 1.0], method="debiased").delta
    assert sigmas**2 == pytest.approx(delta[0], rel=1e-3)


@with_scarce_mc
def test_a_plane_and_toys_agree_with_pvalues(rng):
    m = fm.fit(scarce(rng))
    point = {"a": 1.0, "b": 1.0}
    plane = fm.profile(m, ("a", "b"), ([1.0, 1.1], [1.0, 1.1]), method="debiased")
    p = fm.pvalue(m, point, method="debiased")
    assert np.exp(-plane.delta[0, 0] / 2) == pytest.approx(p, rel=1e-3)
    calibrated = fm.pvalue(m, point, toys=400, seed=1)
    assert calibrated == pytest.approx(p, abs=0.02 + 3 * calibrated.error)


@with_scarce_mc
def test_an_unknown_method(rng):
    with pytest.raises(ValueError, match="debiased"):
        fm.profile(fm.fit(scarce(rng)), "b", method="debias")


def warned(cost):
    """Return the warning, and the named parameter's true shift and ratio of errors."""
    with warns(MISLED) as caught:
        m = fm.fit(cost)
    (message,) = (str(each.message) for each in caught)
    assert "fm.debias" in message
    assert 'method="debiased"' in message
    name = message.split("'")[2]
    result = fm.debias(m)
    shift = (m.values[name] - result.values[name]) / m.errors[name]
    return message, shift, result.errors[name] / m.errors[name]


def test_the_warning_gives_the_shift(rng):
    message, shift, _ = warned(scarce(rng))
    assert -float(re.search(r"too low by (\S+)", message)[1]) == pytest.approx(
        shift, rel=0.35
    )


def test_the_warning_gives_the_width(rng):
    message, _, growth = warned(scarce(rng, fm.PoissonBinnedNLL))
    assert float(re.search(r"(\S+) times too small", message)[1]) == pytest.approx(
        growth, rel=0.2
    )


def test_the_warning_quotes_no_vast_factor(rng):
    events = rng.poisson(10, 20)
    cost = fm.PoissonBinnedNLL(
        np.full(20, 1e7), {"a": moments(1e6 * events, 1e12 * events)}
    )
    with warns("an error that is over 10 times too small"):
        fm.fit(cost)


@pytest.mark.parametrize("kind", COSTS)
def test_no_warning_with_ample_mc(kind, rng):
    with warnings.catch_warnings(action="error"):
        for _ in range(5):
            assert fm.fit(kind(*experiment(rng, 0.01))).valid


@with_scarce_mc
def test_toys_gain_no_power_from_the_noise_of_the_mc():
    x = np.linspace(0, 1, 20)
    ratios = []
    signal = exact(10 * np.exp(-0.5 * ((x - 0.4) / 0.12) ** 2))
    rate = 140 - 80 * x
    for rng in map(np.random.default_rng, range(4)):
        events = rng.poisson(rate / 10)
        model = {"s": signal, "b": moments(10 * events, 100 * events)}
        m = fit_at_any_limit(fm.EffectiveBinnedNLL(rng.poisson(rate), model))
        # The grid misses the outer bands, which gives a warning.
        with warnings.catch_warnings(action="ignore"):
            toys = fm.upper_limit(
                m, "s", toys=600, grid=[2.5, 4, 6], seed=rng.integers(99)
            )
        ratios.append(
            toys.expected[2] / fm.upper_limit(m, "s", method="debiased").expected[2]
        )
    assert np.mean(ratios) == pytest.approx(1, abs=0.1)
