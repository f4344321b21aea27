"""Splines as a few numbers for each event, times basis functions that all events share."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from finitemc._typing import Floats, Ints

# SciPy gets this many events at a time, which caps its scratch space.
_EVENTS_PER_BATCH = 2**16
# B-splines are used only if their coefficients exceed the values by less than this factor.
_LARGEST_AMPLIFICATION = 100
# B-splines round even at the knots, and could turn a value below this one negative.
_LEAST_B_SPLINE_VALUE = 1e-3
# At a knot, a basis function that is this close to 0 or 1 differs by rounding alone.
_KNOT_ROUNDING = 1e-15


class Basis(NamedTuple):
    """From each knot on, a curve is a sum of four of an event's numbers times polynomials."""

    knots: Floats
    #: For each knot, these are the indices of the four numbers.
    chosen: Ints
    #: For each knot and number, these are the coefficients of a cubic in ``p - knot``.
    polynomials: Floats
    #: A curve with these numbers is 1 everywhere.
    flat: Floats

    def at(self, p: float) -> Floats:
        """Return the basis functions at ``p``, and in a second row their derivatives."""
        piece = max(int(np.searchsorted(self.knots, p, "right")) - 1, 0)
        t = p - self.knots[piece]
        powers = [[1, 0], [t, 1], [t * t, 2 * t], [t**3, 3 * t * t]]
        functions = np.zeros((2, len(self.flat)))
        np.add.at(functions.T, self.chosen[piece], self.polynomials[piece] @ powers)
        return functions


@functools.lru_cache(maxsize=64)
def cardinal_splines(knots: tuple[float, ...], kind: str) -> Any:
    """Return the splines that are 1 at one knot and 0 at the others."""
    from scipy.interpolate import CubicSpline, make_interp_spline

    unit = np.eye(len(knots))
    if kind == "cubic":
        return CubicSpline(knots, unit)
    return make_interp_spline(knots, unit, 1)


@functools.lru_cache(maxsize=64)
def hermite_splines(knots: tuple[float, ...]) -> Any:
    """Return the basis functions that belong to `hermite_rows`."""
    from scipy.interpolate import CubicHermiteSpline

    return CubicHermiteSpline(knots, *np.split(np.eye(2 * len(knots)), 2))


def hermite_rows(knots: tuple[float, ...], values: Floats, kind: str) -> Floats:
    """Append to each event's values the derivatives of its curve at the knots."""
    from scipy.interpolate import PchipInterpolator

    if kind == "cubic":
        derivatives = values @ cardinal_splines(knots, kind)(knots, 1).T
        return np.concatenate([values, derivatives], axis=-1)
    flat = values.reshape(-1, len(knots))
    rows = np.concatenate([flat, flat], axis=1, dtype=np.float64)
    for first in range(0, len(rows), _EVENTS_PER_BATCH):
        batch = rows[first : first + _EVENTS_PER_BATCH, len(knots) :]
        finite = np.where(np.isfinite(batch), batch, 0.0)
        with np.errstate(all="ignore"):
            batch[:] = PchipInterpolator(knots, finite, axis=1)(knots, 1)
    return rows.reshape(*values.shape[:-1], -1)


def in_a_basis(
    knots: tuple[float, ...], values: Floats, kind: str
) -> tuple[Basis, Floats]:
    """Return a basis, and each event's numbers in it.

    B-splines take half the memory of Hermite splines, so they are used where that is safe.
    """
    degree = 1 if kind == "linear" else min(3, len(knots) - 1)
    basis, matrix = _b_splines(knots, degree)
    if kind == "linear":
        return basis, values
    is_stable = np.abs(matrix).sum(axis=1).max() < _LARGEST_AMPLIFICATION
    if kind == "cubic" and is_stable and not (values < _LEAST_B_SPLINE_VALUE).any():
        return basis, values @ matrix.T
    flat = np.repeat([1.0, 0.0], len(knots))
    basis = _basis(knots, hermite_splines(knots), flat)
    return basis, hermite_rows(knots, values, kind)


@functools.lru_cache(maxsize=64)
def _b_splines(knots: tuple[float, ...], degree: int) -> tuple[Basis, Floats]:
    """Return the basis of B-splines, and the matrix that turns values into coefficients."""
    from scipy.interpolate import BSpline, make_interp_spline

    unit = np.eye(len(knots))
    cardinal = make_interp_spline(knots, unit, degree)
    basis = _basis(knots, BSpline(cardinal.t, unit, degree), np.ones(len(knots)))
    return basis, cardinal.c


def _basis(knots: tuple[float, ...], functions: Any, flat: Floats) -> Basis:
    """Expand SciPy's basis functions into a Taylor series at each knot."""
    # SciPy 1.15 crashes on derivatives beyond a B-spline's degree.
    degree = getattr(functions, "k", 3)
    taylor = [functions(knots, n) / math.factorial(n) for n in range(degree + 1)]
    nearest = np.round(taylor[0])
    is_integer = np.abs(taylor[0] - nearest) < _KNOT_ROUNDING
    taylor[0] = np.where(is_integer, nearest, taylor[0])
    terms = np.pad(np.stack(taylor, axis=-1), ((0, 0), (0, 4), (0, 3 - degree)))
    chosen = np.argsort(~terms.any(axis=-1), axis=1, kind="stable")[:, :4]
    polynomials = np.take_along_axis(terms, chosen[..., np.newaxis], axis=1)
    # An unused index repeats a used one, whose row is already in the CPU's cache.
    chosen = np.where(polynomials.any(axis=-1), chosen, chosen[:, :1])
    return Basis(np.array(knots), chosen, polynomials, flat)
