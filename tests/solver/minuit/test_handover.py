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
)

import finitemc as fm


@pytest.fixture(params=[None, (0, None), (None, 4), (0, 4)])
def pair(request):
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
    assert type(ours) is Minuit
    assert ours.accurate
    assert list(ours.limits) == list(theirs.limits)
    assert_fit(
        ours, {p.name: (p.value, p.error) for p in theirs.params if not p.is_fixed}
    )
    assert ours.fval == pytest.approx(theirs.fval, abs=1e-3)
    np.testing.assert_allclose(ours.covariance, theirs.covariance, rtol=0.03, atol=1e-4)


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


def test_a_minuit_object_keeps_its_settings():
    cost = fm.PoissonBinnedNLL([40, 60], {"mc": [20, 30]})
    given = Minuit(cost, [1.0], name=["renamed"])
    with pytest.warns(RuntimeWarning, match="errordef"):
        given.errordef = 2
    m = fm.fit(given, renamed=5)
    assert (m.errordef, given.values[0]) == (2, 1)
    assert_fit(m, {"renamed": (2, 0.4)})
    assert_fit(m.hesse(), {"renamed": (2, 0.4)})


def test_everything_fixed():
    m = fm.fit(Minuit(fm.PoissonBinnedNLL([0], {"s": [3]}), 2).fixto("s", 2))
    assert (m.valid, m.fval, m.nfit) == (True, pytest.approx(6), 0)
