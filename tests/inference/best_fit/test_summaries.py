import math

import numpy as np
import pytest
from iminuit.cost import NormalConstraint
from support import (
    exact,
    fit_at_any_limit,
    moments,
    peak_on_slope,
    warns,
    with_scarce_mc,
)

import finitemc as fm


def test_postfit_of_one_channel_in_a_sum():
    data, mc = peak_on_slope()
    mc["b"] = fm.Template(
        mc["b"],
        1.0,
        systematics={"tilt": fm.Morph(mc["b"] + mc["s"] * 0.1, mc["b"] * 0.95)},
    )
    first, second = (
        fm.EffectiveBinnedNLL([80], {"s": [70]}),
        fm.EffectiveBinnedNLL(data, mc),
    )
    m = fm.fit(fm.constrained(first + second))
    result = fm.postfit(m, second)
    np.testing.assert_allclose(result.total.values(), second.prediction(m.values)[0])
    assert result.yields["s"] == pytest.approx(m.values["s"] * mc["s"].sum().value)
    assert str(result) == str(fm.postfit(m, 1)) != str(fm.postfit(m, 0))
    with pytest.raises(ValueError, match="has 2 channels"):
        fm.postfit(m)
    with pytest.raises(ValueError, match="stale"):
        fm.postfit(m.fixto("s", 0.0), 0)


def test_impacts_of_a_counting_experiment_are_its_error_budget():
    systematics = {"small": fm.LogNormal(1.001), "large": fm.LogNormal(1.004)}
    background = fm.Template(moments([1e6], 4e6), 1.0, systematics=systematics)
    m = fm.fit(
        fm.constrained(fm.ConwayChi2([1.01e6], {"s": exact([1000.0]), "b": background}))
    )
    result = fm.impacts(m, "s")
    assert list(result.nuisances) == ["large", "small"]
    for name, size in (("large", 4), ("small", 1)):
        assert result.nuisances[name][2:] == pytest.approx(
            (0, 1, -size, size), abs=0.02
        )
    assert (result.mc_statistics, result.error) == pytest.approx(
        (2, math.sqrt(1 + 1 + 16 + 4)), rel=0.01
    )
    assert [line.split()[0] for line in str(result).splitlines()[2:]] == [
        "large",
        "MC",
        "small",
    ]


@with_scarce_mc
def test_pulls_and_free_nuisances():
    data, mc = peak_on_slope()
    mc["s"] = fm.Template(mc["s"], 0.8, systematics={"xs": fm.LogNormal(1.2)})
    m = fm.fit(fm.constrained(fm.PoissonBinnedNLL(data, mc)))
    pulled = fm.impacts(m, "b").nuisances["xs"]
    assert (pulled.pull, pulled.constraint) == pytest.approx(
        (m.values["xs"], m.errors["xs"]), rel=0.01
    )
    assert (pulled.up - pulled.down) / 2 == pytest.approx(
        m.covariance["b", "xs"] / m.errors["xs"], rel=0.02
    )
    result = fm.impacts(m, "xs")
    assert (math.isnan(result.nuisances["b"].pull), result.mc_statistics) == (True, 0)


def test_the_order_of_a_sum_changes_nothing():
    cost = fm.ConwayChi2([203, 152, 106], {"s": [5, 20, 40], "b": [200, 150, 100]})
    gaussian = NormalConstraint("b", 1.0, 0.05)
    first, second = (
        fm.impacts(fm.fit(total), "s") for total in (cost + gaussian, gaussian + cost)
    )
    assert (first.error, first.mc_statistics) == pytest.approx(
        (second.error, second.mc_statistics), rel=1e-3
    )


def test_impacts_at_a_bound():
    m = fit_at_any_limit(
        fm.PoissonBinnedNLL([90, 100], {"s": exact([10, 0]), "b": exact([100, 100])})
    )
    with warns("at its limit"):
        fm.impacts(m, "s")
