"""Reading a Minuit object, and making one that holds a minimum found elsewhere.

This is the only module that relies on Minuit's private names. Minuit has no way to be told
a result, but it can unpickle one.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from iminuit import Minuit, _core, util

from finitemc._typing import Bools, Floats
from finitemc.solver.minuit.transformation import minuit_resolves, to_internal
from finitemc.solver.tolerances import (
    MINUIT_EDM_GOAL,
    MINUIT_GRADIENT_STEP,
    OFF_BOUND_ERRORS,
    OFF_BOUND_RANGE,
)

# Minuit's codes for the state of a covariance.
_NO_COVARIANCE = 0
_POSITIVE = 1
_MADE_POSITIVE = 2

_ParameterRow = tuple[str, float, float, float, float, bool]


class MinuitFunction(NamedTuple):
    """The function that a Minuit object minimises, and how Minuit calls it."""

    cost: Any
    #: A function; or ``None`` for the cost's own gradient, if any; or ``False`` for none.
    gradient: Any = None
    takes_array: bool = False
    #: If ``errordef`` is ``None``, both of these are taken from the cost.
    errordef: float | None = None
    precision: float | None = None


class MinuitParameters(NamedTuple):
    """The parameters of a Minuit object."""

    names: tuple[str, ...]
    values: Floats
    errors: Floats
    #: A row of lower bounds and a row of upper bounds.
    bounds: Floats
    free: Bools


class Verdict(NamedTuple):
    """What a Minuit object is to report about its minimum, in the cost's own units."""

    value: float
    #: The covariance of all parameters, or ``None`` if there is none.
    covariance: Floats | None
    valid: bool
    accurate: bool
    edm: float
    calls: int
    algorithm: str
    seconds: float


def read(minuit: Minuit) -> tuple[MinuitFunction, MinuitParameters]:
    """Return the function of a Minuit object, and a copy of its parameters."""
    fcn = minuit.fcn
    function = MinuitFunction(
        fcn._fcn, fcn._grad or False, fcn._array_call, minuit.errordef, minuit.precision
    )
    rows = []
    for p in minuit._last_state:
        low = p.lower_limit if p.has_lower_limit else -math.inf
        high = p.upper_limit if p.has_upper_limit else math.inf
        rows.append((p.value, p.error, low, high, p.is_fixed))
    table = np.array(rows).T.copy()
    parameters = MinuitParameters(
        minuit.parameters, table[0], table[1], table[2:4], table[4] == 0
    )
    return function, parameters


def owner(values: Any) -> Minuit | None:
    """Return the Minuit object that is given, or whose ``values`` are, or else ``None``."""
    if isinstance(values, util.ValueView):
        values = getattr(values, "_minuit", None)
    return values if isinstance(values, Minuit) else None


def at_start(function: MinuitFunction, parameters: MinuitParameters) -> Minuit:
    """Make a Minuit object that has not run yet."""
    cost, gradient, takes_array, errordef, precision = function
    if gradient is None and getattr(cost, "has_grad", True):
        gradient = getattr(cost, "grad", None)
    if not errordef:
        errordef = getattr(cost, "errordef", 1.0)
        precision = getattr(cost, "precision", None)

    # Minuit's constructor inspects the cost anew, which takes longer than a small fit.
    minuit = object.__new__(Minuit)
    for slot, default in _default_slots():
        setattr(minuit, slot, default)
    minuit._fcn = _core.FCN(cost, gradient or None, None, None, takes_array, errordef)
    minuit._strategy = _core.MnStrategy(1)
    minuit._pos2var = parameters.names
    minuit._var2pos = {name: i for i, name in enumerate(parameters.names)}
    minuit._values = util.ValueView(minuit)
    minuit._errors = util.ErrorView(minuit)
    minuit._fixed = util.FixedView(minuit)
    minuit._limits = util.LimitView(minuit)
    minuit._merrors = util.MErrors()
    minuit.precision = precision
    minuit._init_state = minuit._last_state = _user_state(parameters)
    return minuit


def at_minimum(
    function: MinuitFunction, parameters: MinuitParameters, verdict: Verdict
) -> Minuit:
    """Make a Minuit object that has found a minimum at the values of ``parameters``."""
    parameters = _off_bounds(parameters)
    minuit = at_start(function, parameters)
    errordef = minuit.errordef
    if verdict.covariance is not None:
        minuit._covariance = util.Matrix(minuit._var2pos)
        minuit._covariance.view(np.ndarray)[:] = verdict.covariance

    state = minuit._last_state
    size = np.count_nonzero(parameters.free)
    seed = (_core.MinimumState(size), state.trafo, True)
    history = [_minimum_state(parameters, verdict, errordef)]
    minimum = _unpickled(
        _core.FunctionMinimum, seed, errordef, history, not verdict.valid, False, state
    )
    minuit._last_state = minimum.state
    minuit.fcn._nfcn = verdict.calls
    calls = (verdict.calls, 0, 0, 0)  # of the cost, and of three kinds of derivatives
    minuit._fmin = util.FMin(
        minimum,
        verdict.algorithm,
        *calls,
        minuit.ndof,
        MINUIT_EDM_GOAL * errordef,
        verdict.seconds,
    )
    return minuit


