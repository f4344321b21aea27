"""Factors on a component's bins, and systematics of events."""

import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import hist
import numpy as np
import pytest
from scipy.interpolate import PchipInterpolator
from scipy.optimize import minimize
from support import COSTS, moments, numerical_gradient, warns

import finitemc as fm

EDGES = np.linspace(1, 5, 9)
RNG = np.random.default_rng(0)
EVENTS = {
    "e": RNG.gamma(4, 0.7, 6000),
    "z": RNG.uniform(-1.3, 1.3, 6000),
    "w": RNG.exponential(0.2, 6000),
}
DATA = np.histogram(RNG.gamma(4, 0.7, 1200), EDGES)
TILT = np.linspace(-0.3, 0.5, 8)


def weight(e, w, *, norm=1.0, index=0.0):
    return norm * w * e**index


def sample(observables="e", **options):
    return fm.Reweighted(EVENTS, weight, observables, **options)


def source_of(cost):
    return cost._channel.samples.sources[0]


def assert_derivatives(source, x):
    expected = numerical_gradient(lambda *y: source.evaluate(np.array(y))[0], x, 1e-5)
    np.testing.assert_allclose(
        source.evaluate(np.array(x), True)[1:], expected, 1e-6, 1e-6
    )


@pytest.mark.parametrize(
    ("factor", "is_compiled"),
    [
        (lambda dom=1.0, norm=1.0: 1 + (dom - 1) * TILT / norm, True),
        (lambda dom=1.0, norm=1.0: np.exp(dom - norm), True),
        (lambda dom=1.0, norm=1.0: math.exp(dom) * (1 + TILT * norm), False),
        (
            lambda dom=1.0, norm=1.0: fm.spline(
                [0, 1, 2], 1 + np.outer(TILT, [-1, 0, 2]), dom * norm
            ),
            False,
        ),
    ],
)
def test_scaled(factor, is_compiled):
    def variance(dom=1.0):
        return dom**2 * np.arange(8)

    plain = fm.EffectiveBinnedNLL(DATA, sample())
    cost = fm.EffectiveBinnedNLL(DATA, fm.Scaled(sample(), factor, variance))
    assert list(cost.start) == ["norm", "index", "dom"]
    assert cost._total.packed.calls_python != is_compiled
    sumw, error = plain.prediction([1.1, 0.2])
    expected = moments(
        sumw * factor(0.8, 1.1), (error * factor(0.8, 1.1)) ** 2 + variance(0.8)
    )
    np.testing.assert_allclose(
        source_of(cost).evaluate(np.array([1.1, 0.2, 0.8]))[0], expected.T, 1e-12
    )
    fixed = fm.EffectiveBinnedNLL(DATA, fm.Template(expected, 1.0))
    assert pickle.loads(pickle.dumps(cost))(1.1, 0.2, 0.8) == pytest.approx(
        fixed(), rel=1e-12
    )
    np.testing.assert_allclose(
        cost.grad(1.1, 0.2, 0.8), numerical_gradient(cost, [1.1, 0.2, 0.8]), 1e-7
    )
    assert_derivatives(source_of(cost), [1.1, 0.2, 0.8])


def test_factors_in_several_dimensions():
    data = np.full((2, 3), 9.0)
    gradients = RNG.normal(0, 0.1, (2, 3, 4))
    mc = fm.Template(data, 1.0, variance="poisson")
    surface = fm.Scaled(mc, lambda p=(0.0,) * 4: 1 + gradients @ p)
    cost = fm.EffectiveBinnedNLL(
        data, fm.Scaled(surface, lambda rows=(1.0, 1.0): rows[:, np.newaxis])
    )
    x = np.array([0.1, -0.2, 0.3, 0.4, 1.5, 0.5])
    expected = 9 * (1 + gradients @ x[:4]) * x[4:, np.newaxis]
    np.testing.assert_allclose(cost.prediction(x)[0], expected, 1e-13)
    assert cost(x) == pytest.approx(
        fm.EffectiveBinnedNLL(
            data, fm.Template(expected, 1.0, variance=expected**2 / 9)
        )()
    )
    np.testing.assert_allclose(cost.grad(x), numerical_gradient(cost, x), 1e-7)
    assert not cost._total.packed.calls_python
    with pytest.raises(
        ValueError, match=r"has the shape \(3,\), but the data's bins have \(2, 3\)"
    ):
        fm.EffectiveBinnedNLL(data, fm.Scaled(mc, lambda a=1.0: a * np.ones(3)))
    cost = fm.EffectiveBinnedNLL(
        data, {"s": fm.Scaled(mc, lambda a=1.0: np.sqrt(a), lambda a=1.0: 2 - a)}
    )
    for value, fault in ((-1.0, "not finite"), (3.0, "negative")):
        with pytest.raises(
            ValueError, match=f"in sample 's' at a={value:g}, is {fault}"
        ):
            cost(value)


