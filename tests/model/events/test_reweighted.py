import math
import os
import pickle
from typing import Annotated

import awkward as ak
import hist
import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, special, stats
from support import (
    assert_fit,
    exact,
    fit_at_any_limit,
    numerical_gradient,
    run_python,
    warns,
    weighted,
    with_scarce_mc,
)

import finitemc as fm
from finitemc._trace.running import evaluators

EDGES = np.linspace(0, 1, 6)
DATA = ([300, 420, 380, 510, 400], EDGES)
EVENTS = dict(zip("xw", np.random.default_rng(0).uniform(0, 1, (2, 2000)), strict=True))
SPLINE = interpolate.CubicSpline([0, 1, 2, 3], [1, 3, 2, 5])


def bell(x, width):
    return np.exp(-0.5 * (x / width) ** 2)


def in_place(x, w, *, a=1.0):
    weight = w * 2
    weight *= a
    weight += x
    return weight


COMPILED = [
    lambda x, w, *, a=1.0: w * bell(x - 0.5, a),
    lambda x, *, a=1.0: (x + 1) ** -a + a**x + (a + x) ** 2.5,
    lambda x, *, a=1.0: (
        3 + np.sin(a * x) * np.cos(a) - np.tanh(a - x) + special.erf(a * x)
    ),
    lambda x, *, a=1.0: np.sqrt(a + x) + np.log(2 + a * x) + abs(a - 2 * x),
    lambda x, w, *, a=1.0: (
        np.minimum(a * x, w) + np.maximum(a, 2 * w) + np.clip(a * x, 0.2, 0.7)
    ),
    lambda x, *, a=1.0: np.where((x * a > 0.3) & ~(x > 0.9), a, np.sqrt(a * (1 - x))),
    lambda x, *, a=1.0: np.interp(a * x, [0.1, 0.5, 1.0], [1, 3, 2]),
    lambda x, *, a=1.0: a * stats.norm.pdf(x) * SPLINE(x),
    in_place,
    lambda x, *, a=1.0: x * a if isinstance(a, float) else 2 * x * a,
]
THROUGH_NUMPY = {
    "gamma of a parameter": lambda x, *, a=1.0: special.gamma(a + x),
    "splines": lambda x, *, a=1.0: SPLINE(a * x),
    "Python if": lambda x, *, a=1.0: x * a if a > 1.1 else x + a,
    "math.exp": lambda x, *, a=1.0: x * math.exp(a),
    "np.sum": lambda x, *, a=1.0: 900 * x**a / np.sum(x**a),
    "uses type": lambda x, *, a=1.0: (
        2 * x * a if type(a) is not np.float64 and type(a) is not float else x * a
    ),
}


def assert_like_numpy(component, weight):
    cost = fm.EffectiveBinnedNLL(DATA, component)
    columns = weight.__code__.co_varnames[: weight.__code__.co_argcount]
    w = weight(*(EVENTS[name] for name in columns), a=1.3)
    sumw, sumw2 = (
        np.histogram(EVENTS["x"], EDGES, weights=each)[0] for each in (w, w**2)
    )
    assert cost(1.3) == pytest.approx(
        -fm.likelihoods.effective(DATA[0], sumw, sumw2).sum(), rel=1e-11
    )
    np.testing.assert_allclose(
        cost.grad(1.3), numerical_gradient(cost, [1.3], 1e-6), rtol=1e-6
    )


@pytest.mark.parametrize("weight", COMPILED)
def test_compiles(weight):
    component = fm.Reweighted(EVENTS, weight, "x")
    assert component.compiled
    assert_like_numpy(component, weight)


@pytest.mark.parametrize(("reason", "weight"), THROUGH_NUMPY.items())
def test_anything_else_runs_through_numpy_with_one_warning(reason, weight):
    with warns(f"through NumPy.*{reason}") as caught:
        component = fm.Reweighted(EVENTS, weight, "x")
    assert len(caught) == 1
    assert component.compiled is False
    assert_like_numpy(component, weight)


