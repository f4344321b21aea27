"""From a Minuit object to a problem, and from a minimum back to a Minuit object.

This is the only module that relies on Minuit's private names. Minuit has no way to be told
a result, but it can unpickle one.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from iminuit import Minuit, _core, util

from finitemc._typing import Bools, Floats

# Minuit's codes for a covariance.
_POSITIVE, _MADE_POSITIVE = 1, 2
_EDM_GOAL = 2e-4


class Objective(NamedTuple):
    """What a Minuit object minimises."""

    cost: Any
    #: ``None`` takes the cost's own, if it has one, and ``False`` none.
    gradient: Any = None
    takes_array: bool = False
    #: These two are ``None`` to take the cost's own.
    errordef: float | None = None
    precision: float | None = None


class Setting(NamedTuple):
    """Parameters as a Minuit object holds them."""

    names: tuple[str, ...]
    values: Floats
    errors: Floats
    #: The lower and the upper limits.
    bounds: Floats
    free: Bools


def read(minuit: Minuit) -> tuple[Objective, Setting]:
    """What a Minuit object holds."""
    fcn, rows = minuit.fcn, []
    for p in minuit._last_state:
        low = p.lower_limit if p.has_lower_limit else -math.inf
        high = p.upper_limit if p.has_upper_limit else math.inf
        rows.append((p.value, p.error, low, high, p.is_fixed))
    table = np.array(rows).T.copy()
    return (
        Objective(
            fcn._fcn,
            fcn._grad or False,
            fcn._array_call,
            minuit.errordef,
            minuit.precision,
        ),
        Setting(minuit.parameters, table[0], table[1], table[2:4], table[4] == 0),
    )


def at_start(objective: Objective, setting: Setting) -> Minuit:
    """A Minuit object that has not run."""
    cost, gradient, takes_array, errordef, precision = objective
    # Its constructor inspects the cost anew, which takes longer than a small fit.
    minuit, values = object.__new__(Minuit), setting.values.tolist()
    for slot, default in _defaults():
        setattr(minuit, slot, default)
    if gradient is None:
        gradient = getattr(cost, "has_grad", True) and getattr(cost, "grad", None)
    up = errordef or getattr(cost, "errordef", 1.0)
    minuit._fcn = _core.FCN(cost, gradient or None, None, None, takes_array, up)
    minuit._pos2var, minuit._strategy = setting.names, _core.MnStrategy(1)
    minuit._var2pos = {name: place for place, name in enumerate(setting.names)}
    minuit._values, minuit._errors = util.ValueView(minuit), util.ErrorView(minuit)
    minuit._fixed, minuit._limits = util.FixedView(minuit), util.LimitView(minuit)
    minuit._merrors = util.MErrors()
    minuit.precision = precision if errordef else getattr(cost, "precision", None)
    state = minuit._init_state = minuit._last_state = _core.MnUserParameterState()
    columns = (
        values,
        setting.errors.tolist(),
        *setting.bounds.tolist(),
        setting.free.tolist(),
    )
    for i, (name, value, error, low, high, free) in enumerate(
        zip(setting.names, *columns, strict=True)
    ):
        state.add(name, value, error)
        if -math.inf < low < high < math.inf:
            state.set_limits(i, low, high)
        elif -math.inf < low < high:
            state.set_lower_limit(i, low)
        elif low < high < math.inf:
            state.set_upper_limit(i, high)
        state.set_value(i, value)  # a limit moves a value that lies on it
        if not free:
            state.fix(i)
    return minuit


@functools.cache
def _defaults() -> list[tuple[str, Any]]:
    model = Minuit(lambda x: x, 0.0)
    return [(slot, getattr(model, slot)) for slot in Minuit.__slots__]


@functools.lru_cache(maxsize=8)
def _triangle(size: int) -> Bools:
    return np.tri(size, dtype=bool)


class Verdict(NamedTuple):
    """What a Minuit object is to say of its minimum, in the cost's own units."""

    value: float
    #: Of all parameters, or ``None``.
    covariance: Floats | None
    valid: bool
    accurate: bool
    distance: float
    calls: int
    algorithm: str
    seconds: float


