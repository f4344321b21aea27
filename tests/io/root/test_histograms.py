import hist
import numpy as np
import pytest
import uproot
from support import warns, weighted

import finitemc as fm


@pytest.fixture
def path(tmp_path):
    with uproot.recreate(tmp_path / "a.root") as file:
        file["dir/signal"] = weighted([1.5, 2], [0.5, 1])
        file["dir/counts"] = np.histogram([0.1, 0.2, 0.9], 2)
        file["note"] = "text"
    return tmp_path / "a.root"


@pytest.mark.parametrize("dimensions", [1, 2, 3])
def test_round_trip_with_flow(dimensions, tmp_path, rng):
    axes = [
        hist.axis.Regular(3, 0, 1, label="m"),
        hist.axis.Variable([0, 0.1, 1]),
        hist.axis.Regular(4, 0, 2),
    ]
    h = hist.Hist(*axes[:dimensions], storage=hist.storage.Weight())
    h.fill(*rng.normal(0.5, 1, (dimensions, 500)), weight=rng.random(500))
    with uproot.recreate(tmp_path / "a.root") as file:
        file["h"] = h
    found = fm.read_hist(tmp_path / "a.root:h")
    np.testing.assert_array_equal(found.view(flow=True), h.view(flow=True))
    assert found.axes[0].label == "m"
    assert [a.edges.tolist() for a in found.axes] == [a.edges.tolist() for a in h.axes]


def test_ways_to_name_a_histogram(path):
    assert list(fm.read_hists(f"{path}:dir")) == ["signal", "counts"]
    expected = fm.read_hist(f"{path}:dir/signal")
    assert (
        fm.read_hist(path, "dir/signal")
        == fm.read_hists(f"{path}:dir/", ["signal"])["signal"]
        == expected
    )
    odd = path.rename(path.with_name("run: [1] é*.root"))
    assert fm.read_hist(f"{odd}:dir/signal") == expected


@pytest.mark.parametrize(
    ("spec", "error", "message"),
    [
        ("b.root:h", FileNotFoundError, "no file .*b.root.* Nearest names: 'a.root'"),
        (
            "a.root:dir/singal",
            KeyError,
            "no key 'dir/singal'. Nearest names: 'dir/signal'",
        ),
        ("a.root:note", TypeError, "is a TObjString, not a TH1"),
        ("a.root:dir", TypeError, "is a TDirectory"),
        ("a.root", ValueError, "Name a TH1.*'dir/signal'"),
    ],
)
def test_errors_name_the_cause(path, spec, error, message):
    with pytest.raises(error, match=message):
        fm.read_hist(path.parent / spec)


@pytest.mark.parametrize("size", [0, 50, 400, -30])
def test_a_damaged_file(path, size):
    path.write_bytes(path.read_bytes()[:size])
    with pytest.raises(OSError, match=r"a\.root.*damaged"):
        fm.read_hist(path, "dir/signal")


def test_the_first_listed_cycle_is_read(tmp_path):
    path = tmp_path / "a.root"
    with uproot.recreate(path) as file:
        for values in [1, 2], [3, 4]:
            file["d/a"] = file["d/b"] = weighted(values, 1)
            file["d/same"] = weighted([5, 6], 1)
            file.mktree("t", {"x": "i8"}).extend({"x": np.array(values)})
    with warns("holds 'd/a', 'd/b' in cycles that differ.*'d/a;2'") as caught:
        found = fm.read_hists(f"{path}:d")
    assert len(caught) == 1
    assert [h.values().tolist() for h in found.values()] == [[1, 2], [1, 2], [5, 6]]
    with warns("'d/a' in cycles"):
        assert fm.read_hist(path, "d/a") == found["a"]
    with warns("'t' in cycles"):
        assert fm.read_events(f"{path}:t", ["x"])["x"].tolist() == [1, 2]
    assert fm.read_hist(path, "d/a;2").values().tolist() == [3, 4]
    assert fm.read_hist(path, "d/same") == found["same"]


def test_older_cycles_behind_the_highest_need_no_warning(tmp_path, monkeypatch):
    """ROOT lists the highest cycle first, and keeps the others as backups."""
    with uproot.recreate(tmp_path / "a.root") as file:
        file["h"] = weighted([1, 2], 1)
        file["h"] = weighted([3, 4], 1)
    real_open = uproot.open

    def open_in_roots_order(*arguments, **options):
        directory = real_open(*arguments, **options)
        directory._keys.reverse()
        return directory

    monkeypatch.setattr(uproot, "open", open_in_roots_order)
    assert fm.read_hist(tmp_path / "a.root:h").values().tolist() == [3, 4]


def test_files_from_root_itself(data_dir):
    folder = data_dir / "skhep-testdata"
    cutflow = fm.read_hist(folder / "uproot-issue33.root:cutflow")
    with uproot.open(folder / "uproot-issue33.root") as file:
        assert list(cutflow.axes[0]) == list(file["cutflow"].axis().labels())
        np.testing.assert_array_equal(cutflow.values(), file["cutflow"].values())
    assert fm.read_hist(folder / "uproot-issue-181.root:UncorrectedMigMatrix").ndim == 2
    for spec, kind in (
        ("-181.root:meanetruevseest", "TProfile"),
        ("38c.root:TEfficiencyName", "TEfficiency"),
    ):
        with pytest.raises(TypeError, match=f"is a {kind}"):
            fm.read_hist(folder / f"uproot-issue{spec}")
    with (
        uproot.open(folder / "uproot-issue-181.root") as file,
        pytest.raises(TypeError, match="profile"),
    ):
        fm.PoissonBinnedNLL([1], file["meanetruevseest"])