def test_miniboone(data_dir):
    def load(name):
        return np.loadtxt(data_dir / f"miniboone/miniboone_{name}.txt")

    def oscillation(e_true, length, w, *, s: Annotated[float, 0:1] = 0.01, dm2=1.0):
        return s * np.sin(1.267 * dm2 * (length / 100) / e_true) ** 2 * w / 17204

    events = dict(
        zip(
            ["e_reco", "e_true", "length", "w"],
            load("numunuefullosc_ntuple").T,
            strict=True,
        )
    )
    signal = fm.Reweighted(events, oscillation, "e_reco")
    data = load("nuedata_lowe"), load("binboundaries_nue_lowe")
    cost = fm.EffectiveBinnedNLL(
        data, {"signal": signal, "b": exact(load("nuebgr_lowe"), 1.0)}
    )
    assert signal.compiled
    values = [cost(0, 1), cost(0.843, 0.0392), cost(0.003, 1)]
    assert values == pytest.approx([91.413215808, 57.109091043, 75.205054737], abs=1e-8)
    m = fit_at_any_limit(cost)
    for dm2, *best in [
        (0.1, 0.16499, 0.02097),
        (0.5, 0.007249, 0.000985),
        (1.0, 0.002122, 0.000366),
    ]:
        m.reset().fixto("dm2", dm2).migrad().hesse()
        assert_fit(m, {"s": best})


def test_a_weight_is_summed_before_it_is_squared():
    cost = fm.EffectiveBinnedNLL(
        ([1], [0, 1]), fm.Reweighted({"x": [0.5]}, lambda *, c=0.0: 1 + c, "x")
    )
    assert np.ravel(cost.prediction([-0.5])).tolist() == [0.5, math.sqrt(0.25)]


@pytest.mark.parametrize(
    "convert",
    [
        pd.DataFrame,
        ak.Array,
        lambda e: np.rec.fromarrays(e.values(), names=list(e)),
        lambda e: {k: v.astype(">f8") for k, v in e.items()},
    ],
)
def test_containers(convert):
    assert_like_numpy(fm.Reweighted(convert(EVENTS), COMPILED[0], "x"), COMPILED[0])


def test_event_weights_broadcast_to_objects():
    events = ak.Array({"x": [[0.2, 0.3], []], "w": [2, 1]})
    cost = fm.EffectiveBinnedNLL(
        ([3], [0, 1]), fm.Reweighted(events, lambda w, *, s=1.0: s * w, "x")
    )
    assert np.ravel(cost.prediction([1.0])) == pytest.approx([4, math.sqrt(8)])


def test_several_observables_beside_a_template():
    events = {**EVENTS, "flavour": np.where(EVENTS["w"] > 0.3, "mu", "e")}
    axes = (
        hist.axis.StrCategory(["mu", "e"], name="flavour"),
        hist.axis.Variable(EDGES, name="x"),
    )
    expected = weighted(np.zeros((2, 5)), 0, *axes).fill(
        events["flavour"], events["x"], weight=events["w"]
    )
    component = fm.Reweighted(events, lambda w, *, s=1.0: s * w, ["x", "flavour"])
    cost = fm.EffectiveBinnedNLL(
        expected.values().round(), {"a": component, "b": fm.Template(expected, "s")}
    )
    assert cost(0.5) == pytest.approx(
        fm.EffectiveBinnedNLL(
            expected.values().round(), {"a": expected, "b": expected}
        )(0.5, 0.5)
    )


def test_nan_observables_are_reported_and_never_binned():
    with warns("2 of 3 events of sample 'mc' have a NaN observable"):
        cost = fm.EffectiveBinnedNLL(
            hist.Hist(hist.axis.Regular(1, 0, 1)),
            {
                "mc": fm.Reweighted(
                    {"x": [0.5, np.nan, np.nan]}, lambda *, s=1.0: s, "x"
                )
            },
            flow="fold",
        )
    assert cost.prediction([1.0])[0].tolist() == [1]


def test_a_bad_weight_names_its_event_and_parameters():
    component = fm.Reweighted(
        {"x": [0.9, 0.7, 0.1]}, lambda x, *, cut=0.0: np.sqrt(x - cut), "x"
    )
    with pytest.raises(
        ValueError, match=r"Event 2 of sample 'mc' has the weight nan at cut=0.5"
    ):
        fm.EffectiveBinnedNLL(([1, 2], [0, 0.5, 1]), {"mc": component})(0.5)


def test_misspelt_columns():
    with pytest.raises(KeyError, match=r"no column 'norm'.*Parameters go after a"):
        fm.Reweighted(EVENTS, lambda w, norm: w * norm, "x")
    with pytest.raises(ValueError, match="differ in length"):
        fm.Reweighted({"x": [1, 2], "w": [1]}, lambda w: w, "x")


