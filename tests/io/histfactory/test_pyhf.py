import copy
import json
import math

import numpy as np
import pyhf
import pytest
from random_workspaces import modifier
from support import assert_fit, warns, with_scarce_mc

import finitemc as fm

# pyhf's schema check uses a part of jsonschema that is deprecated.
pytestmark = pytest.mark.filterwarnings("ignore:.*RefResolver.*:DeprecationWarning")


MC_WEIGHTS = {"signal": 1.0, "top": 5.0, "qcd": 3.0}


def random_workspace(seed, staterror=False):
    rng = np.random.default_rng(seed)
    channels, observations = [], []
    for channel, bins in (("sr", 5), ("cr", 3)):
        samples = []
        for name, size in (("signal", 12), ("top", 90), ("qcd", 60)):
            nominal = size * rng.uniform(0.3, 1.7, bins)
            sides = {
                key: (nominal * rng.normal(1, 0.05, bins)).tolist()
                for key in ("hi_data", "lo_data")
            }
            modifiers = [
                modifier("lumi", "lumi"),
                modifier("jes", "histosys", sides),
                *(
                    modifier(
                        key,
                        "normsys",
                        {"hi": rng.uniform(1, 1.2), "lo": rng.uniform(0.8, 1)},
                    )
                    for key in ("jes", f"xs_{name}")
                ),
                modifier({"signal": "mu"}.get(name, f"k_{name}"), "normfactor"),
            ]
            if staterror:
                modifiers.append(
                    modifier(
                        f"stat_{channel}",
                        "staterror",
                        np.sqrt(MC_WEIGHTS[name] * nominal).tolist(),
                    )
                )
            samples.append(
                {"name": name, "data": nominal.tolist(), "modifiers": modifiers}
            )
        channels.append({"name": channel, "samples": samples})
        total = np.array([2.0, 1, 1]) @ [sample["data"] for sample in samples]
        observations.insert(0, {"name": channel, "data": rng.poisson(total).tolist()})
    parameters = [
        {
            "name": "lumi",
            "auxdata": [1.0],
            "sigmas": [0.03],
            "inits": [1.0],
            "bounds": [[0.5, 1.5]],
        },
        {"name": "k_qcd", "inits": [1.05], "fixed": True},
        {"name": "mu", "inits": [2.0], "bounds": [[0, 30]]},
    ]
    measurements = [
        {"name": "search", "config": {"poi": "mu", "parameters": parameters}}
    ]
    return {
        "channels": channels,
        "observations": observations,
        "measurements": measurements,
        "version": "1.0.0",
    }


@pytest.fixture
def workspace():
    return random_workspace(0)


def peer(workspace):
    pyhf.set_backend(
        "numpy", pyhf.optimize.minuit_optimizer(tolerance=1e-3, strategy=1)
    )
    model = pyhf.Workspace(workspace).model()
    return model, pyhf.Workspace(workspace).data(model)


@pytest.mark.parametrize("seed", range(3))
def test_expected_counts_and_settings(seed, rng):
    workspace = random_workspace(seed)
    before, cost, model = (
        copy.deepcopy(workspace),
        fm.from_pyhf(workspace),
        peer(workspace)[0],
    )
    assert workspace == before
    names = model.config.par_order
    assert cost.start == dict(zip(names, model.config.suggested_init(), strict=True))
    m = fm.fit(cost)
    assert [m.fixed[name] for name in names] == model.config.suggested_fixed()
    for name, bounds in zip(names, model.config.suggested_bounds(), strict=True):
        assert m.fixed[name] or m.limits[name] == tuple(bounds)
    for x in rng.uniform(-2, 2, (20, len(names))):
        ours = [cost[i].prediction(dict(zip(names, x, strict=True)))[0] for i in (1, 0)]
        np.testing.assert_allclose(
            np.concatenate(ours), model.expected_actualdata(x), rtol=1e-10
        )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("kind", "share"), [(fm.PoissonBinnedNLL, 0.01), ("native", 0.01)]
)
@with_scarce_mc
def test_fit_significance_and_limits(seed, kind, share):
    workspace = random_workspace(seed, staterror=kind == "native")
    m, (model, data) = fm.fit(fm.from_pyhf(workspace, cost=kind)), peer(workspace)
    theirs = pyhf.infer.mle.fit(data, model, return_uncertainties=True)
    for name in m.parameters:
        ((value, error),) = theirs[model.config.par_slice(name)]
        assert m.values[name] == pytest.approx(value, abs=share * error)

    q0 = pyhf.infer.test_statistics.q0(
        0,
        data,
        model,
        model.config.suggested_init(),
        model.config.suggested_bounds(),
        model.config.suggested_fixed(),
    )
    assert fm.significance(m, "mu") == pytest.approx(math.sqrt(q0), abs=share)

    # pyhf's CLs must cross 5% within that share of the error on either side of each limit.
    limit, margin = fm.upper_limit(m, "mu"), share * m.errors["mu"]
    for place, value in list(enumerate([limit.observed, *limit.expected]))[seed::3]:
        tests = (
            pyhf.infer.hypotest(value + d, data, model, return_expected_set=True)
            for d in (-margin, margin)
        )
        before, after = ([observed, *expected][place] for observed, expected in tests)
        assert before > 0.05 > after