def test_scale_functions_are_exact_and_need_no_python():
    def scale(c=(1.0, 0.5), angle=0.3):
        return (c @ c + np.sin(angle)) * fm.spline([0, 1, 2, 3], [1, 2, 2, 5], c[0])

    cost = fm.PoissonBinnedNLL([0], fm.Template([1.0], scale, variance="zero"))
    assert not cost._total.packed.calls_python
    curve = np.polynomial.Polynomial.fit([0, 1, 2, 3], [1, 2, 2, 5], 3)
    inner = 1.5**2 + 4 + math.sin(0.4)
    expected = [
        3 * curve(1.5) + inner * curve.deriv()(1.5),
        4 * curve(1.5),
        math.cos(0.4) * curve(1.5),
    ]
    np.testing.assert_allclose(cost.grad(1.5, 2.0, 0.4), expected, 1e-13)


def test_systematics_are_as_on_a_template():
    sumw, error = fm.EffectiveBinnedNLL(DATA, sample()).prediction([1, 0])
    changes = {
        "tilt": fm.Morph(sumw * (1 + TILT), sumw / (1 + TILT)),
        "lumi": fm.LogNormal(1.1, 0.85),
    }
    events = fm.constrained(fm.EffectiveBinnedNLL(DATA, sample(systematics=changes)))
    binned = fm.constrained(
        fm.EffectiveBinnedNLL(
            DATA, fm.Template(sumw, "norm", variance=error**2, systematics=changes)
        )
    )
    for tilt, lumi in ((0.4, -1.5), (-1.7, 0.2)):
        assert events(1.2, 0.0, tilt, lumi) == pytest.approx(
            binned(1.2, tilt, lumi), rel=1e-12
        )
    with warns("have events where it has none"):
        fm.PoissonBinnedNLL(
            ([1, 0], [0, 50, 99]),
            sample(systematics={"a": fm.Morph([900, 1], [800, 0])}),
        )


def test_a_shift_is_the_monotone_cubic_of_the_cumulative_sum():
    shift = {"scale": fm.Shift("e", relative=0.03, absolute=0.01)}
    cost = fm.EffectiveBinnedNLL(DATA, sample(systematics=shift))
    source = source_of(cost)
    w = weight(EVENTS["e"], EVENTS["w"], norm=1.2, index=-0.5)
    summed = np.r_[0, np.histogram(EVENTS["e"], source._cells, weights=w)[0].cumsum()]
    for theta in (0.0, 0.7, -3.0, 12.0):
        origins = (EDGES - 0.01 * theta) / (1 + 0.03 * theta)
        sumw, error = cost.prediction([1.2, -0.5, theta])
        np.testing.assert_allclose(
            sumw, np.diff(PchipInterpolator(source._cells, summed)(origins)), 1e-11
        )
        event_by_event = [
            np.histogram(EVENTS["e"], origins, weights=each)[0] for each in (w, w * w)
        ]
        assert np.std((sumw - event_by_event[0]) / error) < (1 if theta else 1e-10)
        squares = np.r_[
            0, np.histogram(EVENTS["e"], source._cells, weights=w * w)[0].cumsum()
        ]
        np.testing.assert_allclose(
            error**2, np.diff(PchipInterpolator(source._cells, squares)(origins)), 1e-10
        )
        assert_derivatives(source, [1.2, -0.5, theta + 0.01])
    left, right = (cost.grad(1.2, -0.5, side) for side in (-1e-9, 1e-9))
    np.testing.assert_allclose(left, right, 1e-6)
    at_zero, above = (
        source.evaluate(np.array([norm, 0, 1.0]), True)[1, 0] for norm in (0, 1e-9)
    )
    np.testing.assert_allclose(at_zero, above, 1e-9)


