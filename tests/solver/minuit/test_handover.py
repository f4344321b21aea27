"""The Minuit object that a fit returns behaves like one that Migrad made."""

import copy
import pickle

import numpy as np
import pytest
from iminuit import Minuit
from support import (
    assert_fit,
    exact,
    peak_on_slope,
    warns,
    with_scarce_mc,
)

import finitemc as fm
from finitemc.solver.minuit import handover, private, public


@pytest.fixture(params=[private, public], ids=["private", "public"], autouse=True)
def route(request, monkeypatch):
    monkeypatch.setattr(handover, "_route", lambda: request.param)
    return request.param


@pytest.fixture(params=[None, (0, None), (None, 4), (0, 4)])
def pair(request, route):
    """Return finitemc's fit and Minuit's own, with bounds of each kind."""
    data, mc = peak_on_slope()
    mc["b"] = fm.Template(mc["b"], systematics={"n": fm.LogNormal(1.05)})
    cost = fm.constrained(fm.EffectiveBinnedNLL(data, mc))
    theirs = Minuit(cost, **cost.start)
    theirs.limits["s"] = request.param
    ours = fm.fit(theirs)
    assert theirs.fmin is None
    theirs.tol = 1e-4
    return ours, theirs.migrad().hesse()


def assert_same(ours, theirs):
    assert type(ours) is (
        Minuit if handover._route() is private else public.ReportingMinuit
    )
    assert ours.accurate
    assert list(ours.limits) == list(theirs.limits)
    assert_fit(
        ours, {p.name: (p.value, p.error) for p in theirs.params if not p.is_fixed}
    )
    assert ours.fval == pytest.approx(theirs.fval, abs=1e-3)
    assert ours.fmin.reduced_chi2 == pytest.approx(theirs.fmin.reduced_chi2, abs=1e-3)
    # On the public route Hesse starts afresh, so the noise of its differences, which is up to
    # 10⁻⁴, is independent of that in ``theirs``.
    noise = 1e-4 if handover._route() is private else 2e-4
    np.testing.assert_allclose(
        ours.covariance, theirs.covariance, rtol=0.03, atol=noise
    )


@pytest.mark.parametrize(
    "then",
    [
        lambda m: m,
        Minuit.hesse,
        Minuit.migrad,
        lambda m: m.fixto("b", 1.1).migrad().hesse(),
        lambda m: fm.fit(m.fixto("n", 1)),
        lambda m: pickle.loads(pickle.dumps(m)).hesse(),
        copy.deepcopy,
    ],
)
def test_minuit_goes_on_from_a_fit(pair, then):
    ours, theirs = map(then, pair)
    # After a second Migrad, Minuit's own errors can be 20% off until Hesse mends them.
    assert_same(ours, theirs.hesse())


def test_minos_and_contours(pair):
    ours, theirs = (m.minos() for m in pair)
    for name in ours.parameters:
        found, expected = ours.merrors[name], theirs.merrors[name]
        assert (found.lower, found.upper) == pytest.approx(
            (expected.lower, expected.upper), rel=5e-3
        )
    lines = [m.mncontour("s", "b", size=40) for m in pair]
    np.testing.assert_allclose(*(np.ptp(line, axis=0) for line in lines), rtol=0.01)
    assert "Valid Minimum" in ours._repr_html_()


def test_minos_from_a_bound():
    with warns("ends at the limit"):
        m = fm.fit(
            fm.PoissonBinnedNLL([90, 50], {"s": exact([10, 0]), "b": exact([100, 50])})
        )
    upper = fm.profile(m, "s").interval()[1]
    assert m.minos().merrors["s"].upper == pytest.approx(upper, rel=0.01)
    assert m.migrad().values["s"] == pytest.approx(0, abs=1e-3)


@pytest.mark.filterwarnings("ignore:cost function has an errordef")
@with_scarce_mc
def test_a_minuit_object_keeps_its_settings():
    cost = fm.PoissonBinnedNLL([40, 60], {"mc": [20, 30]})
    given = Minuit(cost, [1.0], name=["renamed"])
    with pytest.warns(RuntimeWarning, match="errordef"):
        given.errordef = 2
    m = fm.fit(given, renamed=5)
    assert (m.errordef, given.values[0]) == (2, 1)
    assert_fit(m, {"renamed": (2, 0.4)})
    assert_fit(m.hesse(), {"renamed": (2, 0.4)})


def test_a_new_errordef_keeps_the_signs_of_correlations(pair):
    for m in pair:
        with pytest.warns(RuntimeWarning, match="errordef"):
            m.errordef = 4
    found, expected = (m.covariance.correlation() for m in pair)
    np.testing.assert_allclose(found, expected, atol=0.01)


@with_scarce_mc
def test_strategy_and_tol_are_kept():
    given = Minuit(fm.PoissonBinnedNLL([40, 60], {"mc": [20, 30]}), 1.0)
    given.strategy = 2
    given.tol = 1e-5
    m = fm.fit(fm.fit(given))
    assert (m.strategy.strategy, m.tol) == (2, 1e-5)
    m.strategy = 0
    assert given.strategy.strategy == 2


@with_scarce_mc
def test_reset_returns_to_the_start():
    cost = fm.PoissonBinnedNLL([40, 60], {"mc": [20, 30]})
    for m, start in (
        (fm.fit(cost), 1),
        (fm.fit(cost, mc=5).minos(), 5),
        (fm.fit(Minuit(cost, 3.0)), 3),
    ):
        m.reset()
        assert (m.values["mc"], m.limits["mc"]) == (start, (0, np.inf))
        assert (m.fmin, m.covariance, m.valid) == (None, None, False)
        assert_fit(m.migrad().hesse(), {"mc": (2, 0.2)})


def test_a_plain_function():
    def parabola(x):
        return ((x[0] - 2) / 0.5) ** 2

    m = fm.fit(Minuit(parabola, [0.0], name=["a"]))
    assert_fit(m, {"a": (2, 0.5)})
    assert fm.profile(m, "a").interval() == pytest.approx((1.5, 2.5), abs=1e-3)


@with_scarce_mc
def test_a_saved_fit(tmp_path):
    m = fm.fit(fm.PoissonBinnedNLL([40, 60], {"mc": [20, 30]})).minos()
    for _ in range(2):
        fm.save(m, tmp_path / "a.json")
        m = fm.load(tmp_path / "a.json")
    assert_fit(m, {"mc": (2, 0.2)})
    assert m.merrors["mc"].upper == pytest.approx(0.2067, abs=2e-3)


def test_a_failed_fit_is_not_valid():
    with warns("did not converge"):
        m = fm.fit(lambda x: np.nan)
    assert (m.valid, m.accurate) == (False, False)


def test_everything_fixed():
    m = fm.fit(Minuit(fm.PoissonBinnedNLL([0], {"s": [3]}), 2).fixto("s", 2))
    assert (m.valid, m.fval, m.nfit) == (True, pytest.approx(6), 0)
