"""Gaussian constraints."""

from finitemc._jit.compilation import inline
from finitemc._jit.records import Reals
from finitemc.engine.kernel.layout import GaussianRecord
from finitemc.engine.objective import FISHER, Request


@inline
def precision_row(
    gaussian: GaussianRecord, i: int, offset: float
) -> tuple[Reals, int, int]:
    """Row i of the precision, for a parameter so far from its centre, and its range of columns."""
    precision = gaussian.precision_above if offset > 0 else gaussian.precision_below
    if gaussian.correlated:
        return precision + i * gaussian.size, 0, gaussian.size
    return precision, i, i + 1


@inline
def add_gaussian(gaussian: GaussianRecord, request: Request, stride: int) -> float:
    """Return a constraint's −ln L, and add its derivatives."""
    indices, x = gaussian.indices, request.x
    centre = gaussian.centre + request.toy * gaussian.centre_stride
    value = 0.0
    for i in range(gaussian.size):
        offset = x[indices[i]] - centre[i]
        row, first, stop = precision_row(gaussian, i, offset)
        pull = 0.0
        for j in range(first, stop):
            pull += row[j] * (x[indices[j]] - centre[j])
            if request.order >= FISHER:
                request.curvature[indices[i] * stride + indices[j]] += row[j] / 2
        value += pull * offset
        if request.order:
            request.gradient[indices[i]] += pull
    return value / 2
