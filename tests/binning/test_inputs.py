"""Whatever holds the numbers, the cost is the same; and what is wrong is refused."""

import boost_histogram as bh
import hist
import numpy as np
import pytest
import uproot
from hist.axis import Integer, Regular, StrCategory, Variable
from support import moments, warns, weighted

import finitemc as fm
from finitemc import EffectiveBinnedNLL as Cost

K, SUMW, SUMW2 = np.array([[12, 30, 7], [5, 16, 4], [2.5, 9, 3]])
EDGES = np.arange(4.0)


def expected(k=K, sumw=SUMW, sumw2=SUMW2):
    return pytest.approx(
        -fm.likelihoods.effective(k, 2 * np.array(sumw), 4 * np.array(sumw2)).sum(),
        rel=1e-13,
    )


def frozen(array):
    array.flags.writeable = False
    return array


class Minimal:
    """Only what the UHI protocol promises."""

    kind = "COUNT"

    class Axis(list):
        traits = type("Traits", (), {"discrete": False, "circular": False})

    def __init__(self, values, variances):
        self.axes = [self.Axis([(0, 1), (1, 2), (2, 3)])]
        self.values, self.variances = lambda: values, lambda: variances


@pytest.mark.parametrize(
    "data",
    [
        K.tolist(),
        K.astype(">i2"),
        frozen(np.repeat(K, 2).astype("f4")[::2]),
        moments(K, K),
        (K, EDGES),
        (K, [EDGES]),
        hist.Hist(Integer(0, 3), data=K),
        hist.Hist(Variable(EDGES), storage=hist.storage.Int64(), data=K),
        bh.Histogram(weighted(K, K)),
        Minimal(K, K),
    ],
)
@pytest.mark.parametrize(
    "mc",
    [
        frozen(moments(SUMW, SUMW2).astype(">f4")),
        weighted(SUMW, SUMW2),
        weighted(SUMW, SUMW2).view(),
        uproot.to_writable(weighted(SUMW, SUMW2)),
        Minimal(SUMW, SUMW2),
        fm.Template((SUMW, EDGES), variance=SUMW2),
    ],
)
def test_every_container(data, mc):
    assert Cost(data, {"mc": mc})(2.0) == expected()


def test_the_callers_arrays_are_neither_changed_nor_watched():
    data, mc = K.copy(), weighted(SUMW, SUMW2)
    mc.view(flow=True)[0] = 1, 1
    before = mc.copy()
    cost = Cost(data, mc, flow="fold")
    value = cost(2.0)
    assert mc == before
    data[:] = 0
    mc.reset()
    assert cost(2.0) == value


def test_models_name_their_parameters():
    a, b = (weighted(SUMW, SUMW2, name=name) for name in "ab")
    assert list(Cost(K, hist.Stack(b, a)).start) == ["b", "a"]
    assert list(Cost(K, a).start) == ["a"]
    with pytest.raises(ValueError, match="share a name"):
        Cost(K, hist.Stack(a, a))
    with pytest.raises(ValueError, match="model is empty"):
        Cost(K, {})


def test_categories_align_by_label():
    data = hist.Hist(StrCategory(["e", "mu"]), data=K[:2])
    mc = weighted(SUMW[1::-1], SUMW2[1::-1], StrCategory(["mu", "e"]))
    assert Cost(data, mc)(2.0) == expected(K[:2], SUMW[:2], SUMW2[:2])
    with pytest.raises(ValueError, match="'tau', 'e' against the data's 'e', 'mu'"):
        Cost(data, weighted([1, 1], [1, 1], StrCategory(["tau", "e"])))


def test_named_axes_align_in_three_dimensions(rng):
    axes = [Regular(3, 0, 1, name=name) for name in "xyz"]
    k, sumw = rng.poisson(20, (2, 3, 3, 3))
    mc = weighted(sumw, 0.5 * sumw, *axes).project("z", "x", "y")
    cost = Cost(hist.Hist(*axes, data=k), mc)
    assert cost(2.0) == expected(k, sumw, 0.5 * sumw)
    np.testing.assert_array_equal(cost.prediction([1.0])[0], sumw)


