import json
import re

import hist
import pytest
import uproot
from support import COSTS, counting_workspace, peak_on_slope, run_python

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
        r"ttbar +0\.892.*diboson +1 +fixed.*MC share",
        capsys.readouterr().out,
        re.DOTALL,
    )


@pytest.mark.parametrize(("name", "kind"), list(zip(LIKELIHOODS, COSTS, strict=True)))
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
    assert "fm.debias" in err
