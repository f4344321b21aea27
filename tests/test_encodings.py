"""Results and commands print to streams without Greek, and no file depends on the locale."""

import io
import json
import locale
import os
import sys
from pathlib import Path

import pytest
from support import counting_workspace, peak_on_slope, run_python, with_scarce_mc

import finitemc as fm
from finitemc._encoding import printable
from finitemc.cli import main

SAVED = sorted((Path(__file__).parent / "io/format_1").glob("*.json"))


def stream(encoding):
    return io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)


def text_of(written):
    return written.buffer.getvalue().decode(written.encoding)


@pytest.fixture(params=["cp1252", "ascii"])
def encoding(request):
    return request.param


@pytest.mark.parametrize("is_default_of_files", [False, True])
@with_scarce_mc
def test_every_result_prints(encoding, is_default_of_files, monkeypatch):
    target = stream(encoding)
    if is_default_of_files:  # as on Windows, whose console itself takes anything
        monkeypatch.setattr(locale, "getpreferredencoding", lambda _=True: encoding)
    else:
        monkeypatch.setattr(sys, "stdout", target)
    data, mc = peak_on_slope(events=5.0)
    cost = fm.EffectiveBinnedNLL(data, {"μ": mc["s"], "b": mc["b"]})
    m = fm.fit(cost).minos()
    tables = [m, m.fmin, m.params, m.merrors, m.merrors["μ"], m.covariance]
    results = [cost.diagnose(m.values), fm.debias(m), fm.debias(m).covariance]
    for result in (*tables, *results, *map(fm.load, SAVED)):
        print(result, file=target)
    assert "expected +1sigma" in text_of(target)
    assert "| mu" in text_of(target)


def test_only_what_a_stream_lacks_is_spelled_out(monkeypatch):
    monkeypatch.setattr(locale, "getpreferredencoding", lambda _=True: "utf-8")
    text = "Δχ² = 1 ± ∞ 中"
    for name, expected in {
        "utf-8": text,
        "cp1252": r"Deltachi² = 1 ± inf \u4e2d",
        "ascii": r"Deltachi^2 = 1 +/- inf \u4e2d",
    }.items():
        monkeypatch.setattr(sys, "stdout", stream(name))
        assert printable(text) == expected


def test_every_command_prints(encoding, tmp_path, monkeypatch):
    path = tmp_path / "μ.json"
    path.write_text(json.dumps(counting_workspace()), encoding="utf-8")
    monkeypatch.setattr(sys, "stdout", stream(encoding))
    monkeypatch.setattr(sys, "stderr", stream(encoding))
    for command in ("fit", "limit", "significance", "impacts", "compare"):
        with pytest.raises(SystemExit, match="0"):
            main([command, "--help"])
        assert main([command, str(path)]) == 0
    assert "sigma" in text_of(sys.stdout)
    assert main(["fit", str(tmp_path / "ν.json")]) == 2
    assert "nu.json" in text_of(sys.stderr)


def test_files_are_utf8_in_any_locale(tmp_path):
    card = "# H → ττ\nimax 1\njmax 1\nkmax 0\nbin a\nobservation 7\n"
    card += "bin a a\nprocess s b\nprocess 0 1\nrate 3 2\n"
    (tmp_path / "card.txt").write_text(card, encoding="utf-8")
    workspace = json.dumps(counting_workspace()).replace('"c"', '"ττ"')
    (tmp_path / "workspace.json").write_text(workspace, encoding="utf-8")
    script = """if True:
        import warnings
        import finitemc as fm
        warnings.filterwarnings("error", category=EncodingWarning, module="finitemc")
        fm.to_datacard(fm.from_datacard("card.txt", cost="native"), "written.txt")
        cost = fm.from_pyhf("workspace.json", cost="native")
        fm.save(fm.yields(fm.fit(cost)), "saved.json")
        print(ascii(list(fm.load("saved.json"))))
    """
    plain = {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    options = "-X", "warn_default_encoding"
    output = run_python(*options, "-c", script, cwd=tmp_path, env=os.environ | plain)
    assert output.strip() == ascii(["ττ"])