@pytest.mark.parametrize("flow", ["drop", "fold", "keep"])
def test_several_shifts_in_two_dimensions(flow):
    data = (
        hist.Hist.new.Reg(3, -1, 1, name="z")
        .Var(EDGES, name="e")
        .Double()
        .fill(e=EVENTS["e"], z=EVENTS["z"])
    )
    shifts = {
        "a": fm.Shift("e", relative=0.02),
        "b": fm.Shift("z", absolute=0.05),
        "c": fm.Shift("e", absolute=0.1),
    }
    cost = fm.EffectiveBinnedNLL(
        data, sample(["e", "z"], systematics=shifts), flow=flow
    )
    plain = fm.EffectiveBinnedNLL(data, sample(["e", "z"]), flow=flow)
    assert cost(4.0, 0.1, 0.0, 0.0, 0.0) == pytest.approx(plain(4.0, 0.1), rel=1e-12)
    x = np.array([1.0, 0.0, 2.0, -1.5, 1.2])
    source = source_of(cost)
    # Moving single events is noisier than interpolating, so it takes many to see a bias.
    rng = np.random.default_rng(1)
    many = {
        "e": rng.gamma(4, 0.7, 10**6),
        "z": rng.uniform(-1.3, 1.3, 10**6),
        "w": np.ones(10**6),
    }
    smooth = fm.EffectiveBinnedNLL(
        data, fm.Reweighted(many, weight, ["e", "z"], systematics=shifts), flow=flow
    )
    moved = many | {"e": many["e"] * 1.04 + 0.12, "z": many["z"] - 0.075}
    sumw, error = fm.EffectiveBinnedNLL(
        data, fm.Reweighted(moved, weight, ["e", "z"]), flow=flow
    ).prediction(x[:2])
    assert np.abs((smooth.prediction(x)[0] - sumw) / error).max() < 2
    if flow != "drop":
        assert cost.prediction(x)[0].sum() == pytest.approx(EVENTS["w"].sum())
    assert_derivatives(source, x)
    found = source.events(x)
    counted = found.weights[0] * found.shares[0]
    sumw, sumw2 = source.evaluate(x)[0]
    np.testing.assert_allclose(np.bincount(found.bins, counted), sumw, 1e-11)
    assert counted @ found.weights[0] == pytest.approx(sumw2.sum(), rel=0.01)


def test_shifts_that_cannot_work():
    shift = {"scale": fm.Shift("e", relative=0.02)}
    cut = {name: each[EVENTS["e"] < 5] for name, each in EVENTS.items()}
    with warns("bring events in across 5, but the MC ends there"):
        fm.PoissonBinnedNLL(DATA, fm.Reweighted(cut, weight, "e", systematics=shift))
    with pytest.raises(TypeError, match="moves events, but sample"):
        fm.PoissonBinnedNLL(
            DATA, fm.Template(DATA, variance="poisson", systematics=shift)
        )
    with pytest.raises(ValueError, match="none of the observables"):
        sample("z", systematics=shift)
    with pytest.raises(ValueError, match="for 2%"):
        fm.Shift("e", relative=1.02)


@pytest.mark.parametrize("kind", COSTS)
def test_everything_together_fits_and_debiases(kind):
    table = fm.external(lambda index: np.linspace(0.5, 8, 16) ** float(index))
    events = EVENTS | {
        "cell": (2 * EVENTS["e"]).astype(int).clip(0, 15),
        "y": 1 + np.outer(EVENTS["z"], [-0.1, 0, 0.2]),
    }

    def full(w, cell, y, *, v=(1.0, 0.0)):
        return w * v[0] * table(v[1])[cell] * fm.spline([-1, 0, 1], y, v[1])

    changes = {"scale": fm.Shift("e", relative=0.02), "lumi": fm.LogNormal(1.05)}
    inner = fm.Reweighted(events, full, "e", systematics=changes)
    model = fm.Scaled(inner, lambda lumi=0.0: 1 + 0.1 * lumi * TILT, lambda: 2.0)
    m = fm.fit(fm.constrained(kind(DATA, model)))
    assert m.valid
    found = fm.debias(m)
    assert abs(found.values["v[0]"] - 1) < 3 * found.errors["v[0]"] < 0.6
    assert abs(found.shifts["v[1]"]) < 0.5
    if kind is fm.EffectiveBinnedNLL:
        with ThreadPoolExecutor(2) as pool:
            runs = [
                fm.toys(m, m.values, n=12, seed=1, interest="lumi", executor=each)
                for each in (None, pool)
            ]
        np.testing.assert_array_equal(runs[0].values["v[0]"], runs[1].values["v[0]"])


@pytest.mark.parametrize("variance", [None, lambda: 30.0])
def test_toys_have_the_variance_of_the_model(variance):
    moved = sample(systematics={"scale": fm.Shift("e", relative=0.02)})
    source = source_of(
        fm.EffectiveBinnedNLL(DATA, fm.Scaled(moved, lambda: 1 + TILT, variance))
    )
    x = np.array([1.0, 0.0, 0.0])
    rng = np.random.default_rng(3)
    mean = source.event_counts(x)
    drawn = [
        source.resampled(rng.poisson(mean) / mean).evaluate(x)[0, 0] for _ in range(400)
    ]
    np.testing.assert_allclose(np.var(drawn, axis=0), source.evaluate(x)[0, 1], 0.3)


