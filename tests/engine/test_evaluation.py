"""Yields with their per-bin factors, beside pyhf's with every factor as a parameter."""

import numpy as np
import pytest
import random_yields
import uproot
from random_workspaces import modifier
from real_models import quietly
from support import weighted

import finitemc as fm
from finitemc.engine.evaluation import VARIANCE, Evaluation


def one_channel(data, signal, background, modifiers, settings=(), **options):
    samples = [
        {"name": "s", "data": signal, "modifiers": [modifier("mu", "normfactor")]},
        {"name": "b", "data": background, "modifiers": modifiers},
    ]
    spec = {
        "channels": [{"name": "c", "samples": samples}],
        "observations": [{"name": "c", "data": data}],
        "measurements": [
            {"name": "m", "config": {"poi": "mu", "parameters": list(settings)}}
        ],
    }
    return fm.from_pyhf(spec, "native", **options)


def test_a_fitted_shapesys():
    cost = one_channel(
        [400, 30], [0, 10], [200, 20], [modifier("e", "shapesys", [100, 2])]
    )
    found = fm.postfit(quietly(fm.fit, cost)).total[0]
    assert (found.value, found.variance**0.5) == pytest.approx((396.1, 19.7), abs=0.05)


@pytest.mark.parametrize("order", [1, -1])
def test_two_factors_in_any_order(order):
    both = [modifier("a", "staterror", [30, 8]), modifier("b", "shapesys", [3, 7])][
        ::order
    ]
    m = quietly(fm.fit, one_channel([200, 100], [1, 20], [130, 70], both))
    assert fm.postfit(m).total.values()[0] == pytest.approx(188.4, abs=0.05)
    both = [modifier("a", "staterror", [3]), modifier("b", "shapesys", [20])][::order]
    prefit = fm.yields(one_channel([100], [1], [100], both))["c"]
    assert prefit.yields["b"].error == pytest.approx(20.2, abs=0.05)


def test_asimov_data_and_toys_at_a_fit_have_its_factors():
    arguments = [400, 30], [0, 10], [200, 20], [modifier("e", "shapesys", [100, 2])]
    cost = one_channel(*arguments)
    m = quietly(fm.fit, cost)
    for values in (m, m.values):
        for same in (cost, one_channel(*arguments)):
            expected = fm.asimov(same, values)
            assert expected.channels["c"].n[0] == pytest.approx(396.1, abs=0.05)
    assert fm.asimov(m, {"mu": 0.0}).channels["c"].n == pytest.approx(
        [396.1, 20], abs=0.05
    )
    assert fm.asimov(cost, {"mu": 1.0}).channels["c"].n[0] == 200
    # Its constraint is centred on the fitted factor, so the model is perfect.
    assert expected(*m.values) == pytest.approx(0, abs=1e-8)


def test_channels_with_the_same_mc_keep_their_own_factors():
    model = {
        "s": fm.Template([0, 10], variance="zero"),
        "b": fm.Template([200, 20], 1.0, variance=[2500, 4]),
    }

    def build():
        return fm.HistFactoryChi2([400, 30], model) + fm.HistFactoryChi2(
            [100, 30], model
        )

    cost = build()
    m = quietly(fm.fit, cost)
    fitted = [each.total.values()[0] for each in fm.yields(m).values()]
    assert fitted == pytest.approx([374, 104], abs=0.05)
    for same in (cost, build()):
        assert [each.n[0] for each in fm.asimov(same, m)] == pytest.approx(fitted)


def test_toys_at_a_fit_have_its_factors():
    """The signal's bin has twice its nominal background, which sets the spread."""
    cost = one_channel(
        [400, 100], [10, 0], [100, 100], [modifier("e", "shapesys", [9, 9])]
    )
    fixed = quietly(fm.fit, cost).fixto("mu", 0.0)
    m = quietly(fm.fit, fixed)
    background = fm.postfit(m).total.values()[0]
    m.fixed["mu"] = False
    m.limits["mu"] = -10, 100
    toys = fm.toys(m, {"mu": 0.0}, n=2000, seed=0)
    spread = (background + 81 * background / 100) ** 0.5 / 10
    assert np.std(toys.values["mu"]) == pytest.approx(spread, rel=0.06)


def test_a_blind_bin_keeps_its_nominal_factor_in_asimov_data():
    modifiers = [modifier("e", "shapesys", [100, 2])]
    cost = one_channel(
        [400, 30], [0, 10], [200, 20], modifiers, blind={"c": [True, False]}
    )
    assert fm.asimov(cost, quietly(fm.fit, cost)).channels["c"].n[0] == 200


def test_the_measurement_sets_a_staterror():
    modifiers = [modifier("e", "staterror", [3])]
    fixed = {"name": "e", "inits": [1.3], "fixed": True}
    cost = one_channel([200], [10], [100], modifiers, [fixed])
    m = quietly(fm.fit, cost)
    assert fm.postfit(m).yields["b"] == pytest.approx(130)
    assert fm.asimov(cost, m).channels["c"].n[0] == pytest.approx(200)
    wide = one_channel([200], [10], [100], modifiers, [{"name": "e", "sigmas": [0.2]}])
    assert fm.yields(wide)["c"].yields["b"].error == pytest.approx(20)
    started = one_channel(
        [200], [10], [100], modifiers, [{"name": "e", "inits": [1.1]}]
    )
    assert fm.yields(started)["c"].yields["b"] == pytest.approx(110)


@pytest.mark.parametrize("seed", range(8))
def test_random_workspaces_against_the_full_covariance(seed):
    assert max(random_yields.differences(seed)) < random_yields.TOLERANCE


def test_auto_mc_stats_shares_the_shift_by_variance(tmp_path):
    """In the first bin nothing else can move, so the Gaussian's posterior is known."""
    with uproot.recreate(tmp_path / "h.root") as file:
        file["data_obs"] = weighted([400, 30], [400, 30])
        file["s"] = weighted([0, 10], [0, 0])
        file["a"] = weighted([200, 10], [900, 0])
        file["b"] = weighted([100, 10], [100, 0])
    lines = [
        "shapes * * h.root $PROCESS",
        "bin c",
        "observation -1",
        "bin c c c",
        "process s a b",
    ]
    lines += ["process 0 1 2", "rate -1 -1 -1", "c autoMCStats 0"]
    (tmp_path / "card.txt").write_text("\n".join(lines))
    found = fm.postfit(
        quietly(fm.fit, fm.from_datacard(tmp_path / "card.txt", "native"))
    )
    rate = max(np.roots([1, 1000 - 300, -400 * 1000]))
    assert found.total[0].value == pytest.approx(rate)
    assert found.total[0].variance == pytest.approx(1 / (1 / 1000 + 400 / rate**2))
    assert found.components["a"][0].value == pytest.approx(200 + 0.9 * (rate - 300))


def test_the_errors_of_a_variation_follow_the_scale():
    shape = fm.Morph(weighted([12, 24], [5, 7]), [8, 18])
    channel = fm.ConwayChi2(
        [9, 9], {"k": fm.Template([10, 20], systematics={"n": shape})}
    )._channel
    up, down = (Evaluation(channel, np.array([2.0, side])) for side in (1, -1))
    assert up.take_errors_of_variation("n", "up") == {"k"}
    assert up.total[VARIANCE] == pytest.approx([20, 28])
    assert not down.take_errors_of_variation("n", "down")
