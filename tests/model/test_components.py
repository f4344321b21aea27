from typing import Annotated

import numpy as np
import pytest
from iminuit import Minuit
from support import moments, warns, weighted

import finitemc as fm

MC = moments([4.0, 6.0], [2.0, 5.0])
DATA = ([5, 7], [0, 1, 2])


def test_the_four_kinds_of_scale():
    def product(mu, eff: Annotated[float, 0:1] = 0.5):
        return mu * eff

    scales = {"free": None, "named": "mu", "fixed": 3, "computed": product}
    cost = fm.EffectiveBinnedNLL(
        DATA, {name: fm.Template(MC, s) for name, s in scales.items()}
    )
    assert cost.start == {"free": 1, "mu": 1, "eff": 0.5}
    assert list(Minuit(cost, **cost.start).limits) == [(0, np.inf), (0, np.inf), (0, 1)]
    found = cost.components({"free": 2, "mu": 5, "eff": 0.1})
    for h, scale in zip(found.values(), (2, 5, 3, 0.5), strict=True):
        np.testing.assert_allclose(
            [h.values(), h.variances()], MC.T * [[scale], [scale**2]]
        )


def test_a_normalised_scale_is_the_yield():
    cost = fm.PoissonBinnedNLL(DATA, {"n": fm.Template(MC, normalize=True)})
    assert cost.start == {"n": 10}
    assert fm.fit(cost).values["n"] == pytest.approx(12, abs=0.01)


def test_computed_takes_a_histogram_or_a_pair():
    expected = fm.EffectiveBinnedNLL(DATA, MC)(1.5)
    for function in (
        lambda s: weighted(*MC.T) * s,
        lambda s: (MC[:, 0] * s, MC[:, 1] * s**2),
    ):
        assert fm.EffectiveBinnedNLL(DATA, fm.Computed(function))(1.5) == pytest.approx(
            expected
        )


def test_numerical_derivatives_stay_within_limits():
    def cdf(x, n: Annotated[float, 0:] = 1.0):
        assert n >= 0
        return n * x

    cost = fm.PoissonBinnedNLL(DATA, {"s": fm.Analytic(cdf), "b": fm.Template(MC, 1.0)})
    assert cost.grad(0.0) == pytest.approx([2 - 5 / 4 - 7 / 6], rel=1e-8)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: fm.Template(MC, [0, 1, 2]), TypeError, "Edges belong with the values"),
        (lambda: fm.Template(MC, np.inf), ValueError, "must be finite"),
        (
            lambda: fm.Template(MC, variance="none"),
            ValueError,
            "'poisson', 'zero' or an array",
        ),
        (
            lambda: fm.Template(0 * MC, normalize=True),
            ValueError,
            "Cannot normalise sample 's'",
        ),
        (lambda: fm.Template(MC, lambda *x: 1), TypeError, "Name each argument"),
        (
            lambda: fm.Template(MC, lambda a=1.0: np.nan),
            ValueError,
            r"sample 's' is \[nan\] at a=1",
        ),
        (
            lambda: fm.Analytic(lambda x, n: n * x[1:]),
            ValueError,
            "each of the 3 edges",
        ),
        (
            lambda: fm.Computed(lambda n: (MC[0], -MC[1])),
            ValueError,
            "At n=1: The variance of sample 's'",
        ),
    ],
)
def test_refuses(build, error, message):
    with pytest.raises(error, match=message):
        fm.EffectiveBinnedNLL(DATA, {"s": build()})


def test_analytic_needs_edges():
    with pytest.raises(ValueError, match="needs bin edges"):
        fm.EffectiveBinnedNLL([5, 7], fm.Analytic(lambda x, n: n * x))


def test_the_wrong_number_of_values():
    with pytest.raises(ValueError, match=r"Got 2 values for the 1 parameters \['mc'\]"):
        fm.EffectiveBinnedNLL(DATA, {"mc": MC})(1.0, 2.0)


def test_fit_checks_its_start_values_and_result():
    cost = fm.PoissonBinnedNLL(DATA, {"signal": MC})
    with pytest.raises(ValueError, match="Nearest names: 'signal'"):
        fm.fit(cost, singal=2)
    with pytest.raises(ValueError, match="outside the limits"):
        fm.fit(cost, signal=-1)
    with warns("not accurate|did not converge|hardly tell 'a', 'b' apart"):
        fm.fit(
            fm.PoissonBinnedNLL(DATA, fm.Analytic(lambda x, a=2.0, b=3.0: (a + b) * x))
        )
