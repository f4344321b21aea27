"""Fits that start far from the minimum, and fits from many starts."""

from concurrent.futures import ThreadPoolExecutor
from typing import Annotated

import numpy as np
import pytest
from iminuit import Minuit
from iminuit.cost import LeastSquares
from scipy import optimize, stats
from support import assert_fit, moments, peak_on_slope, warns, with_scarce_mc

import finitemc as fm

SHAPE = np.array([0.4, 0.3, 0.2, 0.1])


def large_yields():
    model = {
        name: fm.Template(moments(1e6 * shape, 1e9 * shape), normalize=True)
        for name, shape in (("a", SHAPE), ("b", SHAPE[::-1]))
    }
    return fm.EffectiveBinnedNLL(1e6 * (0.8 * SHAPE + 0.2 * SHAPE[::-1]), model)


def test_large_yields_with_scarce_mc():
    m = fm.fit(large_yields())
    assert list(m.values) == pytest.approx([795465, 201597], abs=0.02 * m.errors["a"])
    assert (m.valid, m.fval) == (True, pytest.approx(41.4, abs=0.05))


def test_large_yields_beside_an_outside_cost():
    outside = LeastSquares([0, 1], [1, 3], 0.5, lambda x, c: c + 0 * x)
    m = fm.fit(large_yields() + outside)
    alone = fm.fit(large_yields())
    assert m.fmin.algorithm == "Migrad"
    expected = {name: (alone.values[name], alone.errors[name]) for name in "ab"}
    assert_fit(m, expected | {"c": (2, 0.5 / 2**0.5)})


@pytest.mark.parametrize("seed", range(15))
def test_ten_million_events(seed):
    rng = np.random.default_rng(seed)
    edges = np.linspace(-4, 4, 21)
    shapes = [np.diff(stats.norm(centre, 1.2).cdf(edges)) for centre in (-1, 1)]
    model = {
        name: fm.Template(rng.multinomial(10_000, shape / shape.sum()), normalize=True)
        for name, shape in zip("ab", shapes, strict=True)
    }
    cost = fm.EffectiveBinnedNLL(rng.poisson(7e6 * shapes[0] + 3e6 * shapes[1]), model)
    m = fm.fit(cost)
    found = optimize.minimize(lambda u: cost(*u * 1e6), [7, 3], method="Nelder-Mead")
    assert list(m.values) == pytest.approx(found.x * 1e6, abs=0.02 * m.errors["b"])


def test_a_signal_is_not_lost_in_the_local_minimum_at_zero():
    model = {
        "b": [2600, 960, 350, 130, 48, 18, 6, 2, 1, 0],
        "s": [0, 0, 0, 1, 30, 350, 1300, 1600, 700, 110],
    }
    cost = fm.EffectiveBinnedNLL([2600, 960, 350, 130, 50, 35, 71, 82, 36, 6], model)
    expected = Minuit(cost, b=1, s=0.05).migrad()
    assert_fit(fm.fit(cost), {"s": (expected.values["s"], expected.errors["s"])})


def oscillation():
    def weight(
        x, *, depth: Annotated[float, 0:1] = 0.5, rate: Annotated[float, 1:40] = 2.0
    ):
        return 1 - depth * np.sin(rate * x) ** 2

    x = np.linspace(0, 1, 4000, endpoint=False)
    edges = np.linspace(0, 1, 41)
    data = np.histogram(x, edges, weights=weight(x, depth=0.6, rate=23))[0]
    return fm.PoissonBinnedNLL((data, edges), fm.Reweighted({"x": x}, weight, "x"))


@with_scarce_mc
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


@with_scarce_mc
def test_minima_of_a_simple_fit_and_of_a_flat_one():
    cost = fm.PoissonBinnedNLL(*peak_on_slope())
    (m,) = fm.minima(cost, seed=0)
    assert list(m.values) == pytest.approx(list(fm.fit(cost).values))
    assert fm.minima(m.fixto("b", 1.2), 1)[0].values["b"] == 1.2
    flat = fm.PoissonBinnedNLL([40, 60], {"a": [2, 3], "b": [2, 3]})
    with warns("hardly tell"):
        assert len(fm.minima(flat, seed=0)) == 1
    with pytest.raises(ValueError, match="number of starts"):
        fm.minima(cost, 0)
