import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import awkward as ak
import hist
import numpy as np
import pytest
import uproot
from support import assert_fit, warns

import finitemc as fm
from finitemc.io.root.ntuple import Chunk

JETS = {
    "pt": [[10.0, 40.0], [], [50.0]],
    "w": [2.0, 1.0, 3.0],
    "mu": [[1.0], [2.0], []],
}


def contents(h):
    return [h.values().tolist(), h.variances().tolist()]


def test_cabinetry(data_dir):
    def fill(spec, **options):
        axis = hist.axis.Variable([200, 300, 400, 500, 600])
        return fm.fill_hist(
            data_dir / f"cabinetry/{spec}",
            {"jet_pt": axis},
            cut="lep_charge > 0",
            **options,
        )

    data = fill("data.root:pseudodata")
    assert data.values().tolist() == [112, 112, 124, 66]
    mc = {
        name: fill(f"prediction.root:{name}", weight="weight")
        for name in ("signal", "background")
    }
    m = fm.fit(fm.EffectiveBinnedNLL(data, mc))
    assert_fit(
        m, {"signal": (1.0029, 0.3669), "background": (0.9448, 0.0694)}, 15.58953
    )


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [
        ("nanoAOD_*.root", [[18, 38, 29, 9], [26, 58, 45, 11]]),
        ("*_rntuple_*.root", [[1, 4, 1, 4]] * 2),
    ],
)
@pytest.mark.parametrize(
    "weight",
    ["genWeight / TMath::Abs(genWeight)", lambda genWeight: np.sign(genWeight)],
)
def test_nanoaod(data_dir, pattern, expected, weight):
    spec = data_dir / f"skhep-testdata/{pattern}:Events"
    for cut in ("nJet >= 2", "Length$(Jet_pt) > 1"):
        h = fm.fill_hist(
            spec,
            {"MET_pt": [0, 20, 40, 80, 400]},
            weight=weight,
            cut=cut,
            chunk_size=64,
        )
        assert contents(h) == expected


def test_jagged_branches_from_root_itself(data_dir):
    spec = f"{data_dir}/skhep-testdata/uproot-HZZ.root:events"
    with uproot.open(spec) as tree:
        x, y = (ak.values_astype(tree[f"Muon_P{axis}"].array(), float) for axis in "xy")
    found = fm.read_events(
        spec, {"pt": "hypot(Muon_Px, Muon_Py)"}, cut="Muon_Px > 0", chunk_size=1000
    )
    assert found["pt"].tolist() == np.hypot(x, y)[x > 0].tolist()


@pytest.mark.parametrize(
    "cut", ["x > 1.5", lambda x: x > 1.5, lambda e: e.x > 1.5, lambda e: e["x"] > 1.5]
)
def test_cuts(write, cut):
    found = fm.read_events(write({"x": [1, 2, 3]}), ["x"], cut=cut)
    assert isinstance(found["x"], np.ndarray)
    assert found["x"].tolist() == [2, 3]


def test_event_weights_broadcast_to_objects(write):
    spec = write({"x": [[0.2, 0.3], []], "w": [2, 1]})
    assert contents(fm.fill_hist(spec, {"x": [0, 1]}, weight="w")) == [[4], [8]]


def test_fields_of_records(tmp_path):
    with uproot.recreate(tmp_path / "a.root") as file:
        file.mkrntuple("t", {"met": ak.Array([{"pt": 1.0}, {"pt": 3.0}])})
    spec = tmp_path / "a.root:t"
    assert fm.read_events(spec, "met.pt", cut="met.pt > 2")["met.pt"].tolist() == [3]
    with pytest.raises(TypeError, match=r"holds records.*'met\.pt'"):
        fm.read_events(spec, "met")


def test_cuts_on_objects(write):
    spec = write(JETS)
    found = fm.read_events(spec, ["pt", "w"], cut="pt > 20")
    assert (found["pt"].tolist(), found["w"].tolist()) == ([[40], [], [50]], [2, 1, 3])
    assert contents(
        fm.fill_hist(spec, {"pt": [0, 45, 99]}, weight="w", cut="pt > 20")
    ) == [[2, 3], [4, 9]]
    for column in ("w", "mu"):
        with pytest.raises(ValueError, match=r"selects objects.*any\(\.\.\.\)"):
            fm.read_events(spec, column, cut="pt > 20")
    with pytest.raises(ValueError, match="Reduce it"):
        fm.fill_hist(spec, {"w": [0, 9]}, weight="pt")
    with pytest.raises(ValueError, match="a factor belongs in the weight"):
        fm.fill_hist(spec, {"w": [0, 9]}, cut="w * (w > 1)")


