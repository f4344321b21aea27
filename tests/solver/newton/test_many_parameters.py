"""With many parameters, BLAS sums the Hessian and LAPACK inverts it."""

import numpy as np
from support import exact

import finitemc as fm
from finitemc.cost.hooks import total_of


def test_a_fit_equals_the_truth_and_numpys_covariance(rng):
    shapes = 1 + 1000 * rng.random((120, 400)) ** 8
    truth = rng.uniform(0.8, 1.2, len(shapes))
    data = truth @ shapes
    model = {f"x{i}": exact(shape) for i, shape in enumerate(shapes)}
    cost = fm.PoissonBinnedNLL(data, model)
    assert total_of(cost).packed.uses_blas
    m = fm.fit(cost)
    covariance = np.linalg.inv((shapes / data) @ shapes.T)
    errors = np.sqrt(covariance.diagonal())
    np.testing.assert_allclose((m.values - truth) / errors, 0, atol=0.01)
    difference = (m.covariance - covariance) / np.outer(errors, errors)
    np.testing.assert_allclose(difference, 0, atol=1e-3)
