import json
import re

import hist
import pytest
import uproot
from support import (
    COSTS,
    counting_card,
    counting_workspace,
    peak_on_slope,
    run_python,
    with_scarce_mc,
)

import finitemc as fm
from finitemc.cli import LIKELIHOODS, main


@pytest.fixture
def command(tmp_path):
    data, mc = peak_on_slope()
    with uproot.recreate(tmp_path / "a.root") as file:
        file.update({"data": hist.Hist(mc["s"].axes[0], data=data), **mc})
    return ["fit", str(tmp_path / "a.root"), "--data", "data", "--samples", "s", "b"]


def as_json(arguments, capsys):
    assert main([*arguments, "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_htautau(htautau, capsys):
    samples = ["ttbar", "diboson", "Ztautau", "jetFakes"]
    arguments = [
        "fit",
        htautau[0],
        "--data",
        "data_obs",
        "--samples",
        *samples,
        "--fix",
        "diboson",
    ]
    result = as_json(arguments, capsys)
    assert result["fval"] == pytest.approx(64.94319, abs=1e-5)
    ttbar = result["parameters"]["ttbar"]
    assert [ttbar["value"], ttbar["error"], *ttbar["interval"]] == pytest.approx(
        [0.8924, 0.1072, 0.7865, 1.0011], abs=2e-3
    )
    assert main(arguments) == 0
    assert re.search(
        r"ttbar +0\.89 +0\.11.*diboson +1 +fixed.*MC share",
        capsys.readouterr().out,
        re.DOTALL,
    )


@pytest.mark.parametrize(("name", "kind"), list(zip(LIKELIHOODS, COSTS, strict=True)))
@with_scarce_mc
def test_every_likelihood(command, name, kind, capsys):
    assert as_json([*command, "--likelihood", name], capsys)["fval"] == pytest.approx(
        fm.fit(kind(*peak_on_slope())).fval
    )


def test_fix_and_plot(command, tmp_path, capsys):
    result = as_json(
        [*command, "--fix", "b=0.9", "--plot", str(tmp_path / "fit.png")], capsys
    )
    assert result["parameters"]["b"]["value"] == 0.9
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")


def test_a_workspace(tmp_path, capsys):
    (tmp_path / "w.json").write_text(json.dumps(counting_workspace()))
    assert as_json(["fit", str(tmp_path / "w.json")], capsys)["parameters"]["mu"][
        "value"
    ] == pytest.approx(2, abs=1e-3)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (["--data", "dat"], "Nearest names: 'data'"),
        (["--samples", "s"], "stands twice"),
        (["--fix", "c"], "no parameter 'c'"),
        (["--fix", "s=-1"], "needs a number from 0"),
        (["--cl", "95"], "between 0 and 1"),
        (["--plot", "nowhere/a.png"], "no folder"),
    ],
)
def test_bad_input_gives_one_message(command, extra, message, capsys):
    assert main([*command, *extra]) == 2
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert message in err


PUBLISHED = {
    "atlas/displaced.json": 0.381,
    "atlas/stau.json": 0.992,
    "atlas/three_leptons.json": 1.035,
    "atlas/compressed.json": 0.876,
    "atlas/sbottom/RegionC/BkgOnly.json --patch atlas/sbottom/RegionC/patch.sbottom_1600_850_60.json": 6.057,
    "atlas/sbottom/RegionA/BkgOnly.json --patch atlas/sbottom/RegionA/patch.sbottom_1300_205_60.json": 2.010,
    "atlas/sbottom/RegionA/BkgOnly.json --patch atlas/sbottom/RegionA/patch.sbottom_1400_950_60.json": 0.794,
    "combine/cards/realistic-counting-experiment.txt": 1.6281,
}


@pytest.mark.parametrize(("given", "expected"), PUBLISHED.items())
def test_published_limits(data_dir, monkeypatch, capsys, given, expected):
    monkeypatch.chdir(data_dir)
    found = as_json(["limit", *given.split(), "--likelihood", "native"], capsys)
    assert found["observed"] == pytest.approx(expected, rel=0.01)
    assert None not in found["expected"]


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (
            "template-analysis_shapeInterp.txt --mass 200 --range -5 5",
            (0.619, 0.601, 0.608),
        ),
        (
            "template-analysis_shapeNInterp.txt --mass 200 --range -5 5",
            (0.603, 0.606, 0.607),
        ),
        ("myanalysis.dc.txt", (0.935, 0.629, 0.646)),
    ],
)
def test_published_fits(data_dir, monkeypatch, capsys, given, expected):
    monkeypatch.chdir(data_dir / "combine/cards")
    assert main(["fit", *given.split(), "--likelihood", "native"]) == 0
    first = re.match(r"r = (\S+) −(\S+) \+(\S+)", capsys.readouterr().out)
    assert list(map(float, first.groups())) == pytest.approx(
        expected, abs=0.03 * expected[1]
    )


