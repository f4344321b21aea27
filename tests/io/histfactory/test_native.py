"""cost="native" on workspaces: pyhf's likelihood, toys and published results."""

import functools
import json
import pickle

import jsonpatch
import numpy as np
import pyhf
import pytest
import random_workspaces
from iminuit import Minuit
from random_workspaces import Peer, modifier, workspace
from support import (
    COSTS,
    assert_fit,
    counting_workspace,
    numerical_gradient,
    warns,
    with_scarce_mc,
)

import finitemc as fm

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*RefResolver.*:DeprecationWarning",
    "ignore:These limits need toys",
    "ignore:This significance needs toys",
    "ignore:The fit ends at the limit",
)
SBOTTOM = "sbottom/Region{0}/BkgOnly.json", "sbottom/Region{0}/patch.sbottom_{1}.json"
PUBLISHED = [
    (["displaced.json"], None, 0.381, 0.476),
    (["stau.json"], (0.147, 0.457), 0.992, 0.892),
    (["three_leptons.json"], (0.171, 0.463), 1.035, 0.914),
    (["compressed.json"], None, 0.876, 0.942),
    (
        [each.format("C", "1600_850_60") for each in SBOTTOM],
        (0.752, 2.179),
        6.057,
        5.190,
    ),
    ([each.format("A", "1300_205_60") for each in SBOTTOM], None, 2.010, 2.658),
    ([each.format("A", "1400_950_60") for each in SBOTTOM], None, 0.794, 1.080),
]


def one_channel(data, *samples, **settings):
    listed = [
        {"name": f"s{i}", "data": d, "modifiers": m}
        for i, (d, *m) in enumerate(samples)
    ]
    parameters = [{"name": name, **each} for name, each in settings.items()]
    return {
        "channels": [{"name": "c", "samples": listed}],
        "observations": [{"name": "c", "data": data}],
        "measurements": [
            {"name": "m", "config": {"poi": "mu", "parameters": parameters}}
        ],
        "version": "1.0.0",
    }


MU = modifier("mu", "normfactor")


@pytest.mark.filterwarnings(
    "ignore:The measurement sets 'mu_BG'", "ignore:Found no expected .2σ"
)
@pytest.mark.parametrize(("files", "best", "observed", "median"), PUBLISHED)
def test_published_workspaces(data_dir, files, best, observed, median):
    first, *patches = (data_dir / "atlas" / each for each in files)
    total = fm.from_pyhf(first, "native", patches or None)
    m = fm.fit(total)
    assert not [name for name in m.parameters if "[" in name]
    if best:
        assert_fit(m, {"mu_SIG": best})
        assert m.errors["mu_SIG"] == pytest.approx(best[1], rel=0.01)
    else:
        assert m.values["mu_SIG"] < 1e-9
    limit = fm.upper_limit(m, total.poi)
    assert [limit.observed, limit.expected[2]] == pytest.approx(
        [observed, median], rel=0.01
    )


@with_scarce_mc
def test_where_conway_is_not_pyhf():
    def fitted(*arguments):
        return fm.fit(fm.from_pyhf(one_channel(*arguments), "native"))

    m = fitted([145], ([20], MU), ([100], modifier("g", "staterror", [20])))
    assert fm.upper_limit(m, "mu").expected[2] == pytest.approx(2.281, abs=1e-3)
    shape = modifier(
        "a", "histosys", {"hi_data": [150, 100, 50], "lo_data": [50, 100, 150]}
    )
    m = fitted(
        [160, 100, 45], ([100] * 3, MU, modifier("g", "staterror", [20] * 3), shape)
    )
    assert m.errors["a"] == pytest.approx(0.231, abs=1e-3)
    m = fitted(
        [112, 45],
        ([10, 20], MU),
        ([100, 0], modifier("g", "staterror", [10, 8])),
        ([0, 30],),
    )
    assert fm.significance(m, "mu").pvalue == pytest.approx(0.0039, abs=1e-4)


@pytest.mark.parametrize("seed", range(100, 106))
def test_differences_are_pyhfs(seed):
    assert abs(random_workspaces.cost_differences(seed)).max() < 1e-5


@pytest.mark.parametrize("seed", [106, 107])
def test_all_six_limits_are_pyhfs(seed):
    assert all(random_workspaces.limits_agree(seed))


@pytest.mark.filterwarnings(
    "ignore:The covariance is not accurate"
)  # a shapefactor without data
@pytest.mark.parametrize("seed", range(4))
@with_scarce_mc
def test_gradient_and_errors(seed):
    cost = pickle.loads(pickle.dumps(fm.from_pyhf(workspace(seed), "native")))
    x = np.array(list(cost.start.values())) * 1.01 + 0.05
    np.testing.assert_allclose(
        cost.grad(*x), numerical_gradient(cost, x, 1e-5), 1e-5, 1e-6
    )
    m = fm.fit(cost)
    inside = [
        p.name for p in m.params if not p.is_fixed and p.value > p.lower_limit + 1e-3
    ]
    at = [m.parameters.index(name) for name in inside]
    hessian = numerical_gradient(cost.grad, m.values, 1e-6)[np.ix_(at, at)]
    m.fixed = [name not in inside for name in m.parameters]
    np.testing.assert_allclose(
        fm.fit(m).errors[inside], np.diag(2 * np.linalg.inv(hessian)) ** 0.5, 1e-3
    )


