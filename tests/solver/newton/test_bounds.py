"""Values and errors of parameters at or near their bounds."""

import numpy as np
import pytest
from support import exact, fit_at_any_limit, warns

import finitemc as fm


def weak_signal(data):
    model = {
        "s": exact([1, 4, 10, 4, 1], normalize=True),
        "b": exact([100, 80, 60, 40, 20]),
    }
    jacobian = np.array([np.array([1, 4, 10, 4, 1]) / 20, [100, 80, 60, 40, 20]])

    def errors(m):
        curvature = jacobian * data / (m.values @ jacobian) ** 2 @ jacobian.T
        return np.sqrt(np.linalg.inv(curvature).diagonal())

    return fm.PoissonBinnedNLL(data, model), errors


def test_errors_near_a_bound_come_from_the_hessian():
    cost, errors = weak_signal(np.array([103, 79, 66, 41, 18]))
    m = fm.fit(cost)
    assert m.errors["s"] == pytest.approx(20.26, abs=0.01)
    np.testing.assert_allclose(m.errors, errors(m), rtol=1e-6)
    np.testing.assert_allclose(m.errors, np.sqrt(m.covariance.diagonal()))


# In errors. Minos cannot start on a bound, so a result lies this far inside.
OFF_BOUND = 1e-12


def test_a_strength_at_its_bound():
    cost, errors = weak_signal(np.array([103, 79, 50, 41, 18]))
    with warns(r"ends at the limit of 's' \(0\)"):
        m = fm.fit(cost)
    assert (m.valid, m.fmin.has_parameters_at_limit) == (True, True)
    assert 0 <= m.values["s"] <= OFF_BOUND * m.errors["s"]
    np.testing.assert_allclose(m.errors, errors(m), rtol=1e-6)


def test_a_bound_without_any_curvature():
    with warns("ends at the limit"):
        m = fm.fit(fm.PoissonBinnedNLL([0], {"s": exact([4.0])}))
    assert (m.valid, m.accurate) == (True, False)
    assert 0 <= m.values["s"] <= OFF_BOUND * m.errors["s"]
    assert m.errors["s"] == pytest.approx(fm.profile(m, "s").interval()[1], rel=1e-4)


def test_minos_from_a_bound():
    m = fit_at_any_limit(weak_signal(np.array([103, 79, 50, 41, 18]))[0])
    high = fm.profile(m, "s").interval()[1]
    assert m.minos().merrors["s"].upper == pytest.approx(high, rel=0.01)
