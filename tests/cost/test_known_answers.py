import numpy as np
import pytest
from support import assert_fit, exact, moments, peak_on_slope, warns, with_scarce_mc

import finitemc as fm

BACKGROUNDS = ["ttbar", "diboson", "Ztautau", "jetFakes"]


def test_htautau_value(htautau):
    h = htautau[1]
    cost = fm.EffectiveBinnedNLL(h["data_obs"], {name: h[name] for name in BACKGROUNDS})
    assert cost(1, 1, 1, 1) == pytest.approx(67.918567366, abs=1e-8)


@pytest.mark.parametrize(
    ("kind", "results", "fval"),
    [
        (
            fm.EffectiveBinnedNLL,
            [(0.8924, 0.1072), (0.8784, 0.0974), (1.0008, 0.0595)],
            64.94319,
        ),
        (
            fm.PoissonBinnedNLL,
            [(0.8993, 0.0906), (0.8775, 0.0868), (1.0021, 0.0509)],
            65.44869,
        ),
    ],
)
@with_scarce_mc
def test_htautau_fit(htautau, kind, results, fval):
    h = htautau[1]
    model = {
        name: fm.Template(h[name], 1.0 if name == "diboson" else None)
        for name in BACKGROUNDS
    }
    m = fm.fit(kind(h["data_obs"], model))
    assert_fit(m, dict(zip(m.parameters, results, strict=True)), fval)
    if kind is fm.EffectiveBinnedNLL:
        ends = np.subtract(fm.profile(m, "ttbar").interval(), m.values["ttbar"])
        assert ends == pytest.approx([-0.1059, 0.1087], abs=2e-4)


def test_templates_without_sumw2(data_dir):
    h = fm.read_hists(data_dir / "combine/template-analysis-datacard-input.root")
    h["data_obs"] = h[
        "data_obs"
    ].to_numpy()  # the file has no variance for its first bin
    with pytest.raises(ValueError, match=r"'signal' are unknown.*variance='zero'"):
        fm.EffectiveBinnedNLL(
            h["data_obs"], {name: h[name] for name in ("signal", "background")}
        )
    model = {
        name: fm.Template(h[name], variance="zero") for name in ("signal", "background")
    }
    effective, poisson = (
        kind(h["data_obs"], model)
        for kind in (fm.EffectiveBinnedNLL, fm.PoissonBinnedNLL)
    )
    assert effective(0.4, 1.1) == pytest.approx(poisson(0.4, 1.1), rel=1e-14)


@pytest.mark.parametrize("sumw2", [1e-14, 1e-300, 0])
@pytest.mark.parametrize(
    "kind",
    [fm.EffectiveBinnedNLL, fm.MeanBinnedNLL, fm.ModeBinnedNLL, fm.ConvolutionNLL],
)
def test_the_poisson_limit(kind, sumw2):
    assert kind([10, 10], moments([10, 10], sumw2))(1.0) == pytest.approx(
        4.157123, abs=1e-6
    )


def test_data_without_mc():
    with warns(r"bin 1 \(1000 events\)") as caught:
        assert fm.EffectiveBinnedNLL([5, 1000], [5, 0]).ndata == 1
    assert [each.filename for each in caught] == [__file__]


def test_an_empty_template_beside_a_good_one():
    with warns("'empty' has no effect"):
        cost = fm.EffectiveBinnedNLL([5, 9], {"good": [4, 7], "empty": [0, 0]})
    assert cost(1.2, 3.0) == fm.EffectiveBinnedNLL([5, 9], [4, 7])(1.2)
    assert fm.fit(cost).fixed["empty"]


def test_cancelling_weights_keep_their_variance():
    cost = fm.EffectiveBinnedNLL([5, 9], {"a": moments([0, 1], 0.01), "b": [4, 7]})
    assert cost(1, 1) == pytest.approx(
        -fm.likelihoods.effective([5, 9], [4, 8], [4.01, 7.01]).sum()
    )


def test_a_rescaled_template_gives_the_same_yield():
    data, mc = peak_on_slope()
    m, scaled = (
        fm.fit(fm.EffectiveBinnedNLL(data, {**mc, "s": mc["s"] * f})) for f in (1, 0.01)
    )
    assert_fit(scaled, {"s": (100 * m.values["s"], 100 * m.errors["s"])}, m.fval)


def test_errors_of_large_yields_in_many_bins(rng):
    shapes = 1 + rng.random((6, 50_000))
    data = rng.poisson(300 * shapes.sum(axis=0))
    model = {
        f"x{j}": exact(shape, normalize=True) for j, shape in enumerate(300 * shapes)
    }
    m = fm.fit(fm.PoissonBinnedNLL(data, model))
    fractions = shapes / shapes.sum(axis=1, keepdims=True)
    curvature = (fractions * data / (np.array(m.values) @ fractions) ** 2) @ fractions.T
    np.testing.assert_allclose(
        m.errors, np.sqrt(np.linalg.inv(curvature).diagonal()), rtol=1e-3
    )
    assert (m.valid, m.accurate, m.limits[0]) == (True, True, (0, np.inf))
