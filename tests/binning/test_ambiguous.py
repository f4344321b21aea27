"""Input that can be read in two ways, and the tables of other libraries."""

import awkward as ak
import h5py
import hist
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from support import warns, weighted

import finitemc as fm

SAMPLES = {"sig": [1, 5, 2], "bkg": [9, 6, 4]}
EVENTS = {"x": [0.2, 0.7, 0.8], "w": [1.0, 2.0, 3.0]}


@pytest.fixture(
    params=["pandas", "polars", "arrow", "records", "awkward", "hdf5", "group"]
)
def table(request, tmp_path):
    def records(columns):
        return np.rec.fromarrays(list(columns.values()), names=list(columns))

    with h5py.File(tmp_path / "a.h5", "w") as file:
        yield {
            "pandas": pd.DataFrame,
            "polars": pl.DataFrame,
            "arrow": pa.table,
            "records": records,
            "awkward": ak.Array,
            "hdf5": lambda columns: file.create_dataset("t", data=records(columns)),
            "group": lambda columns: file.update(columns) or file,
        }[request.param]


def predicted(data, model, **options):
    cost = fm.EffectiveBinnedNLL(data, model, **options)
    return cost.prediction(cost.start)[0].tolist()


def test_a_table_as_the_model(table):
    cost = fm.EffectiveBinnedNLL([10, 12, 5], table(SAMPLES))
    assert cost({"sig": 2, "bkg": 1}) == fm.EffectiveBinnedNLL([10, 12, 5], SAMPLES)(
        2, 1
    )


def test_a_table_of_values_and_errors_is_not_guessed():
    with pytest.raises(ValueError, match=r"errors\*\*2"):
        predicted([1, 2], pd.DataFrame({"value": [4, 9], "error": [2, 3]}))
    with warns(r"columns \['centre', 'count'\] are taken as sumw and sumw2"):
        predicted([1, 2], {"a": pd.DataFrame({"centre": [4, 9], "count": [2, 3]})})


def test_a_table_of_moments_is_one_sample(table):
    frame = table({"sumw2": [4.0, 9.0], "sumw": [10.0, 20.0]})
    found = fm.EffectiveBinnedNLL([1, 2], frame).prediction([1])
    assert np.array(found).tolist() == [[10, 20], [2, 3]]


def test_a_table_as_events(table):
    assert predicted(
        ([1, 1], [0, 0.5, 1]), fm.Reweighted(table(EVENTS), lambda w: w, "x")
    ) == [1, 5]


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pa.table, ak.Array, dict])
def test_missing_lists_are_empty(make):
    events = make({"x": [None, [0.2, 0.7], [], [0.8]], "w": [7, 1, 7, 3]})
    assert predicted(
        ([1, 1], [0, 0.5, 1]), fm.Reweighted(events, lambda w: w, "x")
    ) == [1, 4]


def test_series_go_by_their_labels():
    data = pd.Series({"e": 1, "mu": 2})
    assert predicted(data, {"a": pd.Series({"mu": 20, "e": 10})}) == [10, 20]
    turned = 10.0 * data[::-1]
    for sample in (
        fm.Template(10 * data, variance=turned),
        fm.Computed(lambda: (10.0 * data, turned)),
    ):
        cost = fm.ConwayChi2(data, {"a": sample})
        assert cost.prediction(cost.start)[1] ** 2 == pytest.approx([10, 20])
    cost.mask = turned > 15
    assert np.isnan(cost.pulls([])).tolist() == [True, False]
    square = pd.DataFrame(np.arange(1, 10).reshape(3, 3), list("abc"), list("xyz"))
    for other in (square[list("zxy")], square.T):
        assert predicted(square, {"a": other}) == square.to_numpy().tolist()
    with warns("matched by position"):
        predicted(pd.Series([1, 2]), {"a": pd.Series([1, 2], [1, 2])})
    counted = pd.cut(pd.Series([0.1, 0.6, 0.7]), [0, 0.5, 1]).value_counts()
    with warns("not in rising order"):
        predicted(([1, 2], [0, 0.5, 1]), {"a": counted})
    frame = pd.DataFrame(EVENTS)
    with pytest.raises(ValueError, match="different orders"):
        fm.Reweighted({"x": frame.x, "w": frame.w[::-1]}, lambda w: w, "x")


