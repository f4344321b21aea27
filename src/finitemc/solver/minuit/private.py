"""Reading and making Minuit objects through their private state, as iminuit 2.33 has it.

This is the only module that relies on Minuit's private names. Minuit has no way to be told
a result, but it can unpickle one.
"""

import functools
import math
from typing import Any

import numpy as np
from iminuit import Minuit, _core, util

from finitemc._typing import Bools, Floats
from finitemc.solver.minuit.display import minuit_class
from finitemc.solver.minuit.state import MinuitFunction, MinuitParameters, Verdict
from finitemc.solver.minuit.transformation import to_internal
from finitemc.solver.tolerances import MINUIT_EDM_GOAL, MINUIT_GRADIENT_STEP

# Minuit's codes for the state of a covariance.
_NO_COVARIANCE = 0
_POSITIVE = 1
_MADE_POSITIVE = 2
#: All that a Minuit object holds. A further slot would stay empty in the objects made here.
KNOWN_SLOTS = {
    "_fcn", "_strategy", "_tolerance", "_precision", "_values", "_errors", "_merrors", "_fixed",
    "_limits", "_fmin", "_covariance", "_var2pos", "_pos2var", "_init_state", "_last_state",
}  # fmt: skip


def read(minuit: Minuit) -> tuple[MinuitFunction, MinuitParameters]:
    """Return the function of a Minuit object, and a copy of its parameters."""
    fcn = minuit.fcn
    function = MinuitFunction(
        fcn._fcn,
        fcn._grad or False,
        fcn._array_call,
        minuit.errordef,
        minuit.precision,
        minuit.strategy.strategy,
        minuit.tol,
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


def at_start(function: MinuitFunction, parameters: MinuitParameters) -> Minuit:
    """Make a Minuit object that has not run yet."""
    cost, gradient, takes_array, errordef, precision, strategy, tol = function
    if gradient is None and getattr(cost, "has_grad", True):
        gradient = getattr(cost, "grad", None)
    if not errordef:
        errordef = getattr(cost, "errordef", 1.0)
        precision = getattr(cost, "precision", None)

    # Minuit's constructor inspects the cost anew, which takes longer than a small fit.
    minuit = object.__new__(minuit_class(parameters.names))
    minuit._fmin = minuit._covariance = None
    minuit._fcn = _core.FCN(cost, gradient or None, None, None, takes_array, errordef)
    minuit._strategy = _core.MnStrategy(strategy)
    minuit._pos2var = parameters.names
    minuit._var2pos = {name: i for i, name in enumerate(parameters.names)}
    minuit._values = util.ValueView(minuit)
    minuit._errors = util.ErrorView(minuit)
    minuit._fixed = util.FixedView(minuit)
    minuit._limits = util.LimitView(minuit)
    minuit._merrors = util.MErrors()
    minuit.precision = precision
    minuit.tol = tol
    minuit._init_state = minuit._last_state = _user_state(parameters)
    return minuit


def at_minimum(
    function: MinuitFunction,
    parameters: MinuitParameters,
    verdict: Verdict,
    start: MinuitParameters,
) -> Minuit:
    """Make a Minuit object that has found a minimum at the values of ``parameters``."""
    minuit = at_start(function, start)
    errordef = minuit.errordef
    if verdict.covariance is not None:
        minuit._covariance = util.Matrix(minuit._var2pos)
        minuit._covariance.view(np.ndarray)[:] = verdict.covariance

    # Only values and errors differ from the start, and a copy is quicker than a new state.
    state = _core.MnUserParameterState(minuit._init_state)
    for i, value in enumerate(parameters.values.tolist()):
        state.set_value(i, value)
    for i, error in enumerate(parameters.errors.tolist()):
        state.set_error(i, error)
    size = np.count_nonzero(parameters.free)
    seed = (_core.MinimumState(size), state.trafo, True)
    history = [_minimum_state(parameters, verdict, errordef)]
    minimum = _unpickled(
        _core.FunctionMinimum, seed, errordef, history, not verdict.valid, False, state
    )
    minuit._last_state = minimum.state
    minuit.fcn._nfcn = verdict.calls
    calls = (verdict.calls, 0, 0, 0)  # of the cost, and of three kinds of derivatives
    # Minuit's own ndof counts the free parameters one by one.
    ndof = float(getattr(function.cost, "ndata", math.nan)) - int(size)
    minuit._fmin = util.FMin(
        minimum,
        verdict.algorithm,
        *calls,
        ndof,
        MINUIT_EDM_GOAL * errordef,
        verdict.seconds,
    )
    return minuit


def _user_state(parameters: MinuitParameters) -> Any:
    """Make Minuit's ``MnUserParameterState``."""
    state = _core.MnUserParameterState()
    for i, (name, value, error, low, high, free) in enumerate(parameters.rows()):
        state.add(name, value, error)
        if -math.inf < low < high < math.inf:
            state.set_limits(i, low, high)
        elif -math.inf < low < high:
            state.set_lower_limit(i, low)
        elif low < high < math.inf:
            state.set_upper_limit(i, high)
        if not low < value < high:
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
    # The derivative of each internal variable by its parameter.
    derivatives = []
    for _, value, error, low, high, free in parameters.rows():
        if free:
            internal_value, internal_error = to_internal(value, error, low, high)
            values.append(internal_value)
            errors.append(internal_error)
            # With only an upper bound, the variable rises as the parameter falls.
            sign = -1 if low == -math.inf and high < math.inf else 1
            derivatives.append(sign * internal_error / error)
    size = len(values)

    if verdict.covariance is None:
        status = _NO_COVARIANCE
        inverse_hessian = [0.0] * (size * (size + 1) // 2)
    else:
        status = _POSITIVE if verdict.accurate else _MADE_POSITIVE
        scales = np.array(derivatives) / math.sqrt(2 * errordef)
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


def _unpickled(kind: Any, *state: Any) -> Any:
    made = kind.__new__(kind)
    made.__setstate__(state)
    return made
