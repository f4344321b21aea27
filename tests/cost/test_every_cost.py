"""One harness: every cost over every kind of component."""

import pickle
from typing import Annotated

import numpy as np
import pytest
from iminuit import Minuit
from iminuit.cost import Cost, NormalConstraint
from support import (
    COSTS,
    SUMW2_COSTS,
    exact,
    fit_at_any_limit,
    moments,
    numerical_gradient,
    warns,
    with_scarce_mc,
)

import finitemc as fm

EDGES = np.linspace(0, 1, 7)
CENTRES = (EDGES[1:] + EDGES[:-1]) / 2
DATA = np.array([31.0, 42, 0, 55, 38, 47])
SHAPE = np.array([8.0, 12, 3, 20, 14, 9])
X = [1.2, 0.3]


def template(copies):
    return fm.Template(
        moments(SHAPE, SHAPE / copies), lambda a=1.0, b=0.0: a * np.exp(b)
    )


def systematics(copies):
    morph = fm.Morph(SHAPE * (0.9 + 0.4 * CENTRES), SHAPE * (1.05 - 0.2 * CENTRES))
    return fm.Template(moments(SHAPE, SHAPE / copies), "a", systematics={"b": morph})


def reweighted(copies):
    def weight(x, w, *, a: Annotated[float, 0:] = 1.0, b=0.0):
        return w * a * np.exp(b * x)

    x = np.tile(np.random.default_rng(0).uniform(0, 1, 40), copies)
    return fm.Reweighted({"x": x, "w": (1 + x) / copies}, weight, "x")


def analytic(copies):
    return fm.Analytic(lambda x, a=1.0, b=0.0: 60 * a * (x + b * x**2 / 2))


def computed(copies):
    def simulate(a=1.0, b=0.0):
        weight = a * np.exp(b * CENTRES)
        return SHAPE * weight, SHAPE * weight**2 / copies

    return fm.Computed(simulate)


def scaled(copies):
    sample = fm.Template(moments(SHAPE, SHAPE / copies), "a")
    return fm.Scaled(
        sample, lambda b=0.0: np.exp(b * CENTRES), lambda b=0.0: (1 + b * b) / copies
    )


def events(copies, **options):
    x = np.tile(np.random.default_rng(0).uniform(-0.2, 1.2, 56), copies)
    columns = {"x": x, "w": (1 + x) / copies, "n": np.full(len(x), 2)}
    return fm.Reweighted(
        columns, lambda x, w, *, a=1.0: a * w * (2 + np.tanh(a * x)), "x", **options
    )


def morphed(copies):
    nominal = fm.PoissonBinnedNLL((DATA, EDGES), events(1)).prediction([1.0])[0]
    morph = fm.Morph(nominal * (0.9 + 0.4 * CENTRES), nominal * (1.05 - 0.2 * CENTRES))
    return events(copies, systematics={"b": morph}, counts="n")


def shifted(copies):
    return events(copies, systematics={"b": fm.Shift("x", relative=0.05)})


@pytest.fixture(params=COSTS)
def kind(request):
    return request.param


@pytest.fixture(
    params=[
        template,
        systematics,
        reweighted,
        analytic,
        computed,
        scaled,
        morphed,
        shifted,
    ]
)
def component(request):
    return request.param


@pytest.fixture
def build(kind, component):
    def build(data=DATA, copies=1, kind=kind, **options):
        background = fm.Template(moments(np.full(6, 20.0), 30 / copies), 1.0)
        return kind(
            (data, EDGES), {"s": component(copies), "bg": background}, **options
        )

    return build


def assert_gradient(cost, x=X):
    np.testing.assert_allclose(
        cost.grad(*x), numerical_gradient(cost, x), rtol=2e-7, atol=1e-8
    )


def test_is_an_iminuit_cost(build, kind):
    cost = build()
    assert isinstance(cost, Cost)
    assert cost.errordef == (0.5 if kind.__name__.endswith("NLL") else 1)
    assert (cost.start, cost.ndata) == ({"a": 1.0, "b": 0.0}, 6)
    assert not hasattr(cost, "hessian")
    assert not hasattr(cost, "g2")