def test_a_last_axis_of_two():
    values = np.arange(1.0, 25).reshape(4, 3, 2)
    for sample in (
        fm.Template(values, variance=values / 2),
        fm.Template(values, variance="poisson"),
        np.stack([values, values], -1),
    ):
        assert fm.EffectiveBinnedNLL(values, sample).ndata == 24
    with warns(
        r"last axis of their shape \(4, 3, 2\) is taken as values and variances"
    ):
        assert fm.EffectiveBinnedNLL(values, values).ndata == 12
    with warns("two arrays of two numbers"):
        fm.EffectiveBinnedNLL([5, 6], [np.array([1, 2]), np.array([3, 4])])
    with warns("taken as the indices"):
        fm.EffectiveBinnedNLL([10, 12, 5], SAMPLES).mask = [1, 0, 1]


def test_unnamed_data_beside_axes_in_two_orders():
    def case(upper):
        pt, eta = (
            hist.axis.Regular(2, 0, 2, name="pt"),
            hist.axis.Regular(2, 0, upper, name="eta"),
        )
        values = np.array([[1, 2], [3, 4]])
        model = {"a": weighted(values.T, 1, eta, pt), "b": weighted(values, 1, pt, eta)}
        return np.histogram2d([0.5], [0.5], [pt.edges, eta.edges]), model

    assert predicted(*case(3)) == [[2, 4], [6, 8]]
    with pytest.raises(ValueError, match="no names to choose by"):
        predicted(*case(2))


def test_a_lazy_histogram():
    class Lazy(hist.Hist):
        def __dask_graph__(self): ...

    with pytest.raises(TypeError, match=r"Call compute\(\)"):
        fm.EffectiveBinnedNLL(Lazy(hist.axis.Regular(3, 0, 1)), SAMPLES)


def test_growing_categories():
    def filled(*labels):
        return hist.Hist(hist.axis.StrCategory([], growth=True)).fill(list(labels))

    model = {"a": filled("mu", "mu"), "b": filled("tau", "e")}
    cost = fm.EffectiveBinnedNLL(filled("e", "mu", "mu"), model)
    assert cost(2, 3) == fm.EffectiveBinnedNLL(
        [1, 2, 0], {"a": [0, 2, 0], "b": [1, 0, 1]}
    )(2, 3)
    assert cost.components([2, 3])["b"]["tau"].value == 3


def test_a_stack_over_integers():
    h = weighted(
        [[1, 2], [3, 4]], 1, hist.axis.IntCategory([5, 0]), hist.axis.Regular(2, 0, 2)
    )
    assert fm.EffectiveBinnedNLL([1, 1], h.stack(0)).prediction({"5": 1, "0": 2})[
        0
    ].tolist() == [7, 10]


def test_sweights_with_a_negative_bin():
    data = np.array([[41.0, 60.0], [22.5, 45.0], [-1.2, 9.0]])
    cost = fm.EffectiveBinnedNLL(data, {"s": [400, 210, 8]}, weighted_data=True)
    for use in (cost, lambda _: fm.fit(cost)):
        with pytest.raises(ValueError, match=r"negative in bin 2.*cost\.mask"):
            use(0.1)
    cost.mask = [True, True, False]
    assert cost(0.1) == fm.EffectiveBinnedNLL(
        data[:2], {"s": [400, 210]}, weighted_data=True
    )(0.1)


def test_a_percentage_as_a_factor():
    with warns("For an uncertainty of 2.5%, write 1.025"):
        fm.LogNormal(0.025)
    fm.LogNormal(0.025, 40)
