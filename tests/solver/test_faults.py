"""Fits that went wrong without a word, each with some of its kin."""

import warnings
from typing import Annotated

import numpy as np
import pytest
from iminuit import Minuit
from iminuit.cost import LeastSquares, NormalConstraint
from scipy import optimize, stats
from support import (
    COSTS,
    assert_fit,
    counting_workspace,
    exact,
    fit_at_any_limit,
    moments,
    warns,
)

import finitemc as fm

SHAPE = np.array([0.4, 0.3, 0.2, 0.1])


def large_yields():
    model = {
        name: fm.Template(moments(1e6 * shape, 1e9 * shape), normalize=True)
        for name, shape in (("a", SHAPE), ("b", SHAPE[::-1]))
    }
    return fm.EffectiveBinnedNLL(1e6 * (0.8 * SHAPE + 0.2 * SHAPE[::-1]), model)


def test_large_yields_with_scarce_mc():
    m = fm.fit(large_yields())
    assert list(m.values) == pytest.approx([795465, 201597], abs=0.02 * m.errors["a"])
    assert (m.valid, m.fval) == (True, pytest.approx(41.4, abs=0.05))


def test_the_same_beside_a_foreign_cost():
    foreign = LeastSquares([0, 1], [1, 3], 0.5, lambda x, c: c + 0 * x)
    m, alone = fm.fit(large_yields() + foreign), fm.fit(large_yields())
    assert m.fmin.algorithm == "Migrad"
    expected = {name: (alone.values[name], alone.errors[name]) for name in "ab"}
    assert_fit(m, expected | {"c": (2, 0.5 / 2**0.5)})


@pytest.mark.parametrize("seed", range(15))
def test_ten_million_events(seed):
    rng, edges = np.random.default_rng(seed), np.linspace(-4, 4, 21)
    shapes = [np.diff(stats.norm(centre, 1.2).cdf(edges)) for centre in (-1, 1)]
    model = {
        name: fm.Template(rng.multinomial(10_000, shape / shape.sum()), normalize=True)
        for name, shape in zip("ab", shapes, strict=True)
    }
    cost = fm.EffectiveBinnedNLL(rng.poisson(7e6 * shapes[0] + 3e6 * shapes[1]), model)
    m = fm.fit(cost)
    found = optimize.minimize(lambda u: cost(*u * 1e6), [7, 3], method="Nelder-Mead")
    assert list(m.values) == pytest.approx(found.x * 1e6, abs=0.02 * m.errors["b"])


def power_law(unit):
    energy = 10 ** np.random.default_rng(1).uniform(0, 2, 3000)
    factor = 1 / unit

    def weight(energy, *, phi: Annotated[float, 0:] = unit, gamma=2.0):
        return phi * factor * energy ** (1 - gamma)

    data = [900, 310, 95, 32], np.geomspace(1, 100, 5)
    return fm.EffectiveBinnedNLL(
        data, fm.Reweighted({"energy": energy}, weight, "energy")
    )


@pytest.mark.parametrize("unit", [1e-18, 1e-45, 1e30])
def test_a_flux_in_its_own_units(unit):
    plain = fm.fit(power_law(1.0))
    with warns("cannot resolve 'phi'.*This fit is right"):
        m = fm.fit(power_law(unit))
    np.testing.assert_allclose(np.divide(m.values, [unit, 1]), plain.values, rtol=1e-7)
    np.testing.assert_allclose(np.divide(m.errors, [unit, 1]), plain.errors, rtol=1e-5)
    interval = np.divide(fm.profile(m, "phi").interval(), unit)
    np.testing.assert_allclose(interval, fm.profile(plain, "phi").interval(), rtol=1e-5)


def test_a_parameter_far_from_zero():
    def cost(offset):
        peak = fm.Analytic(
            lambda x, n=90.0, at=offset: n * stats.norm.cdf(x, at - offset, 0.2)
        )
        return fm.PoissonBinnedNLL(([9, 41, 46, 12], np.linspace(-0.4, 0.6, 5)), peak)

    m, plain = fm.fit(cost(1e6)), fm.fit(cost(0.0))
    np.testing.assert_allclose(np.subtract(m.values, [0, 1e6]), plain.values, rtol=1e-6)
    np.testing.assert_allclose(m.errors, plain.errors, rtol=1e-4)


def test_vast_bounds():
    spec = counting_workspace()
    signal, background = spec["channels"][0]["samples"]
    signal["data"], background["data"], spec["observations"][0]["data"] = (
        [1],
        [32],
        [38],
    )
    background["modifiers"] = [
        {"name": "n", "type": "normsys", "data": {"hi": 1.1, "lo": 0.9}}
    ]
    spec["measurements"][0]["config"]["parameters"] = [
        {"name": "mu", "bounds": [[0, 1e30]]}
    ]
    with warns("cannot resolve 'mu'"):
        assert_fit(fm.fit(fm.from_pyhf(spec)), {"mu": (6, 6.95)})


