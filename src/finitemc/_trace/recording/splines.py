"""Each event's own curve through its values at some knots."""

from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from finitemc._arguments import numbers, one_of
from finitemc._trace.recording.core import is_tracer
from finitemc._trace.recording.spline_basis import (
    cardinal_splines,
    hermite_rows,
    hermite_splines,
)
from finitemc._trace.recording.tracers import new_tracer


def spline(
    knots: ArrayLike,
    values: ArrayLike,
    p: Any,
    kind: Literal["cubic", "linear", "monotonic"] = "cubic",
) -> Any:
    """Evaluate each event's own curve at ``p``, in a weight function or in plain NumPy.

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
    xs = _checked_knots(knots)
    ys: Any = values
    # The values may be traced only if the result is linear in them, with fixed coefficients.
    if not is_tracer(values) or kind == "monotonic" or is_tracer(p):
        ys = np.asarray(values)
        if np.ma.is_masked(values):
            ys = np.ma.filled(np.ma.asarray(values, np.float64), np.nan)
    if ys.dtype.kind not in "buif" or ys.shape[-1:] != (len(xs),):
        raise ValueError(
            f"fm.spline has {len(xs)} knots, so it needs numbers of the shape (events, "
            f"{len(xs)}), and not {ys.dtype} of the shape {ys.shape}."
        )
    if is_tracer(p):
        node, shape = p.recorder.spline(xs, ys, p, kind)
        return new_tracer(p.recorder, node, shape)
    if kind == "monotonic":
        ys = hermite_rows(xs, ys, kind)
        basis = hermite_splines(xs)
    else:
        basis = cardinal_splines(xs, kind)
    weights = basis(numbers("The parameter of fm.spline", p))
    if is_tracer(ys):
        return np.sum(ys * weights, axis=-1)
    return ys @ weights if weights.ndim == 1 else np.einsum("...k,...k", ys, weights)


def _checked_knots(knots: ArrayLike) -> tuple[float, ...]:
    xs = numbers("The knots of fm.spline", knots)
    is_list = xs.ndim == 1 and len(xs) >= 2
    if not (is_list and np.isfinite(xs).all() and (np.diff(xs) > 0).all()):
        raise ValueError(
            f"fm.spline needs at least two finite knots that rise, not {xs}."
        )
    return tuple(xs.tolist())
