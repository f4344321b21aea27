"""Written datacards, read back."""

import os
from pathlib import Path
from typing import Annotated

import numpy as np
import pytest
import uproot
from iminuit.cost import NormalConstraint
from real_models import assert_same_likelihood, quietly, readable_cards
from support import counting_card, exact, moments, warns

import finitemc as fm

NOMINAL = np.array([120.0, 85, 45])


def channel(
    kind=fm.PoissonBinnedNLL, name="sr", sample="top", nuisance="jes", scale="k"
):
    shape = fm.Morph(moments([130, 86, 44], [9, 8, 7]), [112, 83, 47])
    systematics = {nuisance: shape, "lumi": fm.LogNormal(1.1, 0.95)}
    model = {
        "higgs": exact([2, 12, 5], "mu", systematics={nuisance: fm.LogNormal(1.2)}),
        sample: fm.Template(
            moments(NOMINAL, 2 * NOMINAL), scale, systematics=systematics
        ),
    }
    return fm.constrained(kind(([130, 95, 51], [0, 1, 2.5, 7]), model, name=name))


@pytest.mark.parametrize(
    ("pattern", "cost", "least"),
    [
        ("combine/edge/*.txt", "native", 70),
        ("combine/edge/*.txt", fm.EffectiveBinnedNLL, 70),
        ("combine/[ct]*/*.txt", "native", 9),
        ("combine/*.txt", "native", 1),
        ("combine/vhbb/*.txt", "native", 2),
    ],
)
def test_every_card_comes_back(data_dir, tmp_path, pattern, cost, least):
    count = 0
    for path, before in readable_cards(data_dir, pattern, cost):
        quietly(fm.to_datacard, before, tmp_path / path.name)
        after = quietly(fm.from_datacard, tmp_path / path.name, cost)
        assert_same_likelihood(before, after)
        assert (after.poi, after.groups) == (before.poi, before.groups), path
        assert after._parameters == before._parameters, path
        count += 1
    assert count >= least


def test_every_kind_of_line_comes_back_without_a_root_file(tmp_path):
    (tmp_path / "a.txt").write_text(counting_card())
    before = fm.from_datacard(tmp_path / "a.txt", "native")
    fm.to_datacard(before, tmp_path / "b.txt")
    assert sorted(each.name for each in tmp_path.iterdir()) == ["a.txt", "b.txt"]
    assert_same_likelihood(before, fm.from_datacard(tmp_path / "b.txt", "native"))


def test_a_hand_built_model_is_the_same(tmp_path):
    cost = channel() + NormalConstraint("k", 1.0, 0.1)
    fm.to_datacard(cost, tmp_path / "my card.txt", poi="mu")
    back = fm.from_datacard(tmp_path / "my card.txt", "native")
    assert_same_likelihood(cost, back, {"mu": "r"})
    with uproot.open(tmp_path / "my_card.shapes.root") as file:
        up = file["sr/top/jesUp"]
        assert up.variances().tolist() == [9, 8, 7]
        assert up.axis().edges().tolist() == [0, 1, 2.5, 7]
        assert not file["sr/top/jesDown"].weighted


def test_conway_is_auto_mc_stats(tmp_path):
    cost = channel(fm.ConwayChi2)
    with warns("not that of ConwayChi2"):
        fm.to_datacard(cost, tmp_path / "card.txt", poi="mu")
    assert_same_likelihood(
        cost, fm.from_datacard(tmp_path / "card.txt", "native"), {"mu": "r"}
    )


def test_a_published_workspace_gives_nearly_its_limit(data_dir, tmp_path):
    cost = fm.from_pyhf(data_dir / "atlas/displaced.json", "native")
    with pytest.warns(fm.FiniteMCWarning):
        fm.to_datacard(cost, tmp_path / "card.txt")
    card = fm.from_datacard(tmp_path / "card.txt", "native")
    limits = [
        quietly(lambda c: fm.upper_limit(fm.fit(c), c.poi), c) for c in (cost, card)
    ]
    assert limits[1].observed == pytest.approx(limits[0].observed, rel=0.05)


@pytest.mark.parametrize("role", ["name", "sample", "nuisance", "scale"])
@pytest.mark.parametrize(
    "text",
    [
        "a b",
        "a\nrate 1",
        "a#b",
        "$MASS",
        "a*",
        "a/b",
        "a:b",
        "--a",
        "tt̄",
        "",
        "x[0]",
        "a\n",
    ],
)
def test_names_stay_text_or_are_refused(tmp_path, role, text):
    with pytest.raises(ValueError, match="cannot hold the name"):
        fm.to_datacard(channel(**{role: text}), tmp_path / "card.txt", poi="mu")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("role", ["name", "sample", "nuisance", "scale"])
@pytest.mark.parametrize(
    "text", ["rate", "shapes", "lnN", "nominal", "a-1.5+b", "group", "imax"]
)
def test_keywords_are_plain_names(tmp_path, role, text):
    cost = channel(**{role: text})
    fm.to_datacard(cost, tmp_path / "card.txt", poi="mu")
    assert_same_likelihood(
        cost, fm.from_datacard(tmp_path / "card.txt", "native"), {"mu": "r"}
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sample": "data_obs"}, "has a meaning there"),
        ({"sample": "1"}, "has a meaning there"),
        ({"scale": "r"}, "'r' beside the signal strength 'mu'"),
        ({"scale": -1.0}, "whose total is -250"),
        ({"name": "0j"}, "which Combine would change"),
    ],
)
def test_what_cannot_be_held_is_refused(tmp_path, options, message):
    with pytest.raises(ValueError, match=message):
        fm.to_datacard(quietly(channel, **options), tmp_path / "card.txt", poi="mu")


