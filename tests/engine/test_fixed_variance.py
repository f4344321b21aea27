"""mc_variance, against the same likelihood on templates with that variance written out."""

import numpy as np
import pytest
from support import SUMW2_COSTS, numerical_gradient, warns, with_scarce_mc

import finitemc as fm

SUMW = np.array([[20.0, 5, 1], [10, 30, 40]])
SUMW2 = np.array([[30.0, 10, 4], [5, 20, 15]])
DATA = [61, 33, 40]


def model(sumw=SUMW, sumw2=SUMW2):
    return {
        name: fm.Template(w, variance=v)
        for name, w, v in zip("ab", sumw, sumw2, strict=True)
    }


@pytest.mark.parametrize("rule", ["relative", "frozen"])
@pytest.mark.parametrize("kind", SUMW2_COSTS)
@with_scarce_mc
def test_values_slopes_and_errors(kind, rule):
    cost, x = kind(DATA, model(), mc_variance=rule), np.array([[2.5], [0.7]])
    sumw, sumw2 = x * SUMW, x**2 * SUMW2
    held = SUMW2.sum(0) * (
        (sumw.sum(0) / SUMW.sum(0)) ** 2 if rule == "relative" else 1
    )
    np.testing.assert_allclose(cost.prediction(x), [sumw.sum(0), np.sqrt(held)])
    np.testing.assert_allclose(sum(cost.components(x).values()).variances(), held)
    written = kind(DATA, model(sumw, sumw2 * held / sumw2.sum(0)))
    # Barlow–Beeston's constant is that of the MC at the start.
    offset = cost._total.constant - written._total.constant
    assert cost(*x.ravel()) == pytest.approx(written(1, 1) + offset, abs=1e-10)
    np.testing.assert_allclose(
        cost.grad(*x.ravel()), numerical_gradient(cost, x.ravel()), 1e-7
    )
    m = fm.fit(cost)
    hessian = numerical_gradient(cost.grad, m.values) / (2 * cost.errordef)
    np.testing.assert_allclose(m.errors, np.diag(np.linalg.inv(hessian)) ** 0.5, 1e-3)


@pytest.mark.parametrize("rule", ["relative", "frozen"])
def test_each_toy_holds_its_own_variance(rule):
    cost = fm.ConwayChi2(DATA, model(), mc_variance=rule)
    from finitemc.inference.coverage.ensemble import Ensemble

    batch = Ensemble(cost._total, np.array([2.0, 1.0])).draw(1, 0, 3).total
    x = np.array([1.5, 0.5])
    for toy in range(3):
        assert batch.packed.value(x, toy) == pytest.approx(
            batch.toy(toy).packed.value(x)
        )


@with_scarce_mc
def test_an_escape_gives_a_warning():
    def cost(**options):
        rare = fm.Template(
            [0.1, 0], 1.0, variance=[1, 0], systematics={"xs": fm.LogNormal(30)}
        )
        bulk = fm.Template([60, 50], 1.0, variance=[1, 1])
        return fm.constrained(
            fm.ConwayChi2([20, 50], {"rare": rare, "bulk": bulk}, name="SR", **options)
        )

    with warns("escapes the data of bin 0 .* of channel 'SR' by inflating"):
        assert fm.fit(cost()).values["xs"] > 0.5
    assert fm.fit(cost(mc_variance="frozen")).values["xs"] < 0


def test_channels_have_names():
    costs = [fm.ConwayChi2(DATA, model(), name=name) for name in ("SR", None, "SR")]
    assert sum(costs).channels == dict(zip(["SR", "1", "SR (2)"], costs, strict=True))
    with warns("bin 1 .33 events. of channel 'CR'"):
        fm.ConwayChi2(DATA, [1, 0, 1], name="CR")
