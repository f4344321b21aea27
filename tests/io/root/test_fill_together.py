"""Cross terms and variations from `fill_hist`, beside sums over the events in plain NumPy."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import awkward as ak
import hist
import numpy as np
import pytest
from support import warns

import finitemc as fm

EDGES = np.array([0.0, 0.3, 0.5, 1.0])
SIZE = 60


@pytest.fixture
def events(rng):
    jets = rng.poisson(2, SIZE)
    pt = rng.uniform(-0.1, 1.1, jets.sum())
    return {
        "x": rng.uniform(-0.1, 1.1, SIZE),
        "y": rng.uniform(0, 1, SIZE),
        "w": rng.normal(1, 1, SIZE),
        "kind": rng.integers(0, 4, SIZE),
        "pt": ak.unflatten(pt, jets),
        "sf": ak.unflatten(rng.normal(1, 0.1, len(pt)), jets),
    }


def by_event(values, weights, passes=True):
    """A row for each event, with what it adds to each bin."""
    rows = []
    for own in zip(*ak.broadcast_arrays(values, weights * passes), strict=True):
        x, w = (np.atleast_1d(ak.to_list(each)) for each in own)
        rows.append(np.histogram(x, EDGES, weights=w)[0])
    return np.array(rows, float)


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("chunk_size", [3, 1000])
def test_cross_terms(write, events, chunk_size):
    templates, covariance = fm.fill_hist(
        write(events),
        {"x": hist.axis.Variable(EDGES, name="x"), "y": [0, 0.4, 1]},
        weight=["w", lambda w, y: w * y, lambda w, x: w - x, 2],
        cut="kind > 0",
        chunk_size=chunk_size,
    )
    x, y, w = events["x"], events["y"], events["w"]
    weights = np.array([w, w * y, w - x, 0 * w + 2]) * (events["kind"] > 0)
    edges = [-np.inf, *EDGES, np.inf], [-np.inf, 0, 0.4, 1, np.inf]
    for i, a in enumerate(weights):
        assert templates[i].axes[0].name == "x"
        assert_close(
            templates[i].values(True), np.histogram2d(x, y, edges, weights=a)[0]
        )
        assert_close(templates[i].variances(True), covariance[i][i].values(True))
        for j, b in enumerate(weights):
            expected = np.histogram2d(x, y, edges, weights=a * b)[0]
            assert_close(covariance[i][j].values(True), expected)


def test_a_combination_of_objects_equals_reweighted(write, events):
    observables = {"pt": EDGES}
    filled = fm.fill_hist(
        write(events), observables, weight=["w", "w * sf * pt"], chunk_size=7
    )
    sample = fm.Combination(filled[0], lambda c=0.0: [1, c], filled[1])
    single = fm.Reweighted(
        events, lambda w, sf, pt, *, c=0.0: w + c * w * sf * pt, "pt"
    )
    ours, theirs = (
        fm.EffectiveBinnedNLL(([30, 20, 60], EDGES), each, flow="fold")
        for each in (sample, single)
    )
    assert ours(0.7) == pytest.approx(theirs(0.7), rel=1e-10)


@pytest.mark.parametrize("chunk_size", [3, 1000])
def test_variations_of_events(write, events, chunk_size):
    spec = write(events)
    variations = {
        "weight": {"weight": "w * (1 + y / 10)"},
        "scale": {"observables": ["1.2 * x"]},
        "cut": {"cut": "y > 0.5"},
        "no cut": {"cut": None},
        "all": {"weight": "y", "observables": lambda x: x - 0.1, "cut": "kind == 1"},
        "nothing passes": {"cut": "y > 2"},
        "same": {},
    }
    options = {"weight": "w", "cut": "y > 0.3", "chunk_size": chunk_size}
    histograms, noise = fm.fill_hist(
        spec, {"x": EDGES}, variations=variations, **options
    )
    assert list(histograms) == ["nominal", *variations]
    assert histograms["nominal"] == fm.fill_hist(spec, {"x": EDGES}, **options)
    x, y, w = events["x"], events["y"], events["w"]
    nominal = by_event(x, w, y > 0.3)
    expected = [
        by_event(x, w * (1 + y / 10), y > 0.3),
        by_event(1.2 * x, w, y > 0.3),
        by_event(x, w, y > 0.5),
        by_event(x, w),
        by_event(x - 0.1, y, events["kind"] == 1),
        0 * nominal,
        nominal,
    ]
    for name, rows in zip(variations, expected, strict=True):
        assert_close(histograms[name].values(), rows.sum(axis=0))
        assert_close(histograms[name].variances(), (rows**2).sum(axis=0))
        assert_close(noise[name], ((rows - nominal) ** 2).sum(axis=0))


@pytest.mark.parametrize("chunk_size", [13, 1000])
def test_the_noise_of_objects_is_summed_by_event(write, events, chunk_size):
    """So it does not matter in which order a variation lists them, nor how many it has."""
    variations = {
        "weight": {"weight": "w * sf"},
        "scale": {"observables": ["1.2 * pt"], "cut": "1.2 * pt > 0.2"},
        "reversed": {"observables": [lambda pt: pt[pt > 0.2][:, ::-1]], "cut": None},
    }
    histograms, noise = fm.fill_hist(
        write(events),
        {"pt": EDGES},
        weight="w",
        cut="pt > 0.2",
        variations=variations,
        chunk_size=chunk_size,
    )
    pt, w = events["pt"], events["w"]
    nominal = by_event(pt, w, pt > 0.2)
    expected = [
        by_event(pt, w * events["sf"], pt > 0.2),
        by_event(1.2 * pt, w, 1.2 * pt > 0.2),
        nominal,
    ]
    for name, rows in zip(variations, expected, strict=True):
        assert_close(histograms[name].values(), rows.sum(axis=0))
        assert_close(noise[name], ((rows - nominal) ** 2).sum(axis=0))


def test_growing_axes_over_files_and_processes(write, events, tmp_path):
    """A variation reaches further than the nominal, and each file has its own categories."""
    for kind in range(4):
        chosen = events["kind"] == kind
        write(
            {name: each[chosen] for name, each in events.items()}, name=f"{kind}.root"
        )
    axes = {
        "x": hist.axis.Regular(2, 0, 0.5, growth=True),
        "kind": hist.axis.IntCategory([], growth=True),
    }
    variations = {"far": {"observables": ["2 * x", "kind % 3"]}}
    files = tmp_path / "*.root:t"
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        options = {"chunk_size": 5, "executor": pool}
        histograms, noise = fm.fill_hist(
            files, axes, weight="w", variations=variations, **options
        )
        templates, covariance = fm.fill_hist(files, axes, weight=["w", "y"], **options)

    def rows(h, x, kind, w):
        found = np.zeros((SIZE, *h.values().shape))
        found[np.arange(SIZE), h.axes[0].index(x), h.axes[1].index(kind)] = w
        return found

    x, kind, w = events["x"], events["kind"], events["w"]
    assert histograms["far"].axes == histograms["nominal"].axes
    nominal = rows(histograms["far"], x, kind, w)
    far = rows(histograms["far"], 2 * x, kind % 3, w)
    assert_close(histograms["far"].values(), far.sum(axis=0))
    assert_close(noise["far"], ((far - nominal) ** 2).sum(axis=0))
    products = rows(templates[0], x, kind, w * events["y"])
    assert_close(covariance[1][0].values(), products.sum(axis=0))


def test_text_and_booleans_as_axes(write):
    spec = write({"name": ["a", "b", "a", "c"], "x": [0, 1, 1, 1], "w": [1, 2, 3, 4]})
    axes = {"name": hist.axis.StrCategory(["a", "b"]), "x": hist.axis.Boolean()}
    covariance = fm.fill_hist(spec, axes, weight=["w", 2])[1]
    assert covariance[0][1].values(True).tolist() == [[2, 6], [0, 4], [0, 8]]
    variations = {"true": {"observables": ["name", 1]}}
    noise = fm.fill_hist(spec, axes, weight="w", variations=variations)[1]
    assert noise["true"].tolist() == [[1, 1], [0, 0]]


def test_two_lambdas_as_observables(write):
    observables = {(lambda x: x): [0, 1, 2], (lambda x: 2 - x): [0, 1, 2]}
    h = fm.fill_hist(write({"x": [0.5]}), observables)
    assert h.values().tolist() == [[0, 1], [0, 0]]


def test_an_event_that_a_variation_loses_to_nan(write):
    spec = write({"x": [0.1, 0.2], "up": [0.1, np.nan]})
    variations = {name: {"observables": ["up"]} for name in ("up", "again")}
    with warns("1 entries have a NaN observable in the variation 'up'") as caught:
        noise = fm.fill_hist(spec, {"x": [0, 1]}, variations=variations)[1]
    assert len(caught) == 1
    assert noise["up"].tolist() == [1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weight": []}, "list of weights is empty"),
        ({"weight": ["x", "log(x - 1)"]}, r"weight 'log\(x - 1\)' is nan"),
        ({"weight": ["x", 1], "variations": {}}, "one nominal weight"),
        ({"variations": ["x"]}, "variations must be a dict"),
        ({"variations": {"up": "x"}}, "'up' must be a dict with 'weight'"),
        ({"variations": {"up": {"weights": "x"}}}, "Nearest names: 'weight'"),
        ({"variations": {"nominal": {}}}, "Rename it"),
        ({"variations": {"up": {"observables": ["x", "x"]}}}, "list of 1 observables"),
        ({"variations": {"up": {"observables": {"x": [0, 2]}}}}, "list of 1"),
    ],
)
def test_bad_arguments(write, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fm.fill_hist(write({"x": [0.5]}), {"x": [0, 1]}, **options)