@pytest.mark.parametrize("bins", [1, 2])
@pytest.mark.parametrize(
    ("kind", "error", "setting"),
    [
        ("shapefactor", None, {}),
        ("staterror", 5.0, {"fixed": True, "inits": 1.3}),
        ("staterror", 0.0, {"sigmas": 0.1, "fixed": False}),
    ],
)
def test_factors_in_bins_are_never_dropped(tmp_path, bins, kind, error, setting):
    factor = {
        "name": "g",
        "type": kind,
        "data": None if error is None else [error] * bins,
    }
    strength = {"name": "mu", "type": "normfactor", "data": None}
    samples = [
        {"name": "s", "data": [10.0] * bins, "modifiers": [strength]},
        {"name": "b", "data": [100.0] * bins, "modifiers": [factor]},
    ]
    setting = {key: v if key == "fixed" else [v] * bins for key, v in setting.items()}
    config = {"poi": "mu", "parameters": [{"name": "g", **setting}]}
    workspace = {
        "channels": [{"name": "sr", "samples": samples}],
        "observations": [{"name": "sr", "data": [130] * bins}],
        "measurements": [{"name": "m", "config": config}],
    }
    with pytest.raises(ValueError, match=f"cannot hold the {kind} 'g'"):
        fm.to_datacard(fm.from_pyhf(workspace, "native"), tmp_path / "card.txt")


def test_a_card_under_histfactory_keeps_its_mc_errors(tmp_path):
    quietly(fm.to_datacard, channel(fm.ConwayChi2), tmp_path / "a.txt", poi="mu")
    cost = fm.from_datacard(tmp_path / "a.txt", fm.HistFactoryChi2)
    with warns("in place of the staterror"):
        fm.to_datacard(cost, tmp_path / "b.txt")
    assert_same_likelihood(
        *(fm.from_datacard(tmp_path / name, "native") for name in ("a.txt", "b.txt"))
    )


def test_what_the_signal_strength_loses_is_mentioned(tmp_path):
    def bounded(mu: Annotated[float, 0:3] = 1.0):
        return mu

    def far(mu: Annotated[float, 0:] = 500.0):
        return mu

    for scale, message in (bounded, "from 0 to 3"), (far, "at 1, and not at 500"):
        cost = fm.PoissonBinnedNLL([9], {"s": exact([2], scale)})
        with warns(message):
            fm.to_datacard(cost, tmp_path / "card.txt", poi="mu")


def test_a_signal_without_events_is_refused(tmp_path):
    cost = quietly(fm.PoissonBinnedNLL, [9], {"s": exact([0]), "b": exact([8])})
    with pytest.raises(ValueError, match="scales no sample with events"):
        fm.to_datacard(cost, tmp_path / "card.txt", poi="s")


def test_missing_optional_shapes_need_no_search_of_the_file(tmp_path, monkeypatch):
    """A list of all keys for each of them would make a large card take hours."""
    fm.to_datacard(channel(), tmp_path / "card.txt", poi="mu")
    assert "shape?" in (tmp_path / "card.txt").read_text()
    monkeypatch.delattr("finitemc.io.root.rootfile.classes")
    back = fm.from_datacard(tmp_path / "card.txt", "native")
    assert_same_likelihood(channel(), back, {"mu": "r"})


def test_cropping_is_mentioned(tmp_path):
    shape = {"n": fm.Morph([10, 1], [8, 3])}
    cost = fm.constrained(
        fm.PoissonBinnedNLL([9, 2], {"r": exact([9, 2], systematics=shape)})
    )
    with warns("crops sample 'r' of channel 'ch1' at zero"):
        fm.to_datacard(cost, tmp_path / "card.txt")


def test_another_root_file_is_never_replaced(tmp_path):
    (tmp_path / "card.shapes.root").write_bytes(b"precious")
    with pytest.raises(FileExistsError, match="was not written for it"):
        fm.to_datacard(channel(), tmp_path / "card.txt", poi="mu")
    assert [each.read_bytes() for each in tmp_path.iterdir()] == [b"precious"]


@pytest.mark.parametrize(
    "fault", [OSError(28, "No space left on device"), KeyboardInterrupt()]
)
@pytest.mark.parametrize("existing", [False, True])
@pytest.mark.parametrize("step", ["fsync", "replace"])
def test_both_files_appear_or_neither(tmp_path, monkeypatch, fault, existing, step):
    if existing:
        fm.to_datacard(channel(sample="old"), tmp_path / "card.txt", poi="mu")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    owner = os if step == "fsync" else Path
    real, calls = getattr(owner, step), []

    def fail_for_the_card(*arguments):
        calls.append(arguments)
        if len(calls) == 2:
            raise fault
        return real(*arguments)

    monkeypatch.setattr(owner, step, fail_for_the_card)
    with pytest.raises(type(fault)):
        fm.to_datacard(channel(), tmp_path / "card.txt", poi="mu")
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
