import json
import os
from pathlib import Path

import numpy as np
import pytest
from iminuit import Minuit
from iminuit.cost import NormalConstraint
from support import counting_workspace, exact, peak_on_slope, warns

import finitemc as fm
from finitemc.cli import main

FORMAT_1 = Path(__file__).parents[1] / "format_1"
ODD = 'b$<i>"nan'


def results():
    data, mc = peak_on_slope(8)
    model = {
        "s": mc["s"],
        ODD: fm.Template(mc["b"], systematics={"lumi": fm.LogNormal(1.1)}),
    }
    cost = fm.constrained(fm.ConwayChi2(data, model, name="SR"))
    m = fm.fit(cost + NormalConstraint(ODD, 1, 0.3))
    return {
        "fit": fm.fit(m).minos("s"),
        "scan": fm.profile(m, "s"),
        "calibrated": fm.profile(m, "s", 9, toys=60, seed=1),
        "plane": fm.profile(m, ("s", ODD), 13),
        "toys": fm.toys(m, m.values, n=20, seed=1),
        "limit": fm.upper_limit(m, "s"),
        "impacts": fm.impacts(m, "s", groups={"all": ["lumi", ODD]}),
        "postfit": fm.postfit(m),
        "yields": fm.yields(m),
        "debiased": fm.debias(m),
        "numbers": [
            fm.significance(m, "s"),
            fm.goodness_of_fit(m, toys=50, seed=1),
            fm.profile(m, "s").interval(),
        ],
    }


@pytest.fixture(scope="module")
def live():
    return results()


@pytest.fixture
def again(tmp_path):
    def again(result):
        fm.save(result, tmp_path / "a.json")
        return fm.load(tmp_path / "a.json")

    return again


def show(result):
    if isinstance(result, list):
        return list(map(show, result))
    if isinstance(result, Minuit):
        result.visualize()
        return (
            str(result.params),
            str(result.merrors),
            str(result.covariance),
            result.fval,
            result.ndof,
            result.valid,
        )
    if hasattr(result, "plot"):
        result.plot()
    return str(result), result._repr_html_()


@pytest.mark.parametrize("kind", sorted(path.stem for path in FORMAT_1.glob("*.json")))
@pytest.mark.filterwarnings("ignore:The 95.0% thresholds rest on fewer")
def test_a_loaded_result_prints_and_plots_alike(kind, live, again, pyplot):
    loaded = again(live[kind])
    assert isinstance(loaded, type(live[kind]))
    assert show(loaded) == show(live[kind]) == show(again(loaded))
    assert show(fm.load(FORMAT_1 / f"{kind}.json"))


def test_format_1_keeps_its_numbers(live):
    old = {path.stem: fm.load(path) for path in FORMAT_1.glob("*.json")}
    assert old.keys() == live.keys()
    for number in (
        lambda r: [*r["fit"].values, *r["fit"].errors, r["fit"].merrors["s"].upper],
        lambda r: [*r["scan"].interval(0.8), *r["plane"].contour()[0].max(axis=0)],
        lambda r: [
            r["limit"].observed,
            *r["limit"].expected,
            r["impacts"].groups["all"],
        ],
        lambda r: [r["postfit"].yields[ODD], *r["yields"]["SR"].total.values()],
        lambda r: [
            r["debiased"].covariance["s", ODD],
            r["numbers"][0].pvalue,
            len(r["toys"]),
        ],
    ):
        np.testing.assert_allclose(number(old), number(live), rtol=2e-3)
    # That release counted the MC's noise twice in this error, which is loaded as it was stored.
    stored = (FORMAT_1 / "postfit.json").read_text(encoding="ascii")
    assert f'"error":{old["postfit"].yields[ODD].error!r}' in stored