def test_settings_of_per_bin_modifiers():
    samples = (
        ([5, 9], MU),
        ([30, 0.0], modifier("g", "staterror", [9, 2])),
        ([8, 20], modifier("p", "shapesys", [5, 7])),
    )
    settings = {
        "g": {"auxdata": [1.2, 1.0], "sigmas": [0.1, 0.3], "bounds": [[0.9, 1.1]] * 2},
        "p": {"factors": [4.0, 3.0], "auxdata": [0.0, 6.0]},
    }
    spec = one_channel([70, 21], *samples, **settings)
    cost, peer = fm.from_pyhf(spec, "native"), Peer(spec)
    found = [cost(mu) - peer.fit({"mu": mu})[0] for mu in (0.0, 1.0, 6.0)]
    assert np.ptp(found) < 1e-5
    with pytest.raises(ValueError, match="Only cost='native'"):
        fm.from_pyhf(spec)


@pytest.mark.parametrize(
    "kinds", [["staterror"], ["shapesys"], ["staterror", "shapesys"]]
)
def test_toys_are_pyhfs(kinds):
    modifiers = [modifier(kind, kind, [9.0, 6.0]) for kind in kinds]
    spec = one_channel(
        [45, 30], ([12, 3], MU), ([20, 25], *modifiers), mu={"bounds": [[-0.5, 20]]}
    )
    cost, peer = fm.from_pyhf(spec, "native"), Peer(spec)
    ours = fm.toys(cost, {"mu": 2.0}, n=4000, seed=1)
    np.random.seed(1)  # noqa: NPY002 (pyhf has no other way)
    truth = np.where(np.array(peer.names) == "mu", 2.0, peer.start)
    theirs = []
    for toy in peer.model.make_pdf(truth).sample((150,)):
        theirs.append(peer.fit({}, toy)[1][peer.model.config.poi_index])
    from scipy.stats import ks_2samp

    assert ours.failures == 0
    assert ks_2samp(ours.values["mu"].round(4), np.round(theirs, 4)).pvalue > 0.01
    # Without the auxiliary data, the spread would be far less.
    frozen = fm.toys(cost, {"mu": 2.0}, n=1000, seed=1, resample_mc=False)
    assert frozen.values["mu"].std() < 0.9 * ours.values["mu"].std()


@with_scarce_mc
def test_poisson_constraints_work_as_gaussian_ones_do():
    modifiers = [
        modifier("g", "staterror", [3.0, 3.0]),
        modifier("p", "shapesys", [4.0, 5.0]),
    ]
    cost = fm.from_pyhf(
        one_channel([75, 40], ([12, 3], MU), ([40, 50], *modifiers)), "native"
    )
    assert list(cost.channels) == ["c"]
    assert fm.constrained(cost + cost.channels["c"] + cost[1])(
        cost.start
    ) == pytest.approx(cost(cost.start) + cost[0](cost.start))
    m = fm.fit(cost)
    impact = fm.impacts(m, "mu").nuisances["p[1]"]
    assert impact.pull == pytest.approx((m.values["p[1]"] - 1) / 0.1)
    assert fm.goodness_of_fit(m, toys=1000, seed=1).ndof == 1
    assert fm.debias(m).values["mu"] == pytest.approx(
        m.values["mu"], abs=0.2 * m.errors["mu"]
    )
    assert Minuit(
        cost, name=list(cost.start), **cost.start
    ).migrad().fval == pytest.approx(m.fval, abs=1e-3)


@pytest.mark.filterwarnings("ignore::finitemc.FiniteMCWarning")
@pytest.mark.parametrize("kind", [*COSTS, "native"])
def test_every_cost_and_debiasing(kind):
    spec = workspace(2)
    total = fm.from_pyhf(spec, kind)
    m = fm.fit(total)
    reference = fm.debias(fm.fit(fm.from_pyhf(spec, fm.ConwayChi2)))
    assert m.valid
    assert {"free[0]", "free[1]"} <= set(m.parameters)
    if kind in (fm.EffectiveBinnedNLL, fm.PoissonBinnedNLL):
        assert fm.debias(m).values["mu"] == pytest.approx(
            reference.values["mu"], abs=1e-3
        )
    assert (
        fm.postfit(m, "sr").total_yield
        == fm.postfit(m, total.channels["sr"]).total_yield
    )


