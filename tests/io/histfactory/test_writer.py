"""Written workspaces, read back and fitted by pyhf."""

import json
import re
import warnings

import numpy as np
import pyhf
import pytest
import random_workspaces
from iminuit.cost import LeastSquares, NormalConstraint
from random_workspaces import Peer
from real_models import assert_same_likelihood, quietly, readable_cards, workspaces
from support import exact, warns, weighted

import finitemc as fm

pytestmark = pytest.mark.filterwarnings("ignore:The fit ends at the limit")

DATA = np.array([130, 95, 71, 40])
SIGNAL = np.array([2.0, 12, 20, 5])
BACKGROUND = np.array([120.0, 85, 45, 30])
TILT = np.array([1.1, 1.02, 0.95, 0.9])


def written(cost, poi=None):
    """Through strict JSON, and valid by pyhf's schema."""
    spec = json.loads(json.dumps(fm.to_pyhf(cost, poi), allow_nan=False))
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        pyhf.Workspace(spec)
    return spec


def assert_pyhf_agrees(cost, spec, poi, tolerance=2e-3):
    """The best fit, and the rise of −2 ln L one error above it."""
    m, peer = quietly(fm.fit, cost), Peer(spec)
    # L-BFGS-B stops if it steps to a rate of exactly zero, as a scale on its bound can give.
    peer.bounds[peer.bounds[:, 0] == 0, 0] = 1e-9
    # Along a flat direction the error is vast, and says nothing.
    best, error = m.values[poi], m.errors[poi] if m.accurate else 1.0
    lowest, values = peer.fit({})
    found = values[peer.names.index(poi)]
    assert found == pytest.approx(best, abs=tolerance * m.errors[poi])
    m.fixto(poi, best + error)
    rise = (quietly(fm.fit, m).fval - quietly(fm.fit, cost).fval) / cost.errordef
    assert peer.fit({poi: best + error})[0] - lowest == pytest.approx(
        rise, abs=2 * tolerance
    )


def model(scale=1.0, **systematics):
    return {
        "s": fm.Template(weighted(SIGNAL, 0.1 * SIGNAL), "mu"),
        "b": fm.Template(
            weighted(BACKGROUND, 2 * BACKGROUND), scale, systematics=systematics
        ),
        "fakes": exact([5, 4, 3, 2], 1.0),
    }


def test_every_published_workspace_comes_back(data_dir):
    found = workspaces(data_dir)
    assert len(found) >= 15
    for path, patch in found:
        cost = quietly(fm.from_pyhf, path, "native", patch)
        back = quietly(fm.from_pyhf, written(cost), "native")
        assert_same_likelihood(cost, back)
        assert (back.poi, back.start) == (cost.poi, cost.start)
        assert back._parameters == cost._parameters


def test_another_cost_keeps_the_files_own_factors(data_dir):
    path = data_dir / "atlas/compressed.json"
    cost = quietly(fm.from_pyhf, path)
    with warns("has HistFactory's likelihood, and not that of EffectiveBinnedNLL"):
        spec = written(cost)
    assert_same_likelihood(cost, quietly(fm.from_pyhf, spec))
    assert_same_likelihood(
        *(quietly(fm.from_pyhf, each, "native") for each in (path, spec))
    )


@pytest.mark.parametrize("seed", range(12))
def test_random_workspaces_are_the_same_in_pyhf(seed):
    spec = random_workspaces.workspace(seed)
    before = Peer(spec)
    after = Peer(written(quietly(fm.from_pyhf, spec, "native")))
    rng = np.random.default_rng(seed)
    values = []
    for _ in range(3):
        moved = np.where(
            before.free, before.start + rng.normal(0, 0.1, len(before.start)), 1
        )
        point = dict(zip(before.names, moved, strict=True))
        same = [point[name] for name in after.names]
        found = after.model.logpdf(same, after.data) - before.model.logpdf(
            moved, before.data
        )
        values.append(found[0])
    assert np.ptp(values) < 1e-9


