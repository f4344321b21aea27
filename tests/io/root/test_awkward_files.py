"""Healthy files that are hard to read, and results that must not depend on chunks."""

import hist
import numpy as np
import pytest
import uproot
from support import warns

import finitemc as fm


def test_an_entry_count_that_is_a_float(data_dir):
    spec = data_dir / "skhep-testdata/uproot-from-geant4.root:HitStrips"
    assert fm.fill_hist(spec, {"1": [0, 2]}, chunk_size=1e3).sum().value == 4808


@pytest.mark.parametrize(
    ("tree", "column"),
    [("Event", "Primary."), ("Beam", "Beam."), ("Model", "Model.staRot")],
)
def test_a_class_that_cannot_be_read(data_dir, tree, column):
    with pytest.raises(TypeError, match="its class cannot be read"):
        fm.read_events(data_dir / f"skhep-testdata/uproot-issue468.root:{tree}", column)


def test_the_weight_of_a_tree(data_dir):
    spec = data_dir / "made/tree_weight.root:w"
    with warns("weight 0.25 from TTree::SetWeight"):
        fm.fill_hist(spec, {"1": [0, 2]})
    assert fm.fill_hist(spec, {"1": [0, 2]}, weight="TreeWeight$").sum().value == 1


def test_any_legal_name(tmp_path):
    path = tmp_path / "a.root"
    with uproot.recreate(path) as file:
        for name in ("pt:eta", "pt|GeV", "in/a:b"):
            file[name] = np.histogram([0.5] * len(name), [0, 1])
    path.write_bytes(path.read_bytes().replace(b"pt|GeV", b"pt/GeV"))
    assert {k: h.sum() for k, h in fm.read_hists(path).items()} == {
        "pt:eta": 6,
        "pt/GeV": 6,
    }
    assert fm.read_hist(f"{path}:in/a:b").sum() == 6


def test_one_tree_under_two_names(write, tmp_path):
    spec = write({"x": [1]})
    (tmp_path / "link.root").hardlink_to(spec[:-2])
    for other in (f"{spec};1", tmp_path / "link.root:/t"):
        with pytest.raises(ValueError, match="named twice"):
            fm.read_events([spec, other], "x")


@pytest.mark.parametrize(
    "weight", [lambda w: 100 * w / w.sum(), lambda e: e.w / e.w.mean()]
)
def test_a_function_that_looks_at_other_entries(write, weight):
    specs = [write({"w": [i + 1.0] * 20}, name=f"{i}.root") for i in range(3)]
    fm.fill_hist(specs[0], {"w": [0, 9]}, weight=weight)
    with warns("depends on the other entries"):
        fm.fill_hist(specs, {"w": [0, 9]}, weight=weight)


def test_axes(write):
    x = [0.5, 7.5, -3.5, 2.5]
    specs = [
        write({"x": x[i : i + 2], "n": [i, 5 - i]}, name=f"{i}.root") for i in (0, 2)
    ]
    axes = {
        "x": hist.axis.Regular(2, 0, 2, growth=True),
        "n": hist.axis.Integer(0, 1, growth=True),
        "n + 2000000000": hist.axis.IntCategory([], growth=True),
        "2 * x": hist.axis.Regular(2, 0, 8),
    }
    n = np.array([0, 5, 2, 3])
    expected = hist.Hist(*axes.values(), storage=hist.storage.Weight())
    expected.fill(x, n, n + 2 * 10**9, 2 * np.array(x), weight=2)
    assert fm.fill_hist(specs, axes, weight=np.float32(2), chunk_size=1) == expected
    assert fm.fill_hist(specs, {"x": (4, 0, 8)}).values().tolist() == [1, 1, 0, 1]
    assert fm.fill_hist(specs, {"n > 1": hist.axis.Boolean()}).values().tolist() == [
        1,
        3,
    ]
    with warns("taken as three edges"):
        fm.fill_hist(specs, {"x": (20, 50, 150)})
    with pytest.raises(ValueError, match="cannot grow as far as"):
        fm.fill_hist(specs, {"x * 1e12": axes["x"]})


def test_lists_and_large_numbers(write):
    columns = {
        "pt": [[50.0], [40.0, 35.0]],
        "ok": [True, False],
        "u": np.array([2**60 + 1, 2**63 + 1], np.uint64),
        "big": [4 * 10**9, 2],
    }
    expected = {
        "Alt$(pt[1] < 30, 1)": [1, 0],
        "ok ? pt : 0": [[50], [0, 0]],
        "u % 2": [1, 1],
        "clip(u, 0, u) % 10**3 + (u & (2**8 - 1))": [978, 810],
        "big * big": [16 * 10**18, 4],
        "big * big * big / 1e28": pytest.approx([6.4, 8e-28]),
        "2^(1.5 * ok)^2": [pytest.approx(4.757, abs=1e-3), 1],
        "5.5 % 2 + sign(0)": [1.5, 1.5],
        "big / 0": [np.inf, np.inf],
    }
    for size in (1, 2):
        found = fm.read_events(write(columns), list(expected), chunk_size=size)
        assert {text: each.tolist() for text, each in found.items()} == expected


def test_matrices(tmp_path):
    with uproot.recreate(tmp_path / "a.root") as file:
        tree = file.mktree("t", {"mat": np.dtype(("f8", (2, 2)))})
        tree.extend({"mat": np.array([[[1.0, 2], [7, 4]]])})
    expected = {
        "Sum$(mat)": [14],
        "Length$(mat)": [4],
        "Max$(mat)": [7],
        "sum(mat)": [[3, 11]],
        "mat[1][0]": [7],
    }
    found = fm.read_events(tmp_path / "a.root:t", list(expected))
    assert {text: each.tolist() for text, each in found.items()} == expected
