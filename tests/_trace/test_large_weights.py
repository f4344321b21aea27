"""Arrays of parameters, external functions, splines and presummed events, beside NumPy and SciPy."""

import math
import pickle
from typing import Annotated

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import interpolate, special
from support import numerical_gradient, warns, with_scarce_mc

import finitemc as fm
from finitemc._jit import threads

EDGES = np.linspace(0, 1, 6)
KNOTS = np.array([-2.0, -1.0, 0.0, 0.7, 1.5, 3.0])
NODES = np.linspace(0, 1, 4)
MIXING = np.array([[1.0, 0.2, 0.0], [0.1, 0.8, 0.3], [0.0, -0.2, 1.1]])
ONES, ZEROS = np.ones(3), np.zeros(3)
SCIPY = {
    "cubic": interpolate.CubicSpline,
    "linear": lambda x, y, axis: interpolate.make_interp_spline(x, y, 1, axis=axis),
    "monotonic": interpolate.PchipInterpolator,
}


def simulate(size, seed=0):
    rng = np.random.default_rng(seed)
    curves = rng.lognormal(0, 0.2, (size, 3, len(KNOTS)))
    curves[rng.random((size, 3)) < [0, 0.5, 0.97]] = 1.0
    return {
        "x": rng.uniform(-0.1, 1.1, size),
        "w": rng.exponential(100 / size, size),
        "kind": rng.integers(0, 3, size).astype(np.uint8),
        "cell": rng.integers(-4, 4, size),
        "basis": rng.normal(0, 0.2, (size, 3)),
        "form": rng.uniform(0, 1, (size, 3, 3)),
        "curves": curves,
    }


def reference(events, weight, values, edges=EDGES):
    """Compute sumw and sumw2 from the function as NumPy runs it."""
    names = weight.__code__.co_varnames
    arguments = {}
    at = 0
    for name, default in weight.__kwdefaults__.items():
        own = np.array(values[at : at + np.size(default)])
        at += np.size(default)
        arguments[name] = own.reshape(np.shape(default))[()]
    w = weight(*(events[n] for n in names[: weight.__code__.co_argcount]), **arguments)
    bins = np.searchsorted(edges, events["x"], "right")
    return np.array(
        [np.bincount(bins, each, len(edges) + 1)[1:-1] for each in (w, w * w)]
    )


def build(events, weight, **options):
    sample = fm.Reweighted(events, weight, "x", **options)
    assert sample.compiled
    return fm.EffectiveBinnedNLL((np.full(5, 20.0), EDGES), sample)


def assert_agrees(events, weight, plain=None, seed=0):
    cost = build(events, weight)
    plain = plain or weight
    (source,) = cost._channel.samples.sources
    start = np.array(list(cost.start.values()))
    for x in start + np.random.default_rng(seed).uniform(-0.4, 0.4, (2, len(start))):
        expected = reference(events, plain, x)
        np.testing.assert_allclose(source.evaluate(x)[0], expected, rtol=1e-12)
        jacobian = numerical_gradient(lambda *y: reference(events, plain, y), x)
        scale = 1e-7 * np.abs(expected).max()
        np.testing.assert_allclose(source.evaluate(x, True)[1:], jacobian, 1e-7, scale)
        rows = source.weights(x, True)
        np.testing.assert_allclose(
            source._per_bin(rows[1:]), jacobian[:, 0], 1e-7, scale
        )
        evaluator = source._evaluator
        inputs = evaluator.trace().inputs(x, True)
        np.testing.assert_allclose(
            evaluator.trace().interpreted(inputs, True), rows, 1e-9, 1e-12
        )
        assert pickle.loads(pickle.dumps(cost))(x) == cost(x)
    return source


BESSEL = fm.external(lambda a: 1.2 + special.j0(a * np.arange(12.0)).reshape(3, 4))
GAMMA = fm.external(lambda a, shift=0.0: math.gamma(2 + a * a + shift))
NORM = fm.external(lambda v: float(np.linalg.norm(v)))
PAIR = fm.external(lambda a, b: (np.arange(3) + a * a, np.full(3, 2 + math.sin(a * b))))

