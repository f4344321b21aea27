"""Intervals and upper limits find the other minima along a parameter."""

import warnings

import numpy as np
import pytest
from scipy import optimize, stats
from support import exact, warns

import finitemc as fm


def quadratic(data, size=1.0):
    model = {
        "sm": exact([100 * size] * 2, 1.0),
        "linear": exact([-30 * size, -28 * size], lambda c=0.0: c),
        "square": exact([10 * size] * 2, lambda c=0.0: c * c),
    }
    return fm.PoissonBinnedNLL(np.multiply(data, size), model)


def test_an_upper_limit_beyond_a_second_minimum():
    m = fm.fit(quadratic([112, 110]))
    assert m.values["c"] < 0
    with warns("lower minimum.*c=3.2397"), warns("several minima in 'c'"):
        limit = fm.upper_limit(m, "c")
    assert limit.observed == pytest.approx(3.57, abs=0.005)
    assert min(limit.expected) > 2.9


@pytest.mark.parametrize("size", [1, 1e6])
def test_an_interval_beyond_a_second_minimum(size):
    # At any size, the far minimum is the truth.
    cost = quadratic(100 + 3.2 * np.array([-30, -28]) + 10 * 3.2**2, size)
    with warnings.catch_warnings(record=True, action="always") as caught:
        interval = fm.profile(fm.fit(cost), "c").interval()
    assert "lower minimum" in str(caught[0].message)
    assert len(interval.pieces) == (2 if size == 1 else 1)
    assert interval[1] > 3.2
    assert cost(interval[1]) - cost(3.2) == pytest.approx(0.5, abs=1e-3)


def test_a_contour_that_lacks_an_island():
    extra = fm.PoissonBinnedNLL([100], {"b": exact([100])})
    m = fm.fit(quadratic([112, 110]) + extra)
    with warns("lacks another minimum.*c=3.2"):
        assert len(fm.profile(m, ("c", "b")).contour()) == 1


def test_a_one_sided_systematic_has_two_valleys():
    nominal = np.array([100, 80, 60.0])
    shape = {"k": fm.Morph([125, 80, 50], [95, 80, 35])}
    model = {"b": exact(nominal, 1.0, systematics=shape), "s": exact([2, 10, 20])}
    cost = fm.constrained(fm.PoissonBinnedNLL([110, 85, 70], model))
    m = fm.fit(cost)

    def rise(s):
        return min(cost(k, s) for k in np.linspace(-4, 4, 1601)) - m.fval

    end = optimize.brentq(lambda s: rise(s) - stats.chi2.ppf(0.95, 1), 1, 3)
    assert fm.profile(m, "s").interval(0.95)[1] == pytest.approx(end, rel=1e-3)