def test_a_search(tmp_path, capsys):
    (card := tmp_path / "card.txt").write_text(counting_card())
    given = [str(card), "--fix", "ext", "--fix", "wide", "--likelihood", "native"]
    fit = as_json(["fit", *given, "--scan", "lum*"], capsys)
    assert [name for name, each in fit["parameters"].items() if each["interval"]] == [
        "r",
        "lumi",
    ]
    assert [each["channel"] for each in fit["diagnostics"]] == ["sr", "cr"]
    found = {}
    for command in ("limit", "impacts", "compare"):
        own = given[: 5 if command == "compare" else 7]
        found[command] = as_json(
            [command, *own, "--plot", str(tmp_path / f"{command}.svg")], capsys
        )
        assert (tmp_path / f"{command}.svg").stat().st_size
        assert main([command, *own]) == 0
        assert " r" in f" {capsys.readouterr().out}"
    rows = found["compare"]["results"]
    assert list(rows) == [
        "poisson",
        "native",
        "effective",
        "barlow-beeston",
        "debiased",
    ]
    # Without MC errors, all five are one.
    assert [each["observed"] for each in rows.values()] == pytest.approx(
        [found["limit"]["observed"]] * 5, rel=1e-3
    )
    assert as_json(["significance", *given], capsys)["significance"] == pytest.approx(
        rows["native"]["significance"]
    )
    assert found["impacts"]["value"] == pytest.approx(fit["parameters"]["r"]["value"])
    assert list(found["impacts"]["groups"]) == ["all"]


def test_options_that_do_not_fit_the_file(command, capsys):
    for extra, message in [
        (["--mass", "1"], "A ROOT file takes no --mass"),
        (["--likelihood", "native", "--poi", "s"], "Only a workspace or a datacard"),
        ([], "Name the parameter of interest"),
    ]:
        assert main(["limit", *command[1:], *extra]) == 2
        assert message in capsys.readouterr().err


def test_demo(tmp_path, capsys):
    path = tmp_path / "demo.root"
    out = run_python("-m", "finitemc", "demo", "--output", path)
    truth, *ends = map(
        float, re.findall(r"[\d.]+", re.search("^signal.*", out, re.MULTILINE)[0])
    )
    assert truth == 1.2
    assert ends[3] - ends[2] > 2 * (ends[1] - ends[0]) > 0
    assert ends[4] < truth < ends[5]
    content = path.read_bytes()
    assert main(["demo", "--output", str(path)]) == 2
    assert "exists already" in capsys.readouterr().err
    assert path.read_bytes() == content


def test_both_intervals_where_the_mc_misleads(command, capsys):
    naive = [*command, "--likelihood", "poisson"]
    found = as_json(naive, capsys)["parameters"]["s"]
    plain, ours = found["interval"], found["debiased"]["interval"]
    assert ours[1] - ours[0] > 1.5 * (plain[1] - plain[0])
    assert main(naive) == 0
    out, err = capsys.readouterr()
    assert f"({ours[0]:.6g}, {ours[1]:.6g})" in out
    assert "--method debiased" in err


def test_a_files_bound_does_not_cap_a_best_fit(tmp_path, capsys):
    workspace = counting_workspace()
    workspace["observations"][0]["data"] = [400]
    (tmp_path / "w.json").write_text(json.dumps(workspace))
    found = as_json(["fit", str(tmp_path / "w.json"), "--likelihood", "native"], capsys)
    assert found["parameters"]["mu"]["value"] == pytest.approx(30, rel=1e-4)


def test_the_published_errors_with_all_groups_frozen(data_dir, capsys):
    card = str(data_dir / "combine/cards/myanalysis.dc.txt")
    frozen = ["--fix", "exp", "--fix", "bg", "--fix", "theo"]
    r = as_json(["fit", card, "--likelihood", "native", *frozen], capsys)["parameters"][
        "r"
    ]
    low, high = r["interval"]
    assert [r["value"] - low, high - r["value"]] == pytest.approx(
        [0.406, 0.412], abs=1e-3
    )


def test_convert_there_and_back(tmp_path, capsys):
    (tmp_path / "a.json").write_text(json.dumps(counting_workspace()))
    names = [str(tmp_path / name) for name in ("a.json", "b.txt", "c.json")]
    assert main(["convert", *names[:2]]) == main(["convert", *names[1:]]) == 0
    (warning,) = capsys.readouterr().err.splitlines()
    assert "range of the signal strength, from 0 to 10" in warning
    assert fm.fit(fm.from_pyhf(names[2], "native")).values["r"] == pytest.approx(2)


def test_convert_keeps_its_patch_and_guesses_no_format(tmp_path, capsys):
    workspace, patch = tmp_path / "w.json", tmp_path / "p.json"
    workspace.write_text(json.dumps(counting_workspace()))
    patch.write_text("[]")
    assert main(["convert", str(workspace), str(patch), "--patch", str(patch)]) == 2
    assert "would replace the input" in capsys.readouterr().err
    assert main(["convert", str(workspace), str(tmp_path / "out.json.gz")]) == 2
    assert "names no format" in capsys.readouterr().err
    assert patch.read_text() == "[]"
    assert len(list(tmp_path.iterdir())) == 2


def test_convert_changes_nothing_if_it_refuses(tmp_path, capsys):
    card, output = tmp_path / "card.txt", tmp_path / "out.json"
    card.write_text(counting_card())
    output.write_text("old")
    assert main(["convert", str(card), str(output)]) == 2
    assert "cannot hold the formula 'scale'" in capsys.readouterr().err
    assert main(["convert", str(card), str(card)]) == 2
    assert "would replace the input" in capsys.readouterr().err
    assert (card.read_text(), output.read_text()) == (counting_card(), "old")
