"""The noise of variations that the equation's variance counts twice.

What the error of a nuisance does to another parameter is worked out from the raw variation, and so
includes its noise. That noise is in the variance of the residuals already.
"""

import numpy as np

from finitemc._math import lapack
from finitemc._typing import Bools, Floats
from finitemc.debiasing.kernel.records import JACOBIAN, VARIANCE
from finitemc.debiasing.tolerances import LARGEST_DOUBLE_COUNT, SINGULAR_NAIVE_PIVOT


@lapack.on_one_thread
def remove_double_count(
    matrices: Floats, weights: Floats, derivative_variances: Floats, moving: Bools
) -> None:
    """Take it out of the variance in ``matrices``. The other two have a row for each fitted bin."""
    used = np.flatnonzero(matrices[VARIANCE].diagonal() > 0)
    if not (len(used) and np.isfinite(matrices).all()):
        return
    block = np.ix_(used, used)
    units = np.sqrt(matrices[VARIANCE].diagonal()[used])
    jacobian = matrices[JACOBIAN][block] / np.outer(units, units)
    variance = matrices[VARIANCE][block] / np.outer(units, units)
    squared_errors = _squared_errors(jacobian, variance, moving[used]) / units**2
    # A systematic is known to 1σ, whatever the data say.
    twice = derivative_variances[:, used] @ squared_errors.clip(0.0, 1.0)
    scaled_weights = weights[:, used] / units
    excess = _capped((scaled_weights.T * twice) @ scaled_weights, variance)
    matrices[VARIANCE][block] -= excess * np.outer(units, units)


def _squared_errors(jacobian: Floats, variance: Floats, moving: Bools) -> Floats:
    """Return the diagonal of J⁻¹ V J⁻ᵀ for the moving parameters, and zero for the others."""
    block = np.ix_(moving, moving)
    squared_errors = np.zeros(len(moving))
    try:
        inverse = np.linalg.inv(jacobian[block])
    except np.linalg.LinAlgError:
        return squared_errors
    squared_errors[moving] = np.sum(inverse @ variance[block] * inverse, axis=1)
    return np.nan_to_num(squared_errors)


def _capped(excess: Floats, variance: Floats) -> Floats:
    """The excess is itself noisy, so let it take only a part of the variance in any direction."""
    eigenvalues, axes = np.linalg.eigh(variance)
    positive = eigenvalues > SINGULAR_NAIVE_PIVOT
    roots = np.sqrt(eigenvalues[positive])
    whitening = axes[:, positive] / roots
    shares, directions = np.linalg.eigh(whitening.T @ excess @ whitening)
    factor = (axes[:, positive] * roots) @ directions
    return np.asarray((factor * shares.clip(0.0, LARGEST_DOUBLE_COUNT)) @ factor.T)