def test_intervals_and_contours_of_a_loaded_scan(live, again):
    line, calibrated, plane = again([live["scan"], live["calibrated"], live["plane"]])
    assert line.interval(0.95) == live["scan"].interval(0.95)
    for cl in (0.2, 0.683, 0.8, 0.98):
        assert line.interval(cl) == pytest.approx(live["scan"].interval(cl), abs=2e-5)
    np.testing.assert_array_equal(
        calibrated.threshold(0.8), live["calibrated"].threshold(0.8)
    )
    assert calibrated.interval(0.8) == pytest.approx(
        live["calibrated"].interval(0.8), abs=1e-3
    )
    between = plane.contour(0.8)[0] - live["plane"].contour(0.8)[0]
    assert (np.abs(between) < [np.diff(each)[0] / 2 for each in plane.grid]).all()
    np.testing.assert_array_equal(
        plane.contour(0.95)[0], live["plane"].contour(0.95)[0]
    )
    with pytest.raises(ValueError, match="does not reach this level"):
        line.interval(1 - 1e-9)
    far = live["scan"].interval(1 - 1e-9)
    assert again(live["scan"]).interval(1 - 1e-9) == far


def test_limits_pieces_and_their_warnings_are_kept(again):
    m = fm.fit(fm.PoissonBinnedNLL([104], {"s": exact([10]), "b": exact([100], 1.0)}))
    scan = fm.profile(m, "s")
    assert again(scan).interval(0.8).ends == ("limit", "crossing")
    twice = fm.profile(
        fm.fit(fm.PoissonBinnedNLL([100], exact([25], lambda c=1.0: c * c))), "c"
    )
    for cl in (0.95, 0.8):
        with warns("several pieces|too coarse"):
            np.testing.assert_allclose(
                again(twice).interval(cl).pieces, twice.interval(cl).pieces, atol=2e-3
            )


def test_a_loaded_fit_has_no_model(live, again, pyplot):
    m = again(live["fit"])
    np.testing.assert_allclose(m.errors, live["fit"].errors, rtol=1e-12)
    fm.plot_pulls(m), fm.plot_correlations(m), m._repr_html_()
    for call in (fm.fit, lambda m: fm.profile(m, "s"), Minuit.migrad):
        with pytest.raises(RuntimeError, match="holds no model"):
            call(m)


def test_toys_join(live, again):
    other = fm.toys(live["fit"], live["toys"].truth, n=5, seed=2)
    assert str(sum(map(again, [live["toys"], other]))) == str(live["toys"] + other)


def test_damaged_and_newer_files(tmp_path, rng):
    good, path = (FORMAT_1 / "limit.json").read_bytes(), tmp_path / "a.json"
    flips = (
        good[:i] + bytes([good[i] ^ 1]) + good[i + 1 :]
        for i in rng.integers(200, len(good) - 1, 100)
    )
    for bad in (
        b"",
        good[:-9],
        b"[]",
        b"[" * 10**5,
        b"\xff",
        json.dumps(counting_workspace()).encode(),
        *flips,
    ):
        path.write_bytes(bad)
        try:
            loaded = fm.load(path)
        except ValueError as error:
            assert "is damaged" in str(error)  # noqa: PT017
        else:  # the last of 17 digits may not matter
            assert (
                loaded.curve.observed.tolist()
                == fm.load(FORMAT_1 / "limit.json").curve.observed.tolist()
            )
    path.write_text(json.dumps(json.loads(good), indent=2))
    assert fm.load(path).parameter == "s"
    path.write_text(json.dumps(json.loads(good) | {"version": 2}))
    with pytest.raises(ValueError, match=r"version 2, which is newer.*Upgrade"):
        fm.load(path)


def test_a_failed_save_changes_nothing(live, tmp_path, monkeypatch):
    (path := tmp_path / "a.json").write_text("old")
    with pytest.raises(TypeError, match="Cannot save a function"):
        fm.save([live["limit"], show], path)

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space left"):
        fm.save(live["limit"], path)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


