"""The Minuit object that a fit returns, kinks, many starts, and limits of size."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor
from typing import Annotated

import numpy as np
import pytest
from iminuit import Minuit
from iminuit.cost import NormalConstraint
from scipy import optimize
from support import assert_fit, exact, moments, peak_on_slope, warns

import finitemc as fm


@pytest.fixture(params=[None, (0, None), (None, 4), (0, 4)])
def pair(request):
    """Our fit and Minuit's own, with limits of each kind."""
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
    assert (type(ours), ours.accurate, list(ours.limits)) == (
        Minuit,
        True,
        list(theirs.limits),
    )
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


def test_minos_from_a_limit():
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


def test_plain_functions_and_subclasses_go_through_minuit():
    class Shifted(fm.PoissonBinnedNLL):
        def __call__(self, mc):
            return super().__call__(mc - 1)

        has_grad = False

    assert_fit(fm.fit(Shifted([40, 60], {"mc": [20, 30]}), mc=2.5), {"mc": (3, 0.2)})
    assert_fit(fm.fit(lambda a: ((a - 3) / 2) ** 2), {"a": (3, 2)})


def test_everything_fixed():
    m = fm.fit(Minuit(fm.PoissonBinnedNLL([0], {"s": [3]}), 2).fixto("s", 2))
    assert (m.valid, m.fval, m.nfit) == (True, pytest.approx(6), 0)


def test_parameters_that_only_a_product_determines():
    with warns("hardly tell 'a', 'b' apart"):
        m = fm.fit(
            fm.PoissonBinnedNLL(
                [40, 60], {"s": exact([20, 30], lambda a=1.0, b=1.0: a * b)}
            )
        )
    assert (m.valid, m.accurate) == (True, False)
    assert np.prod(m.values) == pytest.approx(2, rel=1e-4)


def test_a_narrow_bent_valley():
    sample = exact([4e8, 6e8], systematics={"lumi": fm.LogNormal(1.1)})
    m = fm.fit(fm.constrained(fm.PoissonBinnedNLL([8e8, 12e8], {"s": sample})), lumi=3)
    assert_fit(m, {"s": (2, 2 * np.log(1.1)), "lumi": (0, 1)})


def test_a_minimum_where_an_empty_bin_reaches_zero():
    model = {"s": exact([1, 3, 1], lambda s=0.0: s), "b": exact([1, 9, 20])}
    cost = fm.PoissonBinnedNLL([0, 6, 21], model)
    with warns("lies on a kink"):
        m = fm.fit(cost)
    expected = optimize.minimize_scalar(lambda b: cost(-b, b), (0.5, 2))
    assert (m.valid, m.accurate) == (True, False)
    assert (m.fval, m.values["b"]) == pytest.approx(
        (expected.fun, expected.x), abs=1e-3
    )
    assert fm.profile(m, "b", 5).valid.all()


def test_a_minimum_against_the_wall():
    # The first bin's MC variance makes up for its data, so its prediction falls to zero.
    model = {
        "s": exact([1, 3, 1], lambda s=0.0: s),
        "b": moments([1, 90, 200], [40, 1, 1]),
    }
    cost = fm.ConwayChi2([1, 50, 210], model)
    with warns("lies on a kink"):
        m = fm.fit(cost)
    expected = optimize.minimize_scalar(lambda b: cost(1e-12 - b, b), (0.5, 2))
    assert (m.valid, m.fval) == (True, pytest.approx(expected.fun, abs=1e-4))


def test_a_kink_in_the_user_s_function():
    def weight(x, *, a=0.5, b=1.0):
        return b + abs(a - b / 3) * x

    sample = fm.Reweighted({"x": np.linspace(0, 1, 100, endpoint=False)}, weight, "x")
    cost = fm.PoissonBinnedNLL(([70, 40], [0, 0.5, 1]), sample)
    with warns("lies on a kink"):
        m = fm.fit(cost)
    assert list(m.values) == pytest.approx([1.1 / 3, 1.1], abs=1e-3)


def test_a_fit_that_cannot_converge_says_so():
    def undefined(s=1.0):
        return np.sqrt(1.5 - s) * 0 + s

    with warns("did not converge"):
        assert not fm.fit(
            fm.PoissonBinnedNLL([400], {"s": exact([100], undefined)})
        ).valid


@pytest.mark.parametrize("error", [KeyboardInterrupt, LookupError])
def test_errors_in_the_user_s_code_reach_the_user(error):
    def scale(s=1.0):
        if s > 1.5:
            raise error
        return s

    cost = fm.PoissonBinnedNLL([400], {"s": exact([100], scale)})
    for call in (fm.fit, lambda cost: cost(2.0), lambda cost: cost.grad(2.0)):
        with pytest.raises(error):
            call(cost)
    assert np.isfinite(cost(1.0))


def test_angles_that_only_numpy_can_reduce():
    sample = fm.Reweighted(
        {"x": [0.5]}, lambda x, *, a=3e12, s=1.0: s * (2 + np.sin(a * x)), "x"
    )
    m = fm.fit(
        Minuit(fm.PoissonBinnedNLL(([9], [0, 1]), sample), 3e12, 1).fixto("a", 3e12)
    )
    assert m.values["s"] == pytest.approx(9 / (2 + np.sin(1.5e12)))


def test_too_many_parameters_are_refused():
    names = [f"n{i}" for i in range(5001)]
    cost = NormalConstraint(names, np.zeros(5001), np.ones(5001))
    with pytest.raises(ValueError, match="5,001 parameters, and a fit takes 5,000"):
        fm.fit(cost + 1)


def oscillation():
    def weight(
        x, *, depth: Annotated[float, 0:1] = 0.5, rate: Annotated[float, 1:40] = 2.0
    ):
        return 1 - depth * np.sin(rate * x) ** 2

    x, edges = np.linspace(0, 1, 4000, endpoint=False), np.linspace(0, 1, 41)
    data = np.histogram(x, edges, weights=weight(x, depth=0.6, rate=23))[0]
    return fm.PoissonBinnedNLL((data, edges), fm.Reweighted({"x": x}, weight, "x"))


def test_minima():
    cost = oscillation()
    found = fm.minima(cost, 64, seed=0)
    assert list(found[0].values) == pytest.approx([0.6, 23], rel=1e-6)
    assert fm.fit(cost).fval > found[0].fval + 10
    assert (np.diff([m.fval for m in found]) > 0).all()
    assert np.diff(sorted(m.values["rate"] for m in found)).min() > 0.5
    for m in found[:4]:
        assert Minuit(cost, *m.values).migrad().fval == pytest.approx(m.fval, abs=1e-3)
    with ThreadPoolExecutor(2) as pool:
        assert [m.fval for m in fm.minima(cost, 64, 0, pool)] == [m.fval for m in found]


def test_minima_of_a_simple_fit_and_of_a_flat_one():
    cost = fm.PoissonBinnedNLL(*peak_on_slope())
    (m,) = fm.minima(cost, seed=0)
    assert list(m.values) == pytest.approx(list(fm.fit(cost).values))
    assert fm.minima(m.fixto("b", 1.2), 1)[0].values["b"] == 1.2
    with warns("hardly tell"):
        assert (
            len(
                fm.minima(
                    fm.PoissonBinnedNLL([40, 60], {"a": [2, 3], "b": [2, 3]}), seed=0
                )
            )
            == 1
        )
    with pytest.raises(ValueError, match="number of starts"):
        fm.minima(cost, 0)