def test_gradient(build):
    assert_gradient(build())
    assert_gradient(build(), [0.7, -1.4])


def test_calls_do_not_remember(build):
    cost = build()
    first = cost(*X), cost.grad(*X).tolist()
    assert (cost(2.0, -0.1), cost.grad(2.0, -0.1).tolist()) != first
    assert (
        (cost(*X), cost.grad(*X).tolist())
        == first
        == (cost(np.array(X)), cost.grad(np.array(X)).tolist())
    )


def test_masks(build):
    cost, by_index = build(), build()
    whole, slope = cost(*X), cost.grad(*X)
    kept = np.array([True, False, True, True, False, False])
    cost.mask, by_index.mask = kept, [3, 0, 2]
    assert (cost(*X), cost.ndata) == (by_index(*X), 3)
    np.testing.assert_array_equal(cost.grad(*X), by_index.grad(*X))
    np.testing.assert_array_equal(cost.pulls(X), by_index.pulls(X))
    assert np.isnan(cost.pulls(X)[~kept]).all()
    by_index.mask = ~kept
    assert cost(*X) + by_index(*X) == pytest.approx(whole, rel=1e-12)
    np.testing.assert_allclose(cost.grad(*X) + by_index.grad(*X), slope, rtol=1e-7)
    cost.mask = None
    assert cost(*X) == whole


def test_sums(build):
    first, second, gaussian = (
        build(),
        build(DATA[::-1]),
        NormalConstraint("b", 0.1, 0.5),
    )
    parts = (first(*X) + second(*X)) / first.errordef + gaussian(X[1])
    assert (first + second + gaussian)(*X) == pytest.approx(parts, rel=1e-13)
    assert (gaussian + first + second)(*X[::-1]) == pytest.approx(parts, rel=1e-13)
    assert_gradient(first + second + gaussian)


def test_pickles(build):
    cost = build()
    cost.mask = [0, 1, 3]
    for each in (cost, cost + NormalConstraint("b", 0, 1)):
        copy = pickle.loads(pickle.dumps(each))
        assert (copy(*X), copy.start, copy.ndata) == (each(*X), each.start, each.ndata)
        np.testing.assert_array_equal(copy.grad(*X), each.grad(*X))


@with_scarce_mc
def test_fit_agrees_with_one_without_gradient(build):
    cost = build(DATA + 20 * (DATA == 0)) + NormalConstraint("b", 0.0, 0.5)
    m, plain = fm.fit(cost), Minuit(cost, **cost.start, grad=False).migrad().hesse()
    np.testing.assert_allclose(
        (np.array(m.values) - plain.values) / m.errors, 0, atol=0.03
    )
    np.testing.assert_allclose(m.errors, plain.errors, rtol=0.02)


def test_infinite_mc(build, kind, component):
    limit = (
        fm.PearsonChi2
        if kind in (fm.PearsonChi2, fm.ModifiedChi2)
        else fm.PoissonBinnedNLL
    )
    copies = 2000 if component in (reweighted, morphed, shifted) else 1e13
    changes = [
        (cost(*X) - cost(1.0, 0.0)) / cost.errordef
        for cost in (build(copies=copies), build(copies=copies, kind=limit))
    ]
    assert changes[0] == pytest.approx(changes[1], abs=200 / copies + 1e-9)


def test_bins_without_mc(kind):
    mc = moments([5.0, 0, 0, 8], [2.0, 0, 0, 3])
    reduced = kind([5, 9], mc[[0, 3]])
    with warns(r"No sample has MC in bin 1 \(1000 events\)"):
        cost = kind([5, 1000, 0, 9], mc)
    assert (cost(1.3), cost.ndata) == (pytest.approx(reduced(1.3)), 2)
    assert kind([5, 1000, 0, 9], mc, empty="skip")(1.3) == cost(1.3)
    with pytest.raises(ValueError, match=r"bin 1 \(1000\).*merge_bins"):
        kind([5, 1000, 0, 9], mc, empty="raise")
    padded = kind([5, 3, 0, 9], mc, empty="pseudo_event")
    assert padded.ndata == 3
    assert padded.prediction([2.0])[0][1] == pytest.approx(2 * 5 / 13)
    assert_gradient(padded, [1.3])


