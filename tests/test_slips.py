"""Any argument of any call, replaced by something else, works or gives one of our own errors."""

import traceback
import warnings

import hist
import numpy as np
import pytest
import uproot
from mutations import is_named
from support import counting_card, counting_workspace, warns, with_scarce_mc

import finitemc as fm

WRONG = [None, "text", 20.0, 0.9, -1, True, [], [1, "a"], {"a": "b"}, np.ones((2, 3)), np.float32(2), object()]  # fmt: skip
MODEL = {"s": [10, 50, 20], "b": [90, 60, 40]}
DATA = [100, 120, 55], [0, 1, 2, 3]


def calls(folder):
    """Each call with arguments that are right."""
    with uproot.recreate(folder / "a.root") as file:
        file["h"] = np.histogram([0.5], [0, 1])
        file.mktree("t", {"x": float}).extend({"x": np.ones(2)})
    (folder / "card.txt").write_text(counting_card())
    cost = fm.EffectiveBinnedNLL(DATA, MODEL)
    m = fm.fit(cost)
    scan, plane = fm.profile(m, "s"), fm.profile(m, ("s", "b"), 5)
    point, events = {"s": 1.0}, {"x": [0.5]}
    toys = {"toys": 0, "seed": 1, "resample_mc": True, "executor": None}
    inference = {"m": m, "method": "likelihood", **toys}
    options = {"empty": "warn", "flow": "drop", "weighted_data": None, "verbose": 0}
    files = {
        "files": folder / "a.root:t",
        "cut": "x > 0",
        "chunk_size": 9,
        "executor": None,
    }
    return [
        (fm.EffectiveBinnedNLL, {"data": DATA, "model": MODEL, "prior": (1, 0), **options}),
        (fm.BarlowBeestonNLL, {"data": DATA, "model": MODEL, "counts": "effective"}),
        (fm.ModifiedChi2, {"data": DATA, "model": MODEL, "syst_variance": 0}),
        (fm.Template, {"h": [1], "scale": "a", "normalize": False, "variance": None, "systematics": None}),
        (fm.Reweighted, {"events": events, "weight": lambda x: x, "observables": "x", "generated": None, "systematics": None, "counts": None}),
        (fm.Scaled, {"component": [1], "factor": lambda a=1.0: a, "variance": None}),
        (fm.Shift, {"observable": "x", "relative": 0.1, "absolute": 0}),
        (fm.spline, {"knots": [0, 1], "values": [[1, 2]], "p": 0.5, "kind": "cubic"}),
        (fm.external, {"function": abs}),
        (fm.asimov, {"cost": cost, "values": point}),
        (fm.yields, {"m": m, "prefit": False}),
        (fm.plot_correlations, {"m": m, "parameters": None, "most": 2}),
        (lambda result: fm.save(result, folder / "a.json"), {"result": scan}),
        (fm.load, {"path": folder / "a.json"}),
        (fm.from_datacard, {"path": folder / "card.txt", "cost": "native", "mass": None, "blind": False}),
        (fm.ConwayChi2, {"data": DATA, "model": MODEL, "name": "a", "mc_variance": "follow", "blind": False}),
        (fm.Analytic, {"scaled_cdf": lambda edges: edges}),
        (fm.Computed, {"function": lambda: [1]}),
        (fm.LogNormal, {"up": 1.1, "down": 0.9}),
        (fm.Morph, {"up": [1], "down": [2]}),
        (fm.constrained, {"cost": cost}),
        (fm.merge_bins, {"mc": DATA, "min_events": 10, "axis": 0}),
        (lambda cost, s: fm.fit(cost, s=s), {"cost": cost, "s": 1}),
        (fm.minima, {"cost": cost, "n": 2, "seed": 1, "executor": None}),
        (fm.debias, {"m": m}),
        (fm.postfit, {"m": m, "channel": 0}),
        (fm.impacts, {"m": m, "parameter": "s", "executor": None}),
        (fm.profile, {"parameters": "s", "grid": 3, "ncall": None, **inference}),
        (fm.profile, {"m": m, "parameters": ("s", "b"), "grid": 3}),
        (fm.pvalue, {"point": point, **inference}),
        (fm.significance, {"parameter": "s", **inference}),
        (fm.upper_limit, {"parameter": "s", "cl": 0.95, "grid": None, **inference}),
        (fm.goodness_of_fit, {"m": m, **toys}),
        (fm.toys, {"experiment": cost, "truth": point, "n": 2, "interest": "s", "resample_data": True}),
        (fm.sample, {"m": m, "prior": None, "walkers": 4, "burn": 0, "steps": 2}),
        (fm.LogPosterior(cost), {"values": [1, 1]}),
        (fm.likelihoods.effective, {"k": 1, "sumw": 1, "sumw2": 1, "prior": (1, 0)}),
        (fm.read_hist, {"spec": folder / "a.root", "key": "h"}),
        (fm.read_hists, {"spec": folder / "a.root", "keys": ["h"]}),
        (fm.read_events, {"columns": "x", **files}),
        (fm.fill_hist, {"observables": {"x": [0, 2]}, "weight": "x", **files}),
        (lambda axis: fm.fill_hist(files["files"], {"x": axis}), {"axis": [0, 2]}),
        (fm.from_pyhf, {"workspace": counting_workspace(), "cost": fm.ConwayChi2, "measurement": "m"}),
        (fm.HistFactoryChi2, {"data": DATA, "model": MODEL, "staterror": "poisson"}),
        (fm.to_pyhf, {"cost": cost, "poi": "s"}),
        (lambda cost, poi: fm.to_datacard(cost, folder / "b.txt", poi), {"cost": cost, "poi": "s"}),
        (fm.paper.Experiment, {"mc_events": 100, "bins": 5, "background": 1e3}),
        (lambda a, b: cost(a, b), {"a": 1.0, "b": 1.0}),
        (lambda other: cost + other, {"other": cost}),
        (lambda mask: setattr(fm.ConwayChi2(DATA, MODEL), "mask", mask), {"mask": None}),
        *((each, {"args": m}) for each in (cost.prediction, cost.diagnose, cost.components)),
        *((each, {"cl": 0.9}) for each in (scan.interval, scan.threshold, plane.contour)),
        (scan.plot, {"levels": 0.9, "ax": None}),
        (fm.impacts(m, "s").plot, {"most": 2, "ax": None}),
    ]  # fmt: skip