def everything_about_a_blind_search(secret, folder, pyplot, capsys):
    workspace = counting_workspace()
    signal, background = workspace["channels"][0]["samples"]
    background["modifiers"] = [{"name": "norm", "type": "normfactor", "data": None}]
    workspace["channels"].append(
        {"name": "CR", "samples": [background | {"data": [900]}]}
    )
    workspace["observations"] = [
        {"name": "c", "data": [secret]},
        {"name": "CR", "data": [950]},
    ]
    (folder / "w.json").write_text(json.dumps(workspace))
    for command in ("fit", "limit", "significance", "impacts", "compare"):
        for options in ([], ["--json"]):
            main([command, str(folder / "w.json"), "--blind", "c", *options])
    data, blind = (
        np.array([[110.0, 95, 99], [104, secret, secret]]),
        np.array([[0, 0, 0], [0, 1, 1]], bool),
    )
    model = {
        "mu": np.array([[1, 2, 1], [3, 20, 0]]),
        "b": fm.Template(np.full((2, 3), 1000), 0.1),
    }
    cost = fm.EffectiveBinnedNLL(data, model, blind=blind, name="SR")
    cost.n = data
    m = fm.fit(cost)
    found = [
        m,
        fm.yields(m),
        fm.postfit(m),
        fm.profile(m, "mu"),
        fm.upper_limit(m, "mu"),
        fm.debias(m),
    ]
    found += [
        fm.impacts(m, "mu"),
        fm.goodness_of_fit(m, toys=20, seed=1),
        fm.toys(m, {}, n=5, seed=1),
    ]
    texts = [
        str(show(found)),
        found[1].to_latex(),
        repr(cost),
        str(cost.diagnose(m.values)),
        str([cost.n, cost.pulls(m.values)]),
    ]
    found[1].plot_summary()
    fm.save(found[1:], folder / "a.json")
    fm.save(m, folder / "fit.json")
    texts += [
        (folder / "a.json").read_text(),
        json.dumps(
            json.loads((folder / "fit.json").read_text())["result"]["fit"]["spectra"]
        ),
    ]
    for number in pyplot.get_fignums():
        canvas = pyplot.figure(number).canvas
        canvas.draw()
        texts.append(str(hash(bytes(canvas.buffer_rgba()))))
    pyplot.close("all")
    return [*texts, *capsys.readouterr(), str(signal)]


def test_blind_data_show_nowhere_and_change_nothing(tmp_path, pyplot, capsys, recwarn):
    runs = []
    for secret in (7_654_321, 3):
        texts = everything_about_a_blind_search(secret, tmp_path, pyplot, capsys)
        runs.append(texts + [str(each.message) for each in recwarn])
        recwarn.clear()
    assert runs[0] == runs[1]
    assert "blind" in runs[0][0]
    assert not any(
        form in text for text in runs[0] for form in ("7654321", "7,654,321", "7.65432")
    )


def test_what_would_mislead_after_loading(live, again):
    with warns("differ in their resampling"):
        again(live["toys"]) + fm.toys(
            live["fit"], live["toys"].truth, n=5, seed=2, resample_mc=False
        )
    cost = fm.PoissonBinnedNLL([3], {"s": exact([1]), "b": exact([1], 1.0)})
    m = fm.fit(cost)
    with warns("too coarse"):
        again(fm.profile(m, "s", [4, 6, 8, 10])).interval(0.5)
    cost.n = [9]
    with pytest.raises(ValueError, match="stale"):
        again(m)
    hidden = fm.PoissonBinnedNLL([3], {"mu": exact([1]), "s": exact([1])}, blind=True)
    assert "measures mu. The blind yields take it as 1" in str(
        again(fm.yields(fm.fit(cost + hidden)))
    )


def sort_keys(source, target):
    document = json.loads(source.read_bytes())
    target.write_bytes(json.dumps(document, sort_keys=True, indent=1).encode())


def test_a_file_with_its_keys_sorted_keeps_every_order(live, tmp_path):
    path = tmp_path / "a.json"
    fm.save(live, path)
    saved = path.read_bytes()
    sort_keys(path, path)
    loaded = fm.load(path)
    assert list(loaded) == list(live) != sorted(live)
    assert (
        loaded["debiased"].covariance.to_dict() == live["debiased"].covariance.to_dict()
    )
    fm.save(loaded["yields"], path)
    assert (
        json.loads(path.read_bytes())["result"]
        == json.loads(saved)["result"]["dict"]["yields"]
    )
    sort_keys(FORMAT_1 / "limit.json", path)
    assert str(fm.load(path)) == str(fm.load(FORMAT_1 / "limit.json"))


def test_a_key_that_is_no_text_is_named(again):
    with pytest.raises(
        TypeError, match=r"the key 125, since keys must be text\. Write '125'"
    ):
        again({125: 1.0})


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
def test_a_private_file_stays_private(tmp_path):
    path = tmp_path / "a.json"
    path.touch(0o600)
    fm.save(1.0, path)
    assert path.stat().st_mode & 0o777 == 0o600
