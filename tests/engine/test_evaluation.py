"""Yields with their per-bin factors, beside pyhf's with every factor as a parameter."""

import numpy as np
import pytest
import random_workspaces
import uproot
from random_workspaces import Peer, modifier
from real_models import quietly
from support import weighted

import finitemc as fm
from finitemc.engine.evaluation import VARIANCE, Evaluation


def one_channel(data, signal, background, modifiers):
    samples = [
        {"name": "s", "data": signal, "modifiers": [modifier("mu", "normfactor")]},
        {"name": "b", "data": background, "modifiers": modifiers},
    ]
    spec = {
        "channels": [{"name": "c", "samples": samples}],
        "observations": [{"name": "c", "data": data}],
        "measurements": [{"name": "m", "config": {"poi": "mu", "parameters": []}}],
    }
    return fm.from_pyhf(spec, "native")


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


def differences(function, x, free, step):
    moves = np.diag(step)[free]
    return np.array(
        [(function(x + h) - function(x - h)) / (2 * h.sum()) for h in moves]
    )


@pytest.mark.parametrize("seed", [1, 2, 5, 6])
def test_random_workspaces_against_the_full_covariance(seed):
    spec = random_workspaces.workspace(seed)
    # Asimov data of a raised signal, with some noise, keep the parameters off their bounds.
    rng = np.random.default_rng(seed)
    for channel, observed in zip(spec["channels"], spec["observations"], strict=True):
        total = np.sum([each["data"] for each in channel["samples"]], axis=0)
        observed["data"] = (
            (total + channel["samples"][0]["data"]) * rng.normal(1, 0.04, len(total))
        ).tolist()
    peer = Peer(spec)
    x = peer.fit({})[1]
    step = np.full(len(x), 1e-4)

    def gradient(at):
        return differences(
            lambda y: -peer.model.logpdf(y, peer.data)[0], at, peer.free, step
        )

    def by_sample(at):
        return peer.model.main_model.expected_data(at, return_by_sample=True)

    covariance = np.linalg.inv(differences(gradient, x, peer.free, step))
    jacobian = differences(by_sample, x, peer.free, step)
    found = fm.yields(fm.fit(quietly(fm.from_pyhf, spec, "native")))
    config = peer.model.config
    for channel, bins in config.channel_slices.items():
        own = jacobian[..., bins]
        errors = np.sqrt(np.einsum("psb,pq,qsb->sb", own, covariance, own))
        for name, sumw, error in zip(
            config.samples, by_sample(x)[:, bins], errors, strict=True
        ):
            ours = found[channel].components[name]
            np.testing.assert_allclose(ours.values(), sumw, atol=2e-3 * error.max())
            np.testing.assert_allclose(
                ours.variances() ** 0.5, error, rtol=2e-3, atol=1e-6
            )
        summed = own.sum(axis=(1, 2))
        assert found[channel].total_yield.error == pytest.approx(
            (summed @ covariance @ summed) ** 0.5, rel=2e-3
        )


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