def test_float32_edges_align_and_others_do_not():
    edges = np.array([0.1, 0.2, 0.3, 0.7])
    assert (
        Cost((K, edges), weighted(SUMW, SUMW2, Variable(edges.astype("f4"))))(2.0)
        == expected()
    )
    with pytest.raises(
        ValueError, match=r"sample 'mc' .* edge 2 at 0.301 against the data's 0.3"
    ):
        Cost(
            (K, edges), {"mc": weighted(SUMW, SUMW2, Variable([0.1, 0.2, 0.301, 0.7]))}
        )
    with pytest.raises(
        ValueError, match=r"shape \(4,\), but the data's bins have \(3,\)"
    ):
        Cost(K, [1, 2, 3, 4])


@pytest.mark.parametrize(
    ("flow", "k", "sumw"),
    [
        ("drop", [5, 6], [3, 4]),
        ("fold", [6, 8], [4, 7]),
        ("keep", [1, 5, 6, 2], [1, 3, 4, 3]),
    ],
)
def test_flow(flow, k, sumw):
    x = [-1, 0.5, 1.5, 9]
    data, mc = (
        hist.Hist(Regular(2, 0, 2)).fill(np.repeat(x, n))
        for n in ([1, 5, 6, 2], [1, 3, 4, 3])
    )
    events = fm.Reweighted({"x": np.repeat(x, [1, 3, 4, 3])}, lambda *, s=1.0: s, "x")
    for model in (mc, events):
        cost = Cost(data, {"mc": model}, flow=flow)
        assert cost(2.0) == expected(k, sumw, sumw)
        assert cost.components([1.0])["mc"].sum(flow=True).value == sum(sumw)


@pytest.mark.parametrize(
    ("data", "mc", "message"),
    [
        ([1, -2, 3], moments(SUMW, SUMW2), r"data are negative in bin 1 \(-2\)"),
        ([1, np.nan, 3], moments(SUMW, SUMW2), "data is not finite in bin 1"),
        (
            K,
            weighted([1, np.inf, 1], 1),
            r"sample 'mc' is not finite in bin 1 \[1, 2\)",
        ),
        (K, moments(SUMW, [1, 1, -1]), r"variance of sample 'mc' .* bin 2 \(-1\)"),
        (K, SUMW + 0.5, "unknown.*Weight storage.*variance='poisson'"),
        (
            K,
            hist.Hist(Regular(3, 0, 3)).fill([0, 1, 2], weight=2),
            "unknown.*variance='zero'",
        ),
        (K, 2 * hist.Hist(Regular(3, 0, 3)).fill([0, 1, 2]), "unknown"),
        (np.ma.masked_less(K, 10), SUMW, "masked array"),
    ],
)
def test_refuses_wrong_numbers(data, mc, message):
    with pytest.raises(ValueError, match=message):
        Cost(data, {"mc": mc})


@pytest.mark.parametrize(
    "mc", [hist.Hist(Regular(3, 0, 3), storage=hist.storage.Mean()), "mc.root", None]
)
def test_refuses_what_is_no_histogram(mc):
    with pytest.raises(TypeError, match="sample 'mc'"):
        Cost(K, {"mc": mc})


@pytest.mark.parametrize(
    ("variance", "sumw2"), [("poisson", SUMW + 0.5), ("zero", 0 * SUMW), (SUMW2, SUMW2)]
)
def test_stated_variances(variance, sumw2):
    assert Cost(K, fm.Template(SUMW + 0.5, variance=variance))(2.0) == expected(
        K, SUMW + 0.5, sumw2
    )


def test_data_need_not_be_whole():
    assert Cost(K + 0.3, moments(SUMW, SUMW2))(2.0) == expected(K + 0.3)


def test_weighted_data():
    data, mc = moments(K, 2 * K), moments(SUMW, SUMW2)
    with warns("variances differ from their values in bin 0"):
        assert Cost(data, mc)(2.0) == expected()
    assert Cost(data, mc, weighted_data=False)(2.0) == expected()
    assert Cost(data, mc, weighted_data=True)(2.0) == expected(
        K / 2, SUMW / 2, SUMW2 / 4
    )
    with pytest.raises(ValueError, match="needs the data's variances"):
        Cost(K, mc, weighted_data=True)


@pytest.mark.parametrize("option", ["empty", "flow", "weighted_data"])
def test_refuses_unknown_options(option):
    with pytest.raises(ValueError, match=f"{option} must be .* not 'yes'"):
        Cost(K, SUMW, **{option: "yes"})
