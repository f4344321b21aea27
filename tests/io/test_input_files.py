"""Gzipped cards, workspaces and patches."""

import gzip
import json
import tarfile
import tracemalloc

import pytest
from real_models import assert_same_likelihood
from support import counting_card, counting_workspace

import finitemc as fm
from finitemc.cli import main
from finitemc.io.input_files import contents_of

PATCH = [{"op": "replace", "path": "/channels/0/samples/0/data/0", "value": 5}]


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    texts = {
        "card.txt": counting_card(),
        "model.json": json.dumps(counting_workspace()),
        "patch.json": json.dumps(PATCH),
    }
    for name, text in texts.items():
        (tmp_path / name).write_text(text)
        (tmp_path / f"{name}.gz").write_bytes(gzip.compress(text.encode()))


@pytest.mark.usefixtures("files")
def test_from_python():
    card = fm.from_datacard("card.txt", "native")
    assert_same_likelihood(card, fm.from_datacard("card.txt.gz", "native"))
    assert_same_likelihood(
        fm.from_pyhf(counting_workspace(), "native", PATCH),
        fm.from_pyhf("model.json.gz", "native", "patch.json.gz"),
    )
    fm.to_datacard(card, "out.txt.gz")
    with gzip.open("out.txt.gz", "rt") as written:
        assert "rateParam" in written.read()
    with pytest.raises(FileNotFoundError, match=r"'model\.json\.gz'"):
        fm.from_pyhf("modle.json.gz")


@pytest.mark.usefixtures("files")
@pytest.mark.filterwarnings("ignore::finitemc.FiniteMCWarning")
@pytest.mark.parametrize(
    "words", ["card.txt{0}", "model.json{0} --patch patch.json{0}"]
)
def test_from_the_command_line(words, capsys):
    printed = []
    for ending in "", ".gz":
        arguments = ["limit", *words.format(ending).split(), "--likelihood", "native"]
        assert main(arguments) == 0
        printed.append(capsys.readouterr().out.replace(".gz", ""))
    assert "observed" in printed[0]
    assert printed[0] == printed[1]


def test_the_limit_holds_while_unpacking(tmp_path):
    path = tmp_path / "card.txt.gz"
    path.write_bytes(gzip.compress(b" " * 10**6) * 200)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="unpacks to over 2 MB"):
            contents_of(path, "datacard", ".txt", 2 * 10**6)
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()
    with pytest.raises(
        ValueError, match="unpacks to over 100 MB, the limit for a datacard"
    ):
        fm.from_datacard(path)


@pytest.mark.parametrize("kept", [2, 30, -4])
@pytest.mark.parametrize("filler", [b"", b"\xff" * 40])
def test_a_damaged_file(tmp_path, kept, filler):
    path = tmp_path / "card.txt.gz"
    path.write_bytes(gzip.compress(counting_card().encode())[:kept] + filler)
    with pytest.raises(ValueError, match=r"card\.txt\.gz' is a damaged gzip file"):
        fm.from_datacard(path)


@pytest.mark.usefixtures("files")
def test_an_archive_is_named_as_one():
    with tarfile.open("all.tar.gz", "w:gz") as archive:
        archive.add("model.json")
    with pytest.raises(ValueError, match="is a tar archive"):
        fm.from_pyhf("all.tar.gz")