# Each takes the columns, an array and a number.
PIECES = {
    "lookup": lambda c, v, a: v[c["kind"]],
    "lookup of a formula": lambda c, v, a: np.exp(v * a)[c["kind"]],
    "exponent": lambda c, v, a: (1.2 + c["x"]) ** -v[c["kind"]],
    "elements": lambda c, v, a: v[0] + v[-1] * c["x"] + sum(v[1:]) + v.mean(),
    "mixed": lambda c, v, a: (MIXING @ v)[c["kind"]],
    "linear": lambda c, v, a: 2 + c["basis"] @ v,
    "quadratic": lambda c, v, a: np.einsum("eij,i,j->e", c["form"], v, v),
    "bilinear": lambda c, v, a: np.dot(c["form"], v) @ np.append(v[:2], a),
    "product": lambda c, v, a: np.prod(1 + c["basis"] * v, axis=1),
    "stack": lambda c, v, a: np.stack([a, 1.5, v[1]])[c["kind"]],
    "select": lambda c, v, a: np.select(
        [c["kind"] == 0, c["kind"] == 1], [a, v[0]], 1.0
    ),
    "nodes": lambda c, v, a: np.interp(c["x"], NODES, np.concatenate([[1.0], v])),
    "curve through parameters": lambda c, v, a: fm.spline(
        NODES, np.append(v, a), c["x"]
    ),
    "choose": lambda c, v, a: np.choose(c["kind"], [a, 1.0, v[0]]),
    "polynomial": lambda c, v, a: np.polyval(v, c["x"]),
    "outer": lambda c, v, a: np.outer(v, v + a).T[c["kind"], c["cell"] % 3],
    "ratio": lambda c, v, a: (1 + a * c["x"] ** 2) / v[0] / (2 + c["x"]),
    "table": lambda c, v, a: BESSEL(a)[c["kind"], c["cell"]],
    "table of a formula": lambda c, v, a: (1 + BESSEL(a * v[0]) ** 2).ravel()[
        c["cell"]
    ],
    "number": lambda c, v, a: GAMMA(a, shift=v[1] / 4),
    "nested": lambda c, v, a: GAMMA(NORM(v) / 3) + c["x"],
    "pair": lambda c, v, a: math.prod(each[c["kind"]] for each in PAIR(a, v[2])),
    "spline": lambda c, v, a: fm.spline(KNOTS, c["curves"][:, 0], a),
    "splines": lambda c, v, a: fm.spline(KNOTS, c["curves"], v).prod(axis=1),
    "sparse spline": lambda c, v, a: fm.spline(
        KNOTS, c["curves"][:, 2], 2 * a - v[0], "monotonic"
    ),
    "spline of a table": lambda c, v, a: fm.spline(
        KNOTS, c["curves"][:, 1], GAMMA(a) / 4
    ),
    "spline by class": lambda c, v, a: fm.spline(
        KNOTS, c["curves"][:, 0], v[c["kind"]]
    ),
    "one spline": lambda c, v, a: fm.spline(KNOTS, np.cos(KNOTS) + 2, a * c["x"]),
}


def composed(formula):
    def weight(x, w, kind, cell, basis, form, curves, *, v=ONES, a=1.0):
        columns = {
            "x": x,
            "kind": kind,
            "cell": cell,
            "basis": basis,
            "form": form,
            "curves": curves,
        }
        return w * formula(columns, v, a)

    return weight


@pytest.mark.parametrize("name", PIECES)
def test_each_piece(name):
    assert_agrees(simulate(2600), composed(PIECES[name]))


@settings(max_examples=10)
@given(
    st.lists(st.sampled_from(list(PIECES)), min_size=3, max_size=3),
    st.sampled_from([9, 800, 3000]),
)
def test_pieces_together(names, size):
    first, second, third = (PIECES[name] for name in names)
    events = simulate(size, 1)
    events["x"][:5] = EDGES[:-1]
    formula = lambda *given: first(*given) * (second(*given) + 3) + third(*given) ** 2  # noqa: E731
    assert_agrees(events, composed(formula), seed=size)


@pytest.mark.parametrize("kind", SCIPY)
@pytest.mark.parametrize("knots", [2, 3, 4, 6])
@pytest.mark.parametrize("floor", [0.0, 0.5])
def test_splines_are_scipys(kind, knots, floor):
    events = simulate(900)
    xs = KNOTS[:knots]
    events["y"] = np.maximum(events["curves"][:, 1, :knots] - 0.9, floor)
    curves = SCIPY[kind](xs, events["y"], axis=1)

    def weight(w, y, *, p=-1.5):
        return w * fm.spline(xs, y, p, kind)

    def plain(w, y, *, p=-1.5):
        return w * curves(p)

    source = assert_agrees(events, weight, plain)
    for p in (-2.5, *xs, 0.3, 4.0):
        np.testing.assert_allclose(
            fm.spline(xs, events["y"], p, kind), curves(p), 1e-12, 1e-13
        )
        found = source.weights(np.array([p]))[0]
        np.testing.assert_allclose(
            found, plain(events["w"], None, p=p)[source._order], 1e-12, 1e-13
        )
        assert p not in xs or found.min() >= 0


