"""Datacard shapes in the fused kernel, beside the evaluator and beside differences."""

import functools

import numpy as np
import pytest
import uproot
from real_models import quietly
from support import numerical_gradient, weighted

import finitemc as fm
from finitemc.debiasing.noise_check import most_misled
from finitemc.engine.objective import PARTIAL

KINDS = ["native", fm.EffectiveBinnedNLL, fm.BarlowBeestonNLL, fm.PoissonBinnedNLL]


def card(folder, kind, statistics, bins):
    """Shapes that are cropped, of several strengths, under a formula, with a split Gaussian."""
    rng = np.random.default_rng(bins)
    with uproot.recreate(folder / "h.root") as file:
        for process in "sab":
            nominal = rng.uniform(5, 30, bins)
            file[process] = weighted(nominal, 2 * nominal)
            for key in ("nUp", "nDown", "mUp", "mDown"):
                varied = nominal * rng.uniform(0.05, 1.9, bins)
                file[f"{process}_{key}"] = weighted(varied, varied)
        counts = rng.poisson(60, bins)
        file["data_obs"] = weighted(counts, counts)
    lines = [
        "shapes * * h.root $PROCESS $PROCESS_$SYSTEMATIC",
        *(
            "bin c",
            "observation -1",
            "bin c c c",
            "process s a b",
            "process 0 1 2",
            "rate -1 -1 -1",
        ),
        *(f"n {kind} - 1 0.5", f"m {kind} 1 2 1", "lumi lnN 1.1 - 0.9/1.2"),
        *("k rateParam c a exp(@0)*@1 tilt,r", "tilt param 0 -0.2/+0.5", statistics),
    ]
    (folder / "card.txt").write_text("\n".join(lines))
    return functools.partial(quietly, fm.from_datacard, folder / "card.txt")


@pytest.mark.parametrize("cost", KINDS)
@pytest.mark.parametrize("kind", ["shape", "shapeN"])
@pytest.mark.parametrize(
    ("statistics", "bins"), [("", 5), ("c autoMCStats 12", 5), ("", 300)]
)
def test_exact_derivatives_without_python(tmp_path, cost, kind, statistics, bins):
    total = card(tmp_path, kind, statistics, bins)(cost)
    total.channels["c"].mask = np.arange(bins) != 1
    assert not total._total.packed.calls_python
    for point in ({"n": 0.2, "m": -0.15}, {"n": -2.1, "m": 0.8}):
        x = np.array(list((total.start | point | {"tilt": 0.1, "lumi": 0.3}).values()))
        np.testing.assert_allclose(
            total.grad(*x), numerical_gradient(total, x, 1e-6), 1e-6, 1e-4
        )
        # This order takes no differences of any function, so it lacks only the formula's own.
        found = 2 * total._total.packed.expansion(x, PARTIAL)[2]
        expected = numerical_gradient(total.grad, x, 1e-6)
        shapes = [list(total.start).index(name) for name in ("n", "m", "lumi")]
        scale = np.abs(expected[shapes]).max()
        np.testing.assert_allclose(found[shapes], expected[shapes], atol=1e-5 * scale)


@pytest.mark.parametrize("kind", ["shape", "shapeN"])
def test_the_table_agrees_with_the_evaluator(tmp_path, kind):
    """Under Scaled, the engine calls the evaluator for each sample, and has no table."""

    def evaluated(data, model):
        wrapped = {name: fm.Scaled(each, lambda: 1.0) for name, each in model.items()}
        return fm.EffectiveBinnedNLL(data, wrapped)

    read = card(tmp_path, kind, "", 9)
    fused, plain = read(), read(evaluated)
    m = quietly(fm.fit, fused)
    for x in (m.values.to_dict(), fused.start | {"n": -2.1, "m": 0.8}):
        assert fused(x) == pytest.approx(plain(x), rel=1e-12)
        np.testing.assert_allclose(fused.grad(x), plain.grad(x), 1e-9, 1e-9)
    arguments = np.array(m.values), np.array(m.limits).T.copy(), np.array(m.covariance)
    worst, reports = zip(
        *(most_misled(each._total, *arguments) for each in (fused, plain)), strict=True
    )
    assert worst[0] == worst[1] >= 0
    np.testing.assert_allclose(*reports, rtol=1e-8)


def test_the_check_of_noise_takes_the_width_on_the_fitted_side(tmp_path):
    read = card(tmp_path, "shape", "", 9)
    split = read()
    m = quietly(fm.fit, split)
    width = "0.5" if m.values["tilt"] > 0 else "0.2"
    text = (tmp_path / "card.txt").read_text()
    reports = []
    for sign in (1, -1):
        x = np.array(m.values)
        x[m.parameters.index("tilt")] *= sign
        (tmp_path / "card.txt").write_text(text.replace("-0.2/+0.5", width))
        arguments = x, np.array(m.limits).T.copy(), np.array(m.covariance)
        reports.append(
            [most_misled(each._total, *arguments)[1] for each in (split, read())]
        )
        width = {"0.5": "0.2", "0.2": "0.5"}[width]
    for found, expected in reports:
        np.testing.assert_allclose(found, expected, rtol=1e-10)