def test_cuts_that_would_keep_everything(write):
    spec = write({**JETS, "flag": [0, 1, 0]})
    with pytest.raises(ValueError, match="other than true and false"):
        fm.read_events(spec, "w", cut="~flag")
    with pytest.raises(ValueError, match="axis=1"):
        fm.read_events(spec, "w", cut=lambda pt: ak.any(pt > 45))
    assert fm.read_events(spec, "w", cut="!flag")["w"].tolist() == [2, 3]


def test_categories_and_functions_as_observables(write):
    spec = write({"flavour": ["e", "mu", "mu"], "n": [1, 2, 2], "x": [0.5, 0.5, 1.5]})
    axes = {
        "flavour": hist.axis.StrCategory([], growth=True),
        "1.0 * n": hist.axis.Integer(1, 3),
        lambda x: 2 * x: [0, 2, 4],
    }
    h = fm.fill_hist(spec, axes, cut="flavour == 'mu'")
    assert h["mu", :, :].values().tolist() == [[0, 0], [1, 1]]
    assert h.sum(flow=True).value == 2


def test_files_chunks_and_executors_change_nothing(write, rng, tmp_path):
    x = rng.random((3, 4, 25))
    specs = [
        write(*({"x": part} for part in parts), name=f"{i}.root")
        for i, parts in enumerate(x)
    ]
    specs.append(write({"x": np.empty(0)}, name="empty.root"))
    options = {"weight": lambda x: x**2, "cut": "x > 0.2", "chunk_size": 30}
    serial = fm.fill_hist(specs, {"x": [0, 0.5, 1]}, **options)
    np.testing.assert_allclose(
        serial.values(), np.histogram(x, [0, 0.5, 1], weights=x**2 * (x > 0.2))[0]
    )
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert (
            fm.fill_hist(
                tmp_path / "*.root:t", {"x": [0, 0.5, 1]}, executor=pool, **options
            )
            == serial
        )
        assert (
            fm.read_events(specs, "x", chunk_size=7, executor=pool)["x"].tolist()
            == x.ravel().tolist()
        )


def test_reads_only_what_it_needs_a_chunk_at_a_time(write, monkeypatch):
    reads, read = [], Chunk._read
    monkeypatch.setattr(
        Chunk,
        "_read",
        lambda self, name: (reads.append((name, self._size)), read(self, name))[1],
    )
    part = {"pt": [10.0, 40.0, 50.0], "unused": [1, 2, 3]}
    fm.fill_hist(
        write(part, part), {"pt": [0, 99]}, cut="pt > 1 && pt < 60", chunk_size=3
    )
    assert reads == [("pt", 3), ("pt", 3)]


def test_nan(write):
    spec = write({"x": [0.5, np.nan, 0.7, np.nan]})
    with warns("2 entries have a NaN observable, first entry 1 of"):
        assert fm.fill_hist(spec, {"x": [0, 1]}).sum(flow=True).value == 2
    with pytest.raises(ValueError, match=r"weight 'x' is nan at entry 1 of .*a\.root"):
        fm.fill_hist(spec, {"1": [0, 2]}, weight="x")


@pytest.mark.parametrize(
    "read",
    [lambda s: fm.read_events(s, "pt"), lambda s: fm.fill_hist(s, {"pt": [0, 1]})],
)
def test_no_file_is_skipped(write, read, tmp_path):
    good, other = write(JETS), write({"pT": np.empty(0)}, name="b.root")
    with pytest.raises(KeyError, match=r"b\.root:t' has no column 'pt'.*'pT'"):
        read([good, other])
    with pytest.raises(FileNotFoundError, match=r"No file matches .*mc_\*"):
        read([good, tmp_path / "mc_*.root:t"])
    with pytest.raises(ValueError, match="count twice"):
        read([good, tmp_path / "a*.root:t"])
    with pytest.raises(KeyError, match="no key 'tt'"):
        read(good + "t")
    Path(other[:-2]).write_bytes(Path(good[:-2]).read_bytes()[:-200])
    with pytest.raises(OSError, match=r"b\.root.*damaged"):
        read([good, other])


def test_damage_inside_a_column(write, rng):
    path = Path(write({"x": rng.poisson(3, 100_000)})[:-2])
    content = bytearray(path.read_bytes())
    content[len(content) // 2 : len(content) // 2 + 500] = bytes(500)
    path.write_bytes(content)
    with pytest.raises(OSError, match=r"column 'x' of .*a\.root.*damaged"):
        fm.read_events(f"{path}:t", "x")


def test_functions_with_mistakes(write):
    spec = write(JETS)
    for cut in (
        lambda ww: ww > 1,
        lambda ww: ww == 1,
        lambda ww, pt: ww > 1,
        lambda e: e.ww > 1,
        lambda ww: np.abs(ww) > 1,
    ):
        with pytest.raises(KeyError, match="no column 'ww'"):
            fm.read_events(spec, "w", cut=cut)
    with pytest.raises(ValueError, match="for each of the 3 entries"):
        fm.read_events(spec, {"some": lambda w: w[w > 1]})