def weak_signal(data):
    model = {
        "s": exact([1, 4, 10, 4, 1], normalize=True),
        "b": exact([100, 80, 60, 40, 20]),
    }
    slopes = np.array([np.array([1, 4, 10, 4, 1]) / 20, [100, 80, 60, 40, 20]])

    def errors(m):
        curvature = slopes * data / (m.values @ slopes) ** 2 @ slopes.T
        return np.sqrt(np.linalg.inv(curvature).diagonal())

    return fm.PoissonBinnedNLL(data, model), errors


def test_errors_near_a_limit_are_the_covariance_s():
    cost, errors = weak_signal(np.array([103, 79, 66, 41, 18]))
    m = fm.fit(cost)
    assert m.errors["s"] == pytest.approx(20.26, abs=0.01)
    np.testing.assert_allclose(m.errors, errors(m), rtol=1e-6)
    np.testing.assert_allclose(m.errors, np.sqrt(m.covariance.diagonal()))


# On a limit itself, Minuit's minos and mncontour cannot start.
HAIR = 1e-12


def test_a_strength_at_its_limit():
    cost, errors = weak_signal(np.array([103, 79, 50, 41, 18]))
    with warns(r"ends at the limit of 's' \(0\)"):
        m = fm.fit(cost)
    assert (m.valid, m.fmin.has_parameters_at_limit) == (True, True)
    assert 0 <= m.values["s"] <= HAIR * m.errors["s"]
    np.testing.assert_allclose(m.errors, errors(m), rtol=1e-6)


def test_a_limit_without_any_curvature():
    with warns("ends at the limit"):
        m = fm.fit(fm.PoissonBinnedNLL([0], {"s": exact([4.0])}))
    assert (m.valid, m.accurate) == (True, False)
    assert 0 <= m.values["s"] <= HAIR * m.errors["s"]
    assert m.errors["s"] == pytest.approx(fm.profile(m, "s").interval()[1], rel=1e-4)


def quadratic(data, size=1.0):
    model = {
        "sm": exact([100 * size] * 2, 1.0),
        "linear": exact([-30 * size, -28 * size], lambda c=0.0: c),
        "square": exact([10 * size] * 2, lambda c=0.0: c * c),
    }
    return fm.PoissonBinnedNLL(np.multiply(data, size), model)


def test_a_limit_beyond_a_second_minimum():
    m = fm.fit(quadratic([112, 110]))
    assert m.values["c"] < 0
    with warns("lower minimum.*c=3.2397"), warns("several minima in 'c'"):
        limit = fm.upper_limit(m, "c")
    assert limit.observed == pytest.approx(3.57, abs=0.005)
    assert min(limit.expected) > 2.9


@pytest.mark.parametrize("size", [1, 1e6])
def test_an_interval_beyond_a_second_minimum(size):
    # At any size, the far minimum is the truth.
    cost = quadratic(100 + 3.2 * np.array([-30, -28]) + 10 * 3.2**2, size)
    with warnings.catch_warnings(record=True, action="always") as caught:
        interval = fm.profile(fm.fit(cost), "c").interval()
    assert "lower minimum" in str(caught[0].message)
    assert len(interval.pieces) == (2 if size == 1 else 1)
    assert (cost(interval[1]) - cost(3.2), interval[1] > 3.2) == (
        pytest.approx(0.5, abs=1e-3),
        True,
    )


def test_a_contour_that_lacks_an_island():
    extra = fm.PoissonBinnedNLL([100], {"b": exact([100])})
    m = fm.fit(quadratic([112, 110]) + extra)
    with warns("lacks another minimum.*c=3.2"):
        assert len(fm.profile(m, ("c", "b")).contour()) == 1


def stepped(weight):
    x = np.random.default_rng(0).random(200_000)
    edges = np.linspace(0, 1, 11)
    data = np.histogram(x, edges, weights=0.01 * np.where(x > 0.56, 3, 1))[0].round()
    sample = fm.Reweighted({"x": x}, weight, "x")
    return fm.EffectiveBinnedNLL((data, edges), sample) + NormalConstraint(
        "cut", 0.5, 0.1
    )