@pytest.mark.parametrize("count", [0, 1, 7, 400])
@pytest.mark.parametrize("size", [1e-4, 1.0, 50.0])
def test_chirkin_is_the_maximum_over_all_events(count, size):
    w = size * np.array([0.1, 0.5, 0.5, 2.0, 3.5])
    fixed = 0.7 * size
    model = {
        "mc": fm.Reweighted(
            {"x": np.full(5, 0.5), "w": w}, lambda w, *, a=1.0: a * w, "x"
        ),
        "exact": fm.Template([fixed], 1.0, variance="zero"),
    }
    cost = fm.ChirkinNLL(([count], [0, 1]), model)

    def nll(logs):
        rate = w @ np.exp(logs) + fixed
        return (
            rate
            - count * math.log(rate)
            + math.lgamma(count + 1)
            + (np.exp(logs) - 1 - logs).sum()
        )

    best = minimize(
        nll,
        np.zeros(5),
        method="Nelder-Mead",
        options={"xatol": 1e-9, "fatol": 1e-12, "maxfev": 10**5, "maxiter": 10**5},
    )
    assert cost(1.0) == pytest.approx(minimize(nll, best.x).fun, rel=1e-9)
    assert cost.grad(1.0) == pytest.approx(numerical_gradient(cost, [1.0]), rel=1e-7)


def test_chirkin_of_templates_is_barlow_beeston():
    model = {
        name: moments(RNG.uniform(5, 90, 8), RNG.uniform(1, 300, 8)) for name in "ab"
    }
    ours, theirs = (kind(DATA, model) for kind in (fm.ChirkinNLL, fm.BarlowBeestonNLL))
    for x in ([1.0, 2.0], [1e-3, 30.0], [0.0, 1.0]):
        assert ours(*x) == pytest.approx(theirs(*x), rel=1e-11)


@pytest.mark.parametrize(
    ("edges", "draw"),
    [
        ([1.2, 2, 3, 100], lambda rng: rng.random(10**6) ** (-1 / 1.7)),
        ([1.2, 10, 100, np.inf], lambda rng: rng.random(10**6) ** (-1 / 1.7)),
        (
            [-np.inf, 1.5, 2, 3],
            lambda rng: np.r_[rng.random(10**5) ** (-1 / 1.7), 1e30, -1e30],
        ),
        ([0, 2, 4, 8], lambda rng: rng.normal(2.2, 0.1, 10**6)),
    ],
)
def test_a_shift_with_bins_far_wider_than_the_spectrum(edges, draw):
    x = draw(np.random.default_rng(0))
    events = fm.Reweighted(
        {"e": x}, lambda: 1.0, "e", systematics={"es": fm.Shift("e", relative=0.03)}
    )
    cost = fm.EffectiveBinnedNLL((np.zeros(3), np.array(edges)), events)
    for theta in (-2, -1, 0, 0.3, 1):
        event_by_event = np.histogram(x * (1 + 0.03 * theta), edges)[0]
        moved = np.abs(event_by_event - np.histogram(x, edges)[0])
        assert (
            np.abs(cost.prediction([theta])[0] - event_by_event)
            <= 0.02 * moved + event_by_event**0.5
        ).all()


def test_debiasing_a_shift_that_only_its_prior_measures():
    rng = np.random.default_rng(0)
    events = {"e": rng.uniform(0, 6, 3000), "w": np.full(3000, 0.3)}
    moved = fm.Reweighted(
        events,
        lambda w, *, a=1.0: a * w,
        "e",
        systematics={"es": fm.Shift("e", relative=0.03)},
    )
    found = fm.debias(
        fm.fit(
            fm.constrained(fm.EffectiveBinnedNLL((rng.poisson(75, 8), EDGES), moved))
        )
    )
    assert found.errors["es"] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    "kind", [fm.ConvolutionNLL, fm.ChirkinNLL, fm.BarlowBeestonNLL]
)
def test_a_variance_without_a_yield_is_not_dropped(kind):
    events = fm.Reweighted({"e": [0.5, 0.6]}, lambda *, a=1.0: a, "e")
    with pytest.raises(ValueError, match="variance without a yield"):
        kind(
            ([3, 0], [0, 1, 2]),
            fm.Scaled(events, lambda: 1.0, lambda: np.array([0, 25.0])),
        )


def test_an_external_with_noise_gives_no_tiny_error():
    def survival(dm2):
        return 1 - 0.3 * np.sin(1.267 * dm2 * np.linspace(100, 1500, 6)) ** 2

    noisy = fm.external(
        lambda dm2: survival(dm2) + 1e-5 * np.sin(dm2 * 1e11 + np.arange(6))
    )
    flux = fm.Template(np.full(6, 9000), 1.0, variance="zero")
    factors = lambda dm2=2.4e-3: survival(dm2), lambda dm2=2.4e-3: noisy(dm2)
    fits = [
        fm.fit(fm.PoissonBinnedNLL(9000 * survival(2.5e-3), fm.Scaled(flux, each)))
        for each in factors
    ]
    assert fits[1].values[0] == pytest.approx(
        fits[0].values[0], abs=0.1 * fits[0].errors[0]
    )
    assert fits[1].errors[0] == pytest.approx(fits[0].errors[0], rel=0.1)