def test_every_slip(tmp_path, pyplot):
    raw = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fm.FiniteMCWarning)
        for call, right in calls(tmp_path):
            call(**right)
            for name in right:
                for wrong in WRONG:
                    try:
                        call(**right | {name: wrong})
                    except Exception as error:
                        frame = traceback.extract_tb(error.__traceback__)[-1]
                        if not is_named(error):
                            raw.append(
                                f"{call}({name}={wrong!r}): {error!r} in {frame.name}"
                            )
                pyplot.close("all")
    assert not raw, "\n".join(raw)


def test_what_is_meant_is_accepted():
    a, b = (
        fm.ConwayChi2(
            DATA, {"s": fm.Template(MODEL["s"], systematics=[("n", fm.LogNormal(1.1))])}
        )
        for _ in "ab"
    )
    assert fm.constrained([a, b])(2, 1) == fm.constrained(a + b)(2, 1)
    cost = fm.EffectiveBinnedNLL(DATA, MODEL)
    m = fm.fit(cost)
    assert (
        cost(m.values)
        == cost(dict(reversed(m.values.to_dict().items())))
        == pytest.approx(m.fval)
    )
    assert len(fm.toys(cost, m, n=1e1, seed=1)) == 10
    with pytest.raises(TypeError, match="systematics must be a dict"):
        fm.Template([1], systematics=[fm.LogNormal(1.1)])


@pytest.mark.parametrize(
    "scale", ["N*R", "N * R", "1-f", "a + b", "N/2", "c**2", "1.0"]
)
def test_a_formula_as_a_scale(scale):
    with warns("name of one parameter, and not a formula"):
        fm.Template([1, 2], scale)


@pytest.mark.parametrize(
    "scale", ["W+jets", "Z/gamma", "tt-bar", "mu_1", "Z+ jets", "n (e)", "2j"]
)
def test_a_name_as_a_scale(scale):
    assert list(fm.PoissonBinnedNLL([1], fm.Template([1], scale)).start) == [scale]


def test_a_histogram_with_an_axis_of_variations():
    x = hist.axis.Regular(2, 0, 1, name="x")
    h = hist.Hist(x, hist.axis.StrCategory(["up", "nominal"], name="variation"))
    h[...] = [[2, 1], [4, 3]]
    data = hist.Hist(x, data=[1, 3])
    with pytest.raises(ValueError, match="A projection would add") as error:
        fm.PoissonBinnedNLL(data, {"mc": h})
    assert "h[{'variation': 'nominal'}]" in str(error.value)


@with_scarce_mc
def test_a_limit_on_an_empty_signal():
    with warns("has no effect"):
        cost = fm.PoissonBinnedNLL([3, 4], {"s": [0, 0], "b": [3, 4]})
    for call in (fm.upper_limit, fm.significance, fm.profile):
        with pytest.raises(
            ValueError, match="'s' has no effect, because its samples are empty"
        ):
            call(fm.fit(cost), "s")


def test_an_error_that_is_only_rounding_prints_as_none():
    """A one-sided systematic has no derivative at its nominal value."""
    spec = counting_workspace()
    spec["channels"][0]["samples"][1]["data"] = [180]
    spec["observations"][0]["data"] = [200]
    for size in np.linspace(1.02, 1.5, 25):
        one_sided = {"name": "n", "type": "normsys", "data": {"hi": size, "lo": size}}
        spec["channels"][0]["samples"][1]["modifiers"] = [one_sided]
        cost = fm.from_pyhf(spec, "native")
        for result in (fm.yields(cost), fm.yields(fm.fit(cost))):
            assert str(result).splitlines()[2].split() == ["b", "180"]