def at_minimum(objective: Objective, setting: Setting, verdict: Verdict) -> Minuit:
    """A Minuit object that has found the minimum at ``setting.values``."""
    minuit = at_start(objective, setting := _off_limits(setting))
    free, up = setting.free, minuit.errordef
    columns = np.array([setting.values, setting.errors, *setting.bounds])[
        :, free
    ].T.tolist()
    indices, errors = [], []
    for column in columns:
        place, error = _internal(*column)
        indices.append(place)
        errors.append(error)
    size, status, inverse = (
        len(indices),
        0,
        [0.0] * (len(indices) * (len(indices) + 1) // 2),
    )
    if verdict.covariance is not None:
        stretch = np.divide(errors, setting.errors[free]) / math.sqrt(2 * up)
        own = (
            verdict.covariance
            if size == len(free)
            else verdict.covariance[free][:, free]
        )
        inverse = (own * stretch * stretch[:, np.newaxis])[_triangle(size)].tolist()
        status = _POSITIVE if verdict.accurate else _MADE_POSITIVE
        minuit._covariance = util.Matrix(minuit._var2pos)
        minuit._covariance.view(np.ndarray)[:] = verdict.covariance
    point = indices, errors, verdict.value, True, False
    slopes = (
        [0.0] * size,
        [2 * up / e / e for e in errors],
        [1e-4 * e for e in errors],
        True,
        False,
    )
    found = _unpickled(
        _core.MinimumState,
        point,
        ((size, inverse), 0.0, status),
        slopes,
        verdict.distance,
        verdict.calls,
    )
    state = minuit._last_state
    seed = _core.MinimumState(size), state.trafo, True
    minimum = _unpickled(
        _core.FunctionMinimum, seed, up, [found], not verdict.valid, False, state
    )
    minuit._last_state, minuit.fcn._nfcn = minimum.state, verdict.calls
    counts = verdict.calls, 0, 0, 0  # of the cost and of three kinds of derivatives
    minuit._fmin = util.FMin(
        minimum,
        verdict.algorithm,
        *counts,
        minuit.ndof,
        _EDM_GOAL * up,
        verdict.seconds,
    )
    return minuit


def _off_limits(setting: Setting) -> Setting:
    """Minos and contours fail from a point on a limit, so move it a hair inside."""
    on_limit = (setting.bounds == setting.values) & setting.free
    if not np.count_nonzero(on_limit):
        return setting
    hair = np.maximum(1e-12 * setting.errors, np.spacing(np.abs(setting.values)))
    hair = np.minimum(hair, 1e-9 * (setting.bounds[1] - setting.bounds[0]))
    return setting._replace(
        values=setting.values + hair * on_limit[0] - hair * on_limit[1]
    )


def _unpickled(kind: Any, *state: Any) -> Any:
    made = kind.__new__(kind)
    made.__setstate__(state)
    return made


def _transformed(value: float, low: float, high: float) -> float:
    if -math.inf < low and high < math.inf:
        return math.asin(min(2 * (value - low) / (high - low) - 1, 1.0))
    if -math.inf < low or high < math.inf:
        inside = min(value - low, high - value)
        return math.sqrt(inside) * math.sqrt(inside + 2)
    return value


def _internal(
    value: float, error: float, low: float, high: float
) -> tuple[float, float]:
    """The variable that Minuit puts in place of a limited one, and its error."""
    if low == -math.inf and high == math.inf:
        return value, error
    moved = (
        min(value + error, high)
        if high - value > value - low
        else max(value - error, low)
    )
    place = _transformed(value, low, high)
    return place, abs(_transformed(moved, low, high) - place) or 1e-16


def beyond_minuit(setting: Setting) -> list[str]:
    """The free parameters that Minuit's own methods cannot go on with."""
    columns = setting.values.tolist(), setting.errors.tolist(), *setting.bounds.tolist()
    rows = zip(setting.names, setting.free.tolist(), *columns, strict=True)
    return [name for name, free, *column in rows if free and not _resolves(*column)]


def _resolves(value: float, error: float, low: float, high: float) -> bool:
    # Minuit has least steps, absolute and relative, and takes a tiny curvature for none.
    if error < max(2e-13, 1e-12 * abs(value)):
        return False
    if (width := high - low) == math.inf:
        return (
            error < 1e7 and not 1e12 * error < min(value - low, high - value) < math.inf
        )
    # Between two limits, it takes whatever is within 10⁻⁸ of their distance to be on one.
    return (
        error > 1e-12 * width
        and max(min(value - low, high - value), error) > 1e-7 * width
    )