def test_one_sample_is_the_same_model_however_scarce_the_mc(workspace):
    modifiers = [
        modifier("mu", "normfactor"),
        modifier("stat", "staterror", [3.0, 4.0, 5.0]),
    ]
    sample = {"name": "top", "data": [50.0, 60.0, 40.0], "modifiers": modifiers}
    workspace["channels"] = [{"name": "cr", "samples": [sample]}]
    del workspace["measurements"][0]["config"]["parameters"][:2]
    m, (model, data) = fm.fit(fm.from_pyhf(workspace, fm.ConwayChi2)), peer(workspace)
    assert_fit(m, {"mu": pyhf.infer.mle.fit(data, model, return_uncertainties=True)[0]})


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"]
)
def test_encodings(workspace, encoding, tmp_path):
    text = json.dumps(workspace, indent=1).replace('"mu"', '"μ"')
    (tmp_path / "w.json").write_text(text, encoding, newline="\r\n")
    cost, expected = fm.from_pyhf(tmp_path / "w.json"), fm.from_pyhf(workspace)
    assert "μ" in cost.start
    assert cost(*cost.start.values()) == expected(*expected.start.values())


SAMPLE = ("channels", 1, "samples", 2)
SETTING = ("measurements", 0, "config", "parameters")


@pytest.mark.parametrize(
    ("place", "value", "message"),
    [
        (
            (*SAMPLE, "data", 1),
            "3",
            r"channels\[1\].samples\[2\].data\[1\] must be a number, not '3'",
        ),
        ((*SAMPLE, "data", 1), math.nan, r"data\[1\] must be finite"),
        ((*SAMPLE, "data"), [1, 2], "must have 3 entries, not 2"),
        ((*SAMPLE, "name"), "top", "repeats the name 'top'"),
        ((*SAMPLE, "modifiers", 0), modifier("g", "shapefactor", [1]), "must be null"),
        (
            (*SAMPLE, "modifiers", 0),
            modifier("g", "normsis"),
            "Nearest names: 'normsys'",
        ),
        (
            (*SAMPLE, "modifiers", 0),
            modifier("jes", "normfactor"),
            "is a histosys already",
        ),
        (
            (*SAMPLE, "modifiers", 0),
            {"name": "g"},
            r"modifiers\[0\] lacks the key 'type'",
        ),
        ((*SAMPLE, "modifiers", 2, "data", "lo"), 0, r"data\.lo must be positive"),
        (("observations", 0, "name"), "CR", "observations lacks the channel 'cr'"),
        (("observations", 0, "data", 0), -1, "must be zero or more"),
        ((*SETTING, 1, "fixd"), True, "unknown key 'fixd'. Nearest names: 'fixed'"),
        ((*SETTING, 2, "inits"), [50], "starts at 50, outside its bounds"),
        ((*SETTING, 0), {"name": "lumi"}, "must give 'lumi' 'sigmas'"),
        (("channels",), [], "channels is empty"),
    ],
)
def test_a_malformed_workspace(workspace, place, value, message):
    parent = workspace
    for key in place[:-1]:
        parent = parent[key]
    parent[place[-1]] = value
    with pytest.raises(ValueError, match=message):
        fm.from_pyhf(workspace)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b'{\n"a": 1,,}', "line 2 column 8"),
        (b"", "line 1"),
        (b'{"a": 1, "a": 2}', "'a' stands twice"),
        (b'{"\xe9": 1}', "byte 2"),
        (b"[" * 10**5, "not valid JSON"),
        (b"[]", "top level must be an object"),
    ],
    ids=range(6),
)
def test_a_malformed_file(content, message, tmp_path):
    (tmp_path / "w.json").write_bytes(content)
    with pytest.raises(ValueError, match=rf"w\.json.*{message}"):
        fm.from_pyhf(tmp_path / "w.json")


def test_measurements(workspace):
    second = copy.deepcopy(workspace["measurements"][0]) | {"name": "other"}
    second["config"]["parameters"][2]["name"] = "Mu"
    workspace["measurements"].append(second)
    with warns("sets 'Mu', but no modifier has that name"):
        assert fm.from_pyhf(workspace, measurement="other").start["mu"] == 1
    with pytest.raises(ValueError, match="none named 'others'"):
        fm.from_pyhf(workspace, measurement="others")


def test_staterror_is_sumw2_unless_it_is_fixed():
    workspace = random_workspace(0, staterror=True)
    workspace["measurements"][0]["config"]["parameters"].append(
        {"name": "stat_cr", "fixed": True}
    )
    cost = fm.from_pyhf(workspace)
    top = cost[0].components(cost.start)["top"]
    np.testing.assert_allclose(top.variances(), MC_WEIGHTS["top"] * top.values())
    assert not cost[1].prediction(cost.start)[1].any()