def test_only_components_whose_parameters_changed_are_summed(monkeypatch):
    model = {
        "a": fm.Reweighted(EVENTS, lambda w, *, a=1.0: np.sin(a * w) ** 2, "x"),
        "b": fm.Reweighted(EVENTS, lambda x, *, b=1.0: np.sin(b * x) ** 2, "x"),
    }
    cost = fm.EffectiveBinnedNLL(DATA, model)
    summed = []
    sums = evaluators.CompiledEvaluator.sums

    def recording_sums(self, x, *rest):
        summed.append(x[0])
        return sums(self, x, *rest)

    monkeypatch.setattr(evaluators.CompiledEvaluator, "sums", recording_sums)
    cost(2.0, 3.0)
    cost(2.0, 4.0)
    assert summed == [2, 3, 4]


def test_one_pass_serves_value_and_gradient_while_they_come_in_pairs(monkeypatch):
    component = fm.Reweighted(EVENTS, lambda w, *, a=1.0: np.sin(a * w) ** 2, "x")
    source = fm.EffectiveBinnedNLL(DATA, component)._channel.samples.sources[0]
    passes = []
    sums = evaluators.CompiledEvaluator.sums

    def recording_sums(self, x, derivatives, *rest):
        passes.append((x[0], derivatives))
        return sums(self, x, derivatives, *rest)

    monkeypatch.setattr(evaluators.CompiledEvaluator, "sums", recording_sums)
    for a in (2.0, 3.0, 4.0):
        source.evaluate(np.array([a]))
        source.evaluate(np.array([a]), True)
    assert passes == [(2, False), (2, True), (3, False), (3, True), (4, True)]
    passes.clear()
    for a in (5.0, 6.0, 6.0, 5.0):
        source.evaluate(np.array([a]))
    assert passes == [(5, True), (6, False)]


@pytest.mark.parametrize(
    "weight",
    [
        lambda y, *, a=1.0: a * y ** (a - a),
        lambda y, *, a=1.0: a * y ** (a / a) / y,
        lambda y, *, a=1.0: a * y ** (a * y - a * y),
    ],
)
@with_scarce_mc
def test_a_negative_column_to_a_power_that_cancels(weight):
    events = {"x": [0.5, 0.5], "y": [-2.0, 3.0]}
    component = fm.Reweighted(events, weight, "x")
    assert component.compiled
    cost = fm.PoissonBinnedNLL(([6], [0, 1]), component)
    assert cost.grad(1.5) == pytest.approx([2 - 6 / 1.5])
    assert fm.fit(cost).errors["a"] == pytest.approx(math.sqrt(6) / 2, rel=1e-2)


def test_a_power_of_a_column_is_one_exp():
    program = fm.Reweighted(
        EVENTS, lambda x, *, gamma=2.0: (x / 100) ** -gamma, "x"
    )._weight._trace.program
    assert {node.operation for node in program.nodes} == {
        "column",
        "input",
        "negative",
        "times",
        "exp",
    }


def test_a_changed_constant_meets_no_stale_kernel():
    def total(factor):
        component = fm.Reweighted(
            EVENTS, lambda w, *, s=1.0: w * (s + factor) ** factor, "x"
        )
        return fm.EffectiveBinnedNLL(DATA, component).prediction([1.0])[0].sum()

    factors = np.array([2, 3, 2.5, 3.5, 2])
    np.testing.assert_allclose(
        list(map(total, factors)), EVENTS["w"].sum() * (1 + factors) ** factors
    )


def test_a_new_process_gets_the_lambda_and_compiles_nothing(tmp_path):
    cost = fm.EffectiveBinnedNLL(
        DATA, fm.Reweighted(EVENTS, lambda x, *, a=1.0: 1 + a * x, "x")
    )
    (tmp_path / "cost").write_bytes(pickle.dumps(cost))
    expected = f"{cost(1.5)} {cost.grad(1.5)}"
    script = """if True:
        import pickle, sys
        import finitemc as fm
        from numba.core import event
        with event.install_recorder("numba:run_pass") as passes:
            cost = pickle.load(open(sys.argv[1], "rb"))
            print(cost(1.5), cost.grad(1.5))
            fm.Reweighted({"y": [0.1, 0.2]}, lambda y, *, c=2.0: 5 + c * y, "y")
        print(len(passes.buffer))
    """
    assert run_python("-c", script, tmp_path / "cost", env=os.environ).splitlines() == [
        expected,
        "0",
    ]
