"""Each event's own curve through its values at some knots."""

import functools
import math
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from finitemc._arguments import numbers, one_of
from finitemc._trace.recording.tracers import is_symbol
from finitemc._typing import Floats, Ints

_SLAB = 2**16


def spline(
    knots: ArrayLike,
    values: ArrayLike,
    p: Any,
    kind: Literal["cubic", "linear", "monotonic"] = "cubic",
) -> Any:
    """Each event's own curve at ``p``, in a weight function or in plain NumPy.

    Beyond the outer knots, the outer pieces go on. An event whose values are all 1 costs a
    compiled weight neither time nor memory.

    Parameters
    ----------
    knots
        At least two rising values of the parameter.
    values
        A column of shape (events, knots). It may have further axes before the last. Or an array
        of parameters, if ``p`` is a column.
    p
        A parameter, an expression of parameters, or an array that broadcasts against all but
        the last axis of ``values``.
    kind
        ``"cubic"`` is SciPy's ``CubicSpline``, and ``"monotonic"`` its ``PchipInterpolator``,
        which never overshoots the values. ``"linear"`` has corners, where errors mean little.

    Examples
    --------
    >>> spline([-1, 0, 1], [[0.9, 1.0, 1.3], [1.0, 1.0, 1.0]], 0.5)
    array([1.125, 1.   ])
    """
    one_of("kind", kind, "cubic", "linear", "monotonic")
    xs = numbers("The knots of fm.spline", knots)
    if (
        xs.ndim != 1
        or len(xs) < 2
        or not (np.isfinite(xs).all() and (np.diff(xs) > 0).all())
    ):
        raise ValueError(
            f"fm.spline needs at least two finite knots that rise, not {xs}."
        )
    ys: Any = (
        values
        if is_symbol(values) and kind != "monotonic" and not is_symbol(p)
        else np.asarray(values)
    )
    key = tuple(xs.tolist())
    if not is_symbol(ys) and np.ma.is_masked(values):
        ys = np.ma.filled(np.ma.asarray(values, np.float64), np.nan)
    if ys.dtype.kind not in "buif" or ys.shape[-1:] != xs.shape:
        raise ValueError(
            f"fm.spline has {len(xs)} knots, so it needs numbers of the shape (events, "
            f"{len(xs)}), and not {ys.dtype} of the shape {ys.shape}."
        )
    if is_symbol(p):
        return p.recorder.spline(key, ys, p, kind)
    if kind == "monotonic":
        ys, curves = hermite_rows(key, ys, kind), _hermite(key)
    else:
        curves = _cardinal(key, kind)
    weights = curves(numbers("The parameter of fm.spline", p))
    if is_symbol(ys):
        return np.sum(ys * weights, axis=-1)
    return ys @ weights if weights.ndim == 1 else np.einsum("...k,...k", ys, weights)


@functools.lru_cache(maxsize=64)
def _cardinal(knots: tuple[float, ...], kind: str) -> Any:
    """The curves that are 1 at one knot and 0 at the others."""
    from scipy.interpolate import CubicSpline, make_interp_spline

    unit = np.eye(len(knots))
    return (
        CubicSpline(knots, unit)
        if kind == "cubic"
        else make_interp_spline(knots, unit, 1)
    )


@functools.lru_cache(maxsize=64)
def _hermite(knots: tuple[float, ...]) -> Any:
    from scipy.interpolate import CubicHermiteSpline

    return CubicHermiteSpline(knots, *np.split(np.eye(2 * len(knots)), 2))


def hermite_rows(knots: tuple[float, ...], values: Floats, kind: str) -> Floats:
    """The values, followed by the slopes at the knots."""
    from scipy.interpolate import PchipInterpolator

    if kind == "cubic":
        return np.concatenate(
            [values, values @ _cardinal(knots, kind)(knots, 1).T], axis=-1
        )
    flat = values.reshape(-1, len(knots))
    rows = np.concatenate([flat, flat], axis=1, dtype=np.float64)
    for first in range(0, len(rows), _SLAB):
        slopes = rows[first : first + _SLAB, len(knots) :]
        finite = np.where(np.isfinite(slopes), slopes, 0.0)
        with np.errstate(all="ignore"):
            slopes[:] = PchipInterpolator(knots, finite, axis=1)(knots, 1)
    return rows.reshape(*values.shape[:-1], -1)


class Basis(NamedTuple):
    """From each knot on, a curve is a sum of four of an event's numbers times polynomials."""

    knots: Floats
    #: By knot: which four, and the coefficients of their polynomials in the distance from it.
    chosen: Ints
    polynomials: Floats
    #: The numbers of a curve that is 1 everywhere.
    flat: Floats

    def at(self, p: float) -> Floats:
        """The weights of all of an event's numbers, and their derivatives."""
        piece = max(int(np.searchsorted(self.knots, p, "right")) - 1, 0)
        t, weights = p - self.knots[piece], np.zeros((2, len(self.flat)))
        found = self.polynomials[piece] @ [
            [1, 0],
            [t, 1],
            [t * t, 2 * t],
            [t**3, 3 * t * t],
        ]
        np.add.at(weights.T, self.chosen[piece], found)
        return weights


def in_a_basis(
    knots: tuple[float, ...], values: Floats, kind: str
) -> tuple[Basis, Floats]:
    """The curves as B-splines, which take half the memory, or else as values and slopes."""
    basis, matrix = _b_splines(knots, 1 if kind == "linear" else min(3, len(knots) - 1))
    if kind == "linear":
        return basis, values
    # B-splines round at the knots too, and must not turn a zero there into less.
    if (
        kind == "cubic"
        and np.abs(matrix).sum(axis=1).max() < 100
        and not (values < 1e-3).any()
    ):
        return basis, values @ matrix.T
    flat = np.repeat([1.0, 0.0], len(knots))
    return _basis(knots, _hermite(knots), flat), hermite_rows(knots, values, kind)


@functools.lru_cache(maxsize=64)
def _b_splines(knots: tuple[float, ...], degree: int) -> tuple[Basis, Floats]:
    """Also the matrix that turns values into coefficients."""
    from scipy.interpolate import BSpline, make_interp_spline

    unit = np.eye(len(knots))
    through = make_interp_spline(knots, unit, degree)
    return _basis(
        knots, BSpline(through.t, unit, degree), np.ones(len(knots))
    ), through.c


def _basis(knots: tuple[float, ...], curves: Any, flat: Floats) -> Basis:
    degree = getattr(
        curves, "k", 3
    )  # SciPy 1.15 crashes on a B-spline's higher derivatives
    terms = np.stack(
        [curves(knots, n) / math.factorial(n) for n in range(degree + 1)], axis=-1
    )
    whole = np.round(terms[..., 0])
    terms[..., 0] = np.where(
        np.abs(terms[..., 0] - whole) < 1e-15, whole, terms[..., 0]
    )
    terms = np.pad(terms, ((0, 0), (0, 4), (0, 3 - degree)))
    chosen = np.argsort(~terms.any(axis=-1), axis=1, kind="stable")[:, :4]
    polynomials = np.take_along_axis(terms, chosen[..., np.newaxis], axis=1)
    # An unused place repeats a used one, which is in the cache.
    chosen = np.where(polynomials.any(axis=-1), chosen, chosen[:, :1])
    return Basis(np.array(knots), chosen, polynomials, flat)
