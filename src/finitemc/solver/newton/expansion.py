"""The derivatives of a compiled cost, for the parts of the solver that run in Python."""

import math
from typing import Any, NamedTuple

import numpy as np

from finitemc._typing import Bools, Floats
from finitemc.engine.objective import EXACT, FISHER, PARTIAL
from finitemc.engine.packed import Packed
from finitemc.solver.tolerances import KINK_DAMPINGS, KINK_RIDGE


class PositiveCurvature(NamedTuple):
    """A Hessian that has been made positive definite."""

    #: For each free parameter, roughly its error with all others fixed.
    units: Floats
    #: The lower Cholesky factor of the matrix in those units.
    factor: Floats


class CostExpansion:
    """The value, gradient and curvature of one toy's cost, by its free parameters only."""

    def __init__(self, packed: Packed, toy: int, free: Bools, frame: Floats) -> None:
        self._packed = packed
        self._toy = toy
        self._frame = frame
        self.free = free
        self.low, self.high = frame[:2, free]

    def at(self, x: Floats, order: int) -> tuple[float, Floats, Floats]:
        """Return the value, gradient and curvature, which are NaN where the model is undefined."""
        try:
            points = self._with_difference_steps(x) if order == EXACT else x
            value, gradient, matrix = self._packed.expansion(points, order, self._toy)
        except (ValueError, ArithmeticError):
            value = math.nan
            gradient = np.full(len(x), math.nan)
            matrix = np.outer(gradient, gradient)
        if len(matrix):
            matrix = matrix[self.free][:, self.free]
        return value, gradient[self.free], matrix

    def _with_difference_steps(self, x: Floats) -> Floats:
        """Stack the point with the bounds, widths and sizes that an exact Hessian needs."""
        hessian = self._packed.expansion(x, PARTIAL, self._toy)[2]
        with np.errstate(divide="ignore"):
            widths = np.where(self.free, 1 / np.sqrt(np.abs(hessian.diagonal())), 0.0)
        low, high, sizes = self._frame
        return np.array([x, low, high, widths, sizes])

    def curvature(self, x: Floats, order: int = PARTIAL) -> PositiveCurvature | None:
        """Damp the Hessian until it is positive definite, or return ``None`` if it never is."""
        hessian = self.at(x, order)[2]
        fisher = self.at(x, FISHER)[2]
        diagonal = np.maximum(fisher.diagonal(), np.abs(hessian.diagonal()))
        sizes = self._frame[2, self.free]
        units = np.where(diagonal > 0, diagonal, sizes**-2.0) ** -0.5
        ridge = KINK_RIDGE * np.eye(len(units))
        for damping in KINK_DAMPINGS:
            damped = (1 - damping) * hessian + damping * fisher
            try:
                factor: Any = np.linalg.cholesky(
                    damped * np.outer(units, units) + ridge
                )
            except np.linalg.LinAlgError:
                continue
            if not np.isfinite(factor).all():
                return None
            return PositiveCurvature(units, factor)
        return None

    def covariance(self, x: Floats) -> Floats:
        """Return a rough covariance of all parameters, for a point that has no true one."""
        covariance = np.zeros((len(x), len(x)))
        curvature = self.curvature(x, EXACT)
        if curvature is not None:
            root = np.linalg.inv(curvature.factor) * curvature.units
            covariance[np.ix_(self.free, self.free)] = root.T @ root
        return covariance