def test_many_splines_in_pieces_and_threads():
    rng = np.random.default_rng(2)
    size = 20_000
    count = 300
    mode = rng.integers(0, 20, size)
    response = np.ones((size, count, 3), np.float32)
    touched = mode[:, np.newaxis] == np.arange(count) % 20
    response[touched] = rng.lognormal(0, 0.05, (touched.sum(), 3))
    response[0, mode[0], 1] = 0.0
    events = {"x": rng.random(size), "response": response}

    def weight(response, *, dials=(0.0,) * count):
        w = 0.005
        for i, dial in enumerate(dials):
            w = w * fm.spline([-1, 0, 1], response[:, i], dial)
        return w

    sample = fm.Reweighted(events, weight, "x")
    for edges in (EDGES[:3], np.linspace(0, 1, 41)):
        cost = fm.EffectiveBinnedNLL((np.full(len(edges) - 1, 3.0), edges), sample)
        x, direction = rng.normal(0, 0.3, (2, count))
        expected = reference(events, weight, x, edges)
        np.testing.assert_allclose(cost.prediction(x)[0], expected[0], rtol=1e-12)
        for at in (x, 0 * x):
            derivative = numerical_gradient(
                lambda t, at=at, direction=direction, cost=cost: cost(
                    at + t * direction
                ),
                [0.0],
            )
            assert cost.grad(at) @ direction == pytest.approx(derivative[0], rel=1e-6)
    evaluator = cost._channel.samples.sources[0]._evaluator
    assert len(evaluator._pieces) > 1
    assert (
        sum(len(each.rows) for each in evaluator.trace().curves) < 1.2 * touched.sum()
    )
    with threads.limited(1):
        alone = evaluator.sums(x, True, None)
    np.testing.assert_array_equal(alone, evaluator.sums(x, True, None))


@pytest.mark.parametrize(
    "name", ["lookup", "linear", "quadratic", "product", "select", "ratio", "table"]
)
def test_separable_weights_are_summed_once(name):
    events = simulate(30_000)
    source = assert_agrees(events, composed(PIECES[name]))
    assert source._evaluator.shortcut._size < 700


def test_terms_that_cancel_go_back_to_the_events():
    events = simulate(5000)
    events["t"] = 1e6 + events["x"]

    def weight(w, t, *, mean=0.0):
        return w * (t - mean) ** 2

    cost = build(events, weight)
    assert cost._channel.samples.sources[0]._evaluator.shortcut
    for mean in (0.0, 9e5, 1e6 - 1):
        sumw, sumw2 = reference(events, weight, [mean])
        expected = fm.EffectiveBinnedNLL(cost.n, fm.Template(sumw, 1.0, variance=sumw2))
        assert cost(mean) == pytest.approx(expected(), rel=1e-11)


def test_names_bounds_and_start_values_of_arrays():
    def weight(
        w,
        kind,
        *,
        norms: Annotated[np.ndarray, 0:5] = (1.0, 2.0, 3.0),
        m=((1.0,), (1.0,)),
    ):
        return w * norms[kind] * m[0, 0] / m[1, 0]

    cost = build(simulate(100), weight)
    assert cost.start == {
        "norms[0]": 1,
        "norms[1]": 2,
        "norms[2]": 3,
        "m[0,0]": 1,
        "m[1,0]": 1,
    }
    assert cost._declared["norms[2]"].limits == (0, 5)
    assert cost({"norms": ONES, "m": [[2], [1]]}) == cost(1.0, 1.0, 1.0, 2.0, 1.0)
    parts = np.array([[10.0, 0], [0, 20]])
    model = fm.Computed(lambda c=(1.0, 1.0): (c @ parts, np.zeros(2)))
    m = fm.fit(fm.PoissonBinnedNLL([20, 60], model), c=[1.5, 2.5])
    assert list(m.values) == pytest.approx([2, 3], rel=1e-4)


@with_scarce_mc
def test_an_external_runs_only_for_new_arguments():
    calls = []
    state = {"offset": 0.0}

    @fm.external
    def table(a):
        calls.append(a)
        return np.sin(a * np.arange(1, 4)) ** 2 + 1 + state["offset"]

    def weight(x, w, kind, *, a=0.5, slope=0.0):
        return w * table(a)[kind] * np.exp(slope * x)

    model = {
        name: fm.Reweighted(simulate(500, i), weight, "x")
        for i, name in enumerate("ab")
    }
    assert max(abs(a - 0.5) for a in calls) < 0.02
    cost = fm.EffectiveBinnedNLL((np.array([50, 55, 60, 50, 45]), EDGES), model)
    calls.clear()
    cost(0.6, 0.0)
    cost(0.6, 0.1)
    cost.prediction([0.6, 0.2])
    assert calls == [0.6]
    cost.grad(0.6, 0.3)
    cost.grad(0.6, 0.4)
    assert len(calls) == 5
    assert fm.fit(cost).valid
    state["offset"] = 1.0
    assert table(0.6)[0] > 2
    with warns("fm.external.table.*now gives another result"):
        assert not fm.fit(cost).valid
    assert build(simulate(500), weight).prediction([0.6, 0])[0] == pytest.approx(
        reference(simulate(500), weight, [0.6, 0])[0]
    )