@pytest.mark.parametrize(
    "setting",
    [
        {"name": "stat", "sigmas": [0.1, 0.2], "auxdata": [1.1, 0.9]},
        {"name": "stat", "fixed": True, "inits": [1.3, 0.8]},
        {"name": "stat", "bounds": [[0.99, 1.01], [1, 1]]},
        {"name": "own", "factors": [4, 9], "auxdata": [5, 0]},
        {"name": "norm", "auxdata": [0.5], "inits": [0.2], "bounds": [[-1, 2]]},
        {"name": "norm", "fixed": True, "inits": [7], "bounds": [[-9, 9]]},
    ],
)
def test_settings_come_back(setting):
    modifier = random_workspaces.modifier
    norm = modifier("norm", "normsys", {"hi": 1.2, "lo": 0.9})
    samples = [
        {
            "name": "a",
            "data": [30, 20],
            "modifiers": [modifier("stat", "staterror", [3, 4]), norm],
        },
        {
            "name": "b",
            "data": [9, 7],
            "modifiers": [modifier("own", "shapesys", [2, 1])],
        },
        {"name": "s", "data": [1, 7], "modifiers": [modifier("mu", "normfactor")]},
    ]
    cost = fm.from_pyhf(
        {
            "channels": [{"name": "c", "samples": samples}],
            "observations": [{"name": "c", "data": [50, 31]}],
            "measurements": [
                {"name": "m", "config": {"poi": "mu", "parameters": [setting]}}
            ],
        },
        "native",
    )
    assert_same_likelihood(cost, fm.from_pyhf(written(cost), "native"))


def test_asimov_data_come_with_their_centres():
    cost = fm.asimov(
        quietly(fm.from_pyhf, random_workspaces.workspace(3), "native"), {"jes": 0.7}
    )
    assert_same_likelihood(cost, quietly(fm.from_pyhf, written(cost), "native"))


@pytest.mark.parametrize(
    "build",
    [
        lambda: fm.PoissonBinnedNLL(DATA, model("k")),
        lambda: fm.HistFactoryChi2(DATA, model("k")),
        lambda: fm.HistFactoryChi2(DATA, model(lambda k=0.2, mu=1.0: 3 * k * mu / 2)),
        lambda: fm.HistFactoryChi2(DATA, model(0.9, lumi=fm.LogNormal(1.1))),
        lambda: fm.HistFactoryChi2(
            DATA,
            {
                "s": exact(SIGNAL, "mu", normalize=True),
                "b": fm.Template(BACKGROUND, normalize=True),
            },
            staterror="poisson",
        ),
        lambda: (
            fm.HistFactoryChi2(DATA, model("k"), name="α $1")
            + fm.HistFactoryChi2(DATA[::-1], model("k"))
        ),
        lambda: (
            fm.HistFactoryChi2(DATA, model("lumi"))
            + NormalConstraint("lumi", 1.05, 0.03)
        ),
    ],
)
def test_hand_built_models_fit_alike_in_pyhf(build):
    cost = fm.constrained(build())
    assert_pyhf_agrees(cost, written(cost, "mu"), "mu")


def test_shapes_in_two_dimensions_with_a_mask():
    def square(values):
        return weighted(values.reshape(2, 2), values.reshape(2, 2))

    up = TILT * BACKGROUND
    down = (2 - TILT) * BACKGROUND
    down *= BACKGROUND.sum() ** 2 / up.sum() / down.sum()
    shape = {"jes": fm.Morph(square(up), square(down))}
    samples = {
        "mu": square(SIGNAL),
        "b": fm.Template(square(BACKGROUND), 1.0, systematics=shape),
    }
    channel = fm.HistFactoryChi2(square(DATA), samples)
    channel.mask = [[True, False], [True, True]]
    cost = fm.constrained(channel)
    spec = written(cost, "mu")
    assert spec["observations"][0]["data"] == [130, 71, 40]
    assert_pyhf_agrees(cost, spec, "mu")


def test_a_constrained_scale_is_the_same_in_other_units():
    cost = fm.HistFactoryChi2(DATA, model("k")) + NormalConstraint("k", 1.1, 0.05)
    with warns("'k' becomes a nuisance that counts in widths"):
        spec = written(cost, "mu")
    assert_pyhf_agrees(cost, spec, "mu")