def test_a_parameter_that_acts_in_steps():
    cost = stepped(lambda x, *, cut=0.5, k=1.0: 0.01 * np.where(x > cut, k, 1))
    with warns("'cut' acts in steps.*lower in −2 ln L"):
        assert not fm.fit(cost).valid
    with warns("'cut' acts in steps"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Found a lower minimum")
        fm.pvalue(Minuit(cost, **cost.start).migrad(), {"k": 3})
    assert fm.fit(Minuit(cost, **cost.start).fixto("cut", 0.56)).values[
        "k"
    ] == pytest.approx(3, abs=0.01)


def test_steps_in_a_python_function():
    sample = exact([100.0], lambda n=0.5: 1 + np.floor(10 * n) / 10)
    with warns("'n' acts in steps"):
        fm.fit(
            fm.PoissonBinnedNLL([200], {"s": sample}) + NormalConstraint("n", 0.55, 0.2)
        )


def test_a_comparison_that_leaves_the_weight_continuous():
    cost = stepped(
        lambda x, *, cut=0.5, k=1.0: 0.01 + np.where(x > cut, k * (x - cut), 0) / 10
    )
    assert fm.fit(cost).accurate


@pytest.mark.parametrize(
    "kind", [fm.EffectiveBinnedNLL, fm.ModeBinnedNLL, fm.ConwayChi2]
)
@pytest.mark.parametrize("computed", [False, True])
def test_bins_without_yield_and_data_do_not_steer(kind, computed):
    sumw, sumw2 = np.array([0, 0, 0, 10.0]), np.array([0.2, 0.2, 0.2, 1]) ** 2
    sample = (
        fm.Computed(lambda s=1.0: (s * sumw, s * s * sumw2))
        if computed
        else moments(sumw, sumw2)
    )
    m, alone = (
        fm.fit(kind(sumw, {"s": sample})),
        fm.fit(kind([10], {"s": moments([10], [1])})),
    )
    assert_fit(m, {"s": (alone.values["s"], alone.errors["s"])}, alone.fval)
    if kind is fm.EffectiveBinnedNLL:
        assert m.values["s"] == pytest.approx(0.99, abs=0.005)


@pytest.mark.parametrize("first", [False, True])
def test_a_misspelt_constraint(first):
    cost = fm.EffectiveBinnedNLL([50, 60], {"background": [40, 70]})
    prior = NormalConstraint("backgruond", 1, 0.1)
    total = prior + cost if first else cost + prior
    message = "'backgruond', which no other term has.*Nearest names: 'background'"
    with warns(message):
        m = fm.fit(total)
    with warns(message):
        fm.profile(m, "background", 3)
    with warns(message):
        fm.toys(total, {"background": 1}, n=2)


def test_a_correlated_constraint_may_cover_more_than_the_model():
    cost = fm.PoissonBinnedNLL([50, 60], {"flux": [40, 70]})
    covariance = [[0.01, 0.005], [0.005, 0.01]]
    assert fm.fit(cost + NormalConstraint(["flux", "other"], [1, 1], covariance)).valid
    with warns("'fluxx', which no other term has"):
        fm.fit(
            cost
            + fm.PoissonBinnedNLL([5], {"b": [5]})
            + NormalConstraint(["b", "fluxx"], [1, 1], covariance)
        )


@pytest.mark.parametrize("kind", COSTS)
def test_a_start_on_a_saddle(kind):
    product = fm.Template(moments([10.0, 20], 1), lambda a=0.0, b=0.0: (1 + a * b) ** 2)
    cost = kind([40, 80], {"s": product}) + NormalConstraint(["a", "b"], [0, 0], [1, 1])
    m = fm.fit(cost)
    assert (m.accurate, abs(m.values["a"])) == (True, pytest.approx(1, abs=0.03))


def test_a_signal_is_not_lost_in_the_pocket_at_zero():
    model = {
        "b": [2600, 960, 350, 130, 48, 18, 6, 2, 1, 0],
        "s": [0, 0, 0, 1, 30, 350, 1300, 1600, 700, 110],
    }
    cost = fm.EffectiveBinnedNLL([2600, 960, 350, 130, 50, 35, 71, 82, 36, 6], model)
    expected = Minuit(cost, b=1, s=0.05).migrad()
    assert_fit(fm.fit(cost), {"s": (expected.values["s"], expected.errors["s"])})


def test_minos_from_a_limit():
    m = fit_at_any_limit(weak_signal(np.array([103, 79, 50, 41, 18]))[0])
    high = fm.profile(m, "s").interval()[1]
    assert m.minos().merrors["s"].upper == pytest.approx(high, rel=0.01)


def test_a_one_sided_systematic_has_two_valleys():
    nominal = np.array([100, 80, 60.0])
    shape = {"k": fm.Morph([125, 80, 50], [95, 80, 35])}
    model = {"b": exact(nominal, 1.0, systematics=shape), "s": exact([2, 10, 20])}
    cost = fm.constrained(fm.PoissonBinnedNLL([110, 85, 70], model))
    m = fm.fit(cost)

    def rise(s):
        return min(cost(k, s) for k in np.linspace(-4, 4, 1601)) - m.fval

    end = optimize.brentq(lambda s: rise(s) - stats.chi2.ppf(0.95, 1), 1, 3)
    assert fm.profile(m, "s").interval(0.95)[1] == pytest.approx(end, rel=1e-3)


@pytest.mark.parametrize("unit", [1e-10, 1.0])
def test_a_foreign_term_in_any_units(unit):
    line = LeastSquares([1, 2], [3, 6], 0.1, lambda x, k: k / unit * x)
    m = fm.fit(fm.PoissonBinnedNLL([100], {"s": exact([50])}) + line)
    assert_fit(m, {"s": (2, 0.2), "k": (3 * unit, 0.1 / np.sqrt(5) * unit)})