def beyond_minuit(parameters: MinuitParameters) -> list[str]:
    """Name the free parameters whose errors Minuit's own methods cannot resolve."""
    return [
        name
        for name, value, error, low, high, free in _rows(parameters)
        if free and not minuit_resolves(value, error, low, high)
    ]


def _rows(parameters: MinuitParameters) -> Iterator[_ParameterRow]:
    """Iterate over the name, value, error, lower bound, upper bound and freedom of each."""
    low, high = parameters.bounds.tolist()
    return zip(
        parameters.names,
        parameters.values.tolist(),
        parameters.errors.tolist(),
        low,
        high,
        parameters.free.tolist(),
        strict=True,
    )


@functools.cache
def _default_slots() -> list[tuple[str, Any]]:
    example = Minuit(lambda x: x, 0.0)
    return [(slot, getattr(example, slot)) for slot in Minuit.__slots__]


def _user_state(parameters: MinuitParameters) -> Any:
    """Make Minuit's ``MnUserParameterState``."""
    state = _core.MnUserParameterState()
    for i, (name, value, error, low, high, free) in enumerate(_rows(parameters)):
        state.add(name, value, error)
        if -math.inf < low < high < math.inf:
            state.set_limits(i, low, high)
        elif -math.inf < low < high:
            state.set_lower_limit(i, low)
        elif low < high < math.inf:
            state.set_upper_limit(i, high)
        state.set_value(i, value)  # setting a bound moves a value that lies on it
        if not free:
            state.fix(i)
    return state


def _minimum_state(
    parameters: MinuitParameters, verdict: Verdict, errordef: float
) -> Any:
    """Make Minuit's ``MinimumState``, which holds the free parameters' internal variables."""
    values = []
    errors = []
    for _, value, error, low, high, free in _rows(parameters):
        if free:
            internal_value, internal_error = to_internal(value, error, low, high)
            values.append(internal_value)
            errors.append(internal_error)
    size = len(values)

    if verdict.covariance is None:
        status = _NO_COVARIANCE
        inverse_hessian = [0.0] * (size * (size + 1) // 2)
    else:
        status = _POSITIVE if verdict.accurate else _MADE_POSITIVE
        scales = np.divide(errors, parameters.errors[parameters.free])
        scales /= math.sqrt(2 * errordef)
        inverse_hessian = _scaled_triangle(verdict.covariance, parameters.free, scales)

    gradient = [0.0] * size
    curvatures = [2 * errordef / error / error for error in errors]
    steps = [MINUIT_GRADIENT_STEP * error for error in errors]
    return _unpickled(
        _core.MinimumState,
        (values, errors, verdict.value, True, False),
        ((size, inverse_hessian), 0.0, status),
        (gradient, curvatures, steps, True, False),
        verdict.edm,
        verdict.calls,
    )


def _scaled_triangle(covariance: Floats, free: Bools, scales: Floats) -> list[float]:
    """Scale the free parameters' covariance, and list its lower triangle row by row."""
    if len(scales) < len(free):
        covariance = covariance[free][:, free]
    scaled = covariance * scales * scales[:, np.newaxis]
    triangle: list[float] = scaled[_lower_triangle(len(scales))].tolist()
    return triangle


@functools.lru_cache(maxsize=8)
def _lower_triangle(size: int) -> Bools:
    return np.tri(size, dtype=bool)


def _off_bounds(parameters: MinuitParameters) -> MinuitParameters:
    """Move values that lie on a bound slightly inside, since Minos fails from a bound."""
    _, values, errors, bounds, free = parameters
    on_bound = (bounds == values) & free
    if not np.count_nonzero(on_bound):
        return parameters
    shift = np.maximum(OFF_BOUND_ERRORS * errors, np.spacing(np.abs(values)))
    shift = np.minimum(shift, OFF_BOUND_RANGE * (bounds[1] - bounds[0]))
    up, down = np.where(on_bound, shift, 0.0)
    return parameters._replace(values=values + up - down)


def _unpickled(kind: Any, *state: Any) -> Any:
    made = kind.__new__(kind)
    made.__setstate__(state)
    return made