@pytest.mark.filterwarnings("ignore:The measurement sets 'mu_BG'")
def test_a_fit_that_escapes_a_bin(data_dir):
    spec = json.loads(
        (data_dir / "atlas/compressed.json")
        .read_text()
        .replace("shapesys", "staterror")
    )
    with warns(
        "escapes the data of bin 0 .31.* of channel 'SRee_eMLLh_lowmet_deltaM_high_cuts'"
    ):
        fm.fit(fm.from_pyhf(spec, fm.ConwayChi2))
    fm.fit(fm.from_pyhf(spec, functools.partial(fm.ConwayChi2, mc_variance="frozen")))
    limit = fm.upper_limit(fm.fit(fm.from_pyhf(spec, "native")), "mu_SIG")
    assert limit.observed == pytest.approx(0.978, rel=0.01)


@pytest.mark.parametrize("kind", ["native", fm.EffectiveBinnedNLL])
def test_a_debiased_limit_with_ample_mc_is_pyhfs(data_dir, kind, monkeypatch):
    """The equation itself is solved, although a hundredth of the MC's errors is negligible."""
    monkeypatch.setattr("finitemc.debiasing.methods.NEGLIGIBLE_MC_EFFECT", 0.0)
    spec = json.loads((data_dir / "atlas/stau.json").read_text())
    for channel in spec["channels"]:
        for sample in channel["samples"]:
            for each in sample["modifiers"]:
                if each["type"] == "staterror":
                    each["data"] = [error / 100 for error in each["data"]]
    # The native likelihood is pyhf's, as the published limits above show.
    expected = fm.upper_limit(fm.fit(fm.from_pyhf(spec, "native")), "mu_SIG")
    found = fm.upper_limit(
        fm.fit(fm.from_pyhf(spec, kind)), "mu_SIG", method="debiased"
    )
    assert found.observed == pytest.approx(expected.observed, rel=0.01)
    assert found.expected == pytest.approx(expected.expected, rel=0.01)


def test_patches(tmp_path):
    spec = counting_workspace() | {"version": "1.0.0"}
    patch = [{"op": "replace", "path": "/channels/0/samples/0/data", "value": [5]}]
    metadata = {
        "references": {"hepdata": "ins1234567"},
        "description": "",
        "digests": {"sha256": pyhf.utils.digest(spec)},
        "labels": ["m"],
    }
    entries = [{"metadata": {"name": "light", "values": [1]}, "patch": patch}]
    patchset = {"metadata": metadata, "patches": entries, "version": "1.0.0"}
    for name, content in (("patch", patch), ("set", patchset)):
        (tmp_path / name).write_text(json.dumps(content))
    sets = patchset, tmp_path / "set", pyhf.PatchSet(patchset)
    for given in (
        patch,
        tmp_path / "patch",
        jsonpatch.JsonPatch(patch),
        [patch, patch],
        *((each, "light") for each in sets),
    ):
        assert fm.fit(fm.from_pyhf(spec, "native", given)).values[
            "mu"
        ] == pytest.approx(4)
    assert spec["channels"][0]["samples"][0]["data"] == [10]
    for given, message in [
        (patchset, "needs the name of one.*'light'"),
        ((patchset, "lite"), "has none named 'lite'"),
        (
            [{"op": "remove", "path": "/channels/3"}],
            r"\[0\] does not fit the workspace",
        ),
        (
            [{"op": "copy", "from": "/channels", "path": "/channels/0"}] * 40,
            "copies over",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            fm.from_pyhf(spec, patch=given)
    with pytest.raises(ValueError, match="digest of another workspace"):
        fm.from_pyhf(counting_workspace(), patch=(patchset, "light"))


def two_bins(background, modifiers, data):
    spec = counting_workspace()
    signal, other = spec["channels"][0]["samples"]
    signal["data"], other["data"], other["modifiers"] = [1, 4], background, modifiers
    spec["observations"][0]["data"] = data
    return spec


def test_a_factor_lifts_a_negative_total():
    spec = two_bins(
        [20, 6],
        [{"name": "ss", "type": "shapesys", "data": [50**0.5, 12**0.5]}],
        [22, 11],
    )
    spec["measurements"][0]["config"]["parameters"] = [
        {"name": "mu", "bounds": [[-5, 10]]}
    ]
    cost = fm.from_pyhf(spec, "native")
    m = fm.fit(cost)
    assert cost(-1.6) - m.fval == pytest.approx(4.278, abs=1e-3)  # by pyhf
    with warns("driven to zero or below"):
        assert fm.profile(m, "mu").interval(0.99)[0] == pytest.approx(-2.50, abs=0.01)


def test_mc_statistics_include_factors_that_are_parameters():
    errors = [
        {"name": kind, "type": kind, "data": [3.0, 2.0]}
        for kind in ("shapesys", "staterror")
    ]
    found = [
        fm.impacts(
            fm.fit(fm.from_pyhf(two_bins([40, 12], errors, [44, 24]), kind)), "mu"
        )
        for kind in ("native", fm.ConwayChi2)
    ]
    assert found[0].mc_statistics == pytest.approx(found[1].mc_statistics, rel=0.03)
