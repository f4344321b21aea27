"""Minima where the gradient jumps."""

import numpy as np
import pytest
from scipy import optimize
from support import exact, moments, warns, with_scarce_mc

import finitemc as fm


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


def test_a_minimum_against_the_penalty_for_a_yield_below_zero():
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


@with_scarce_mc
def test_a_kink_in_the_user_s_function():
    def weight(x, *, a=0.5, b=1.0):
        return b + abs(a - b / 3) * x

    sample = fm.Reweighted({"x": np.linspace(0, 1, 100, endpoint=False)}, weight, "x")
    cost = fm.PoissonBinnedNLL(([70, 40], [0, 0.5, 1]), sample)
    with warns("lies on a kink"):
        m = fm.fit(cost)
    assert list(m.values) == pytest.approx([1.1 / 3, 1.1], abs=1e-3)