@pytest.mark.parametrize(
    "kind", [fm.EffectiveBinnedNLL, fm.ChirkinNLL, fm.ConvolutionNLL]
)
@pytest.mark.parametrize("compiles", [True, False])
def test_a_row_that_stands_for_several_events(kind, compiles):
    events = simulate(4000 if kind is fm.EffectiveBinnedNLL else 60)
    n = np.random.default_rng(0).integers(0, 5, len(events["x"]))
    single = {name: np.repeat(events[name], n) for name in ("x", "w")}
    rows = {"x": events["x"], "w": events["w"] * n, "n": n}

    def weight(x, w, *, a=1.0):
        return w * (1 + (a if compiles else float(a)) * x)

    with warns("NumPy") if not compiles else np.errstate():
        samples = (
            fm.Reweighted(rows, weight, "x", counts="n"),
            fm.Reweighted(single, weight, "x"),
        )
    packed, expanded = (kind((np.full(5, 40.0), EDGES), each) for each in samples)
    assert packed(0.7) == pytest.approx(expanded(0.7), rel=1e-12)
    assert packed.grad(0.7) == pytest.approx(expanded.grad(0.7), rel=1e-8)


def test_rectangular_columns_are_still_objects_for_a_weight_of_each():
    events = {
        "x": [0.1, 0.3],
        "w": [1.0, 2.0],
        "pt": np.array([[1.0, 2, 3], [4, 5, 6]]),
    }
    for weight, error in (
        (lambda w, pt, *, a=1.0: a * w * pt, 14**0.5),
        (lambda w, pt, *, a=1.0: a * w * pt.sum(axis=1), 6),
    ):
        cost = fm.EffectiveBinnedNLL(
            ([5, 9], EDGES[:3]), fm.Reweighted(events, weight, "x")
        )
        sumw, errors = cost.prediction([1.0])
        assert [*sumw, errors[0]] == pytest.approx([6, 30, error])


def test_one_pass_gives_the_same_value():
    def weight(x, w, curves, *, mean=0.5, width=0.3, a=0.0):
        return (
            w
            * np.exp(-0.5 * ((x - mean) / width) ** 2)
            * fm.spline(KNOTS, curves[:, 0], a)
        )

    cost = build(simulate(150_000), weight)
    points = np.random.default_rng(0).uniform(0.3, 0.6, (6, 3))
    alone = [cost(x) for x in points]
    assert [(cost(x), cost.grad(x))[0] for x in points] == alone
    assert cost._channel.samples.sources[0]._pairs > 2


def test_the_warning_names_the_line_the_cost_and_the_way_back():
    def weight(w, *, a=1.0):
        return w * math.gamma(a)

    with warns(
        r"line \d+: return w \* math.gamma\(a\).*5 calls.*about [\d,]+ times slower.*fm.external"
    ):
        assert not fm.Reweighted(simulate(100), weight, "x").compiled


def test_views_of_parameters_are_not_changed_in_place():
    def weight(w, kind, *, v=ONES):
        first = v[:2]
        first *= 2
        return w * v[kind]

    events = simulate(100)
    with warns("changes a view"):
        cost = fm.PoissonBinnedNLL(
            (np.full(5, 9), EDGES), fm.Reweighted(events, weight, "x")
        )
    assert cost.prediction([1, 2, 3])[0] == pytest.approx(
        reference(events, weight, [1.0, 2, 3])[0]
    )


@pytest.mark.parametrize(
    ("call", "error", "match"),
    [
        (
            lambda: fm.spline([0, 0, 1], np.ones((2, 3)), 0.0),
            ValueError,
            "knots that rise",
        ),
        (
            lambda: fm.spline([0, 1], np.ones((2, 3)), 0.0),
            ValueError,
            r"shape \(events, 2\)",
        ),
        (lambda: fm.spline([0, 1], np.ones((2, 2)), 0.0, "akima"), ValueError, "kind"),
        (lambda: fm.external(3), TypeError, "a function"),
        (
            lambda: fm.external(lambda a: {"p": a})(1.0),
            TypeError,
            "real number or one array",
        ),
        (
            lambda: build({"x": [0.1], "n": [-1]}, lambda: 1.0, counts="n"),
            ValueError,
            "not negative",
        ),
        (
            lambda: build({"x": [0.1], "n": [0]}, lambda: 1.0, counts="n"),
            ValueError,
            "no MC event",
        ),
        (
            lambda: build({"x": [0.1]}, lambda *, v=(1.0, np.nan): v[0]),
            ValueError,
            "finite",
        ),
    ],
)
def test_bad_input(call, error, match):
    with pytest.raises(error, match=match):
        call()