def test_cards_fit_alike_in_pyhf_or_say_why_not(data_dir):
    same = different = 0
    for pattern in ("combine/edge/*.txt", "combine/cards/[rmd]*.txt"):
        for path, cost in readable_cards(data_dir, pattern, "native"):
            with warnings.catch_warnings(record=True, action="always") as caught:
                try:
                    spec = written(cost)
                except ValueError as error:
                    assert str(error).startswith("A workspace cannot hold"), path  # noqa: PT017
                    continue
            if caught:
                different += 1
            else:
                assert_pyhf_agrees(cost, spec, "r", 0.01)
                same += 1
    assert same >= 10
    assert different >= 10


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: fm.ConwayChi2(DATA, model()), "not that of ConwayChi2"),
        (lambda: fm.PearsonChi2(DATA, model()), "not that of PearsonChi2"),
        (
            lambda: fm.HistFactoryChi2(DATA, model(), staterror="poisson"),
            "a Poisson constraint",
        ),
        (
            lambda: fm.HistFactoryChi2(DATA, model(n=fm.LogNormal(1.1))),
            "constrains 'n'",
        ),
        (
            lambda: fm.constrained(
                fm.HistFactoryChi2(DATA, model(n=fm.LogNormal(1.3, 0.95)))
            ),
            "interpolates the normalisation of 'n'",
        ),
        (
            lambda: fm.PoissonBinnedNLL([5, 7], {"mu": exact([3, 0])}, empty="skip"),
            r"written as zero in bin 1 \(7\)",
        ),
    ],
)
def test_what_is_held_nearly_warns(build, message):
    with warns(message):
        written(build(), "mu")


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: fm.ConwayChi2(DATA, model(lambda a=0.0: np.exp(a))),
            "scale function of sample 'b'",
        ),
        (lambda: fm.ConwayChi2(DATA, model(lambda a=1.0: a * a)), "a power of 'a'"),
        (
            lambda: fm.ConwayChi2(DATA, {"x": fm.Scaled(SIGNAL, lambda mu=1.0: mu)}),
            "'x'.*Scaled",
        ),
        (lambda: fm.ConwayChi2(DATA, model(), blind=True), "blind bins"),
        (
            lambda: fm.ConwayChi2(
                weighted(DATA, 2 * DATA), model(), weighted_data=True
            ),
            "weighted data",
        ),
        (
            lambda: fm.ConwayChi2(DATA, model("n", n=fm.LogNormal(1.1))),
            "'n' both as a scale|constraint on the scale 'n'",
        ),
        (
            lambda: (
                fm.ConwayChi2(DATA, model("k"))
                + NormalConstraint(["k", "mu"], [1, 1], [[1, 0.5], [0.5, 1]])
            ),
            "correlated constraint",
        ),
        (
            lambda: (
                fm.ConwayChi2(DATA, model(n=fm.LogNormal(1.1)))
                + NormalConstraint("n", 0, 0.5)
            ),
            "'n', whose constraint is no Gaussian of width 1",
        ),
        (
            lambda: (
                fm.ConwayChi2(DATA, model())
                + LeastSquares([0], [1], 1, lambda x, mu: x + mu)
            ),
            "from outside",
        ),
    ],
)
def test_what_cannot_be_held_is_refused(build, message):
    with pytest.raises(ValueError, match=f"A workspace cannot hold .*({message})"):
        fm.to_pyhf(build())


def settings(spec):
    return {
        each["name"]: each for each in spec["measurements"][0]["config"]["parameters"]
    }


@pytest.mark.parametrize("strength", ["1.0", "0.5"])
def test_a_logarithmic_shape_agrees_at_one_sigma(tmp_path, strength):
    shape = {"n": fm.Morph([85, 25], [30, 65])}
    cost = fm.PoissonBinnedNLL([60, 40], {"r": exact([50, 50], systematics=shape)})
    card = tmp_path / "card.txt"
    quietly(fm.to_datacard, fm.constrained(cost), card)
    text, count = re.subn(
        r"(?m)^n +shape\S* +\S+$", f"n shapeN {strength}", card.read_text()
    )
    assert count == 1
    card.write_text(text)
    before = fm.from_datacard(card, "native")
    spec = quietly(written, before)
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        peer = pyhf.Workspace(spec).model()
    assert peer.config.par_order == list(before.start)[::-1]
    for theta in 1.0, -1.0:
        expected, _ = before.channels["ch1"].prediction([1.0, theta])
        np.testing.assert_allclose(peer.expected_actualdata([theta, 1.0]), expected)


def test_a_split_gaussian_keeps_its_range_on_each_side(tmp_path):
    (tmp_path / "card.txt").write_text(
        "bin a\nobservation 9\nbin a a\nprocess s b\nprocess 0 1\nrate 2 7\n"
        "k rateParam a b 1\nk param 1 -0.05/+0.2 [0.8,1.8]\n"
    )
    spec = quietly(written, fm.from_datacard(tmp_path / "card.txt", "native"))
    np.testing.assert_allclose(settings(spec)["k"]["bounds"], [[-4, 4]])


def test_an_invented_bound_leaves_room_for_the_fit():
    samples = {
        "s": exact(SIGNAL, lambda s=1.0, lumi=1.0: s * lumi),
        "b": exact(BACKGROUND, 1.0),
    }
    cost = fm.PoissonBinnedNLL(DATA, samples)
    control = fm.PoissonBinnedNLL([200], {"c": exact([1e5], "lumi")})
    for measurement in NormalConstraint("lumi", 0.002, 0.0001), control:
        ((_, high),) = settings(written(cost + measurement, "s"))["s"]["bounds"]
        assert high > 10 * fm.fit(cost + measurement).values["s"] > 1000