def test_the_cost_keeps_rising_as_a_bin_is_driven_below_zero(build):
    cost = build()
    # The first bin to vanish may have no data, so start from where one with data has.
    values = [cost(a, 0.0) for a in -np.geomspace(3, 1e3, 30)]
    assert np.isfinite(values).all()
    assert values[0] > cost(1.0, 0.0)
    assert (np.diff(values) > 0).all()
    assert cost.grad(-5.0, 0.0)[0] < 0


def test_no_false_minimum_at_zero(kind):
    cost = kind([50, 30], {"a": [100, 0], "b": [0, 100]})
    values = [cost(0.5, b) for b in [*np.geomspace(0.2, 1e-40, 60), 0.0, -1e-20, -0.1]]
    assert np.isfinite(values).all()
    assert (np.diff(values) >= 0).all()
    assert values[-3] > values[0] + 50


def test_a_negative_component_under_a_positive_total(kind):
    model = {"s": moments([-2.0, 6], [3.0, 3]), "b": moments([20.0, 10], [5.0, 5])}
    if kind in (fm.BarlowBeestonNLL, fm.ConvolutionNLL, fm.ChirkinNLL):
        with pytest.raises(
            ValueError, match=r"cannot take negative .* sample 's' has in bin 0 \(-2\)"
        ):
            kind([15, 18], model)
    else:
        total = kind([15, 18], moments([18.0, 16], [8.0, 8]))
        assert kind([15, 18], model)(1.0, 1.0) == pytest.approx(total(1.0))


@pytest.mark.parametrize(
    "kind",
    [each for each in SUMW2_COSTS if each not in (fm.ConvolutionNLL, fm.ChirkinNLL)],
)
def test_a_total_that_is_not_positive_at_the_start(kind):
    with warns(r"start values, the total prediction is not positive in bin 0 \(-3\)"):
        cost = kind([4, 5], {"s": exact([-5.0, 1]), "b": fm.Template([2, 4], 1.0)})
    assert cost.diagnose([1.0]).negative.tolist() == [True, False]
    assert 0 <= fit_at_any_limit(cost, s=0.2).values["s"] < 0.4


def test_a_scale_of_zero(kind):
    cost = kind([30, 20], {"s": [3, 9], "b": [25, 12]})
    assert cost(0.0, 1.1) == pytest.approx(cost(1e-12, 1.1), abs=1e-9)
    np.testing.assert_allclose(cost.grad(0.0, 1.1), cost.grad(1e-9, 1.1), rtol=1e-6)


def test_weighted_data_are_scaled_to_counts(kind):
    cost = kind(
        moments(DATA, 4 * DATA), moments(3 * SHAPE, 5 * SHAPE), weighted_data=True
    )
    scaled = kind(DATA / 4, moments(3 * SHAPE / 4, 5 * SHAPE / 16))
    assert cost(1.2) == pytest.approx(scaled(1.2), rel=1e-12)
    assert_gradient(cost, [1.2])


@pytest.mark.parametrize("kind", SUMW2_COSTS)
@pytest.mark.parametrize("factor", [1e3, 1e6])
def test_a_start_far_above_the_data(kind, factor):
    signal, background = (
        moments([5, 20, 40, 10], [1, 2, 4, 1]),
        moments([200, 150, 100, 80], 50),
    )
    m, far = (
        fm.fit(
            kind([210, 175, 140, 85], {"s": signal * [f, f**2], "b": background})
            + NormalConstraint("b", 1, 0.05)
        )
        for f in (1, factor)
    )
    assert far.values["s"] * factor == pytest.approx(
        m.values["s"], abs=0.02 * m.errors["s"]
    )
