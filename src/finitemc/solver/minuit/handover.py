"""Reading a Minuit object, and making one that holds a minimum found elsewhere.

``private.py`` does both quickly, through Minuit's private state. That state may change in any
release of iminuit, so it is tried once on a small fit. If anything differs, ``public.py`` takes
its place.
"""

import functools
import gc
from collections.abc import Iterable
from typing import Any

import numpy as np
from iminuit import Minuit, util

from finitemc.solver.minuit import private, public
from finitemc.solver.minuit.state import MinuitFunction, MinuitParameters, Verdict
from finitemc.solver.minuit.transformation import minuit_resolves
from finitemc.solver.minuit.trial import private_state_is_known
from finitemc.solver.tolerances import OFF_BOUND_ERRORS, OFF_BOUND_RANGE

__all__ = ["MinuitFunction", "MinuitParameters", "Verdict"]


@functools.cache
def _route() -> Any:
    """Return the module that suits the installed iminuit."""
    return private if private_state_is_known() else public


def read(minuit: Minuit) -> tuple[MinuitFunction, MinuitParameters]:
    """Return the function of a Minuit object, and a copy of its parameters."""
    return _route().read(minuit)  # type: ignore[no-any-return]


def owner(values: Any) -> Minuit | None:
    """Return the Minuit object that is given, or whose ``values`` are, or else ``None``."""
    if isinstance(values, util.ValueView):
        # The view keeps its Minuit object under a private name, so look for it by its type.
        owners = (each for each in gc.get_referents(values) if isinstance(each, Minuit))
        values = next(owners, None)
    return values if isinstance(values, Minuit) else None


def at_start(function: MinuitFunction, parameters: MinuitParameters) -> Minuit:
    """Make a Minuit object that has not run yet."""
    return _route().at_start(function, parameters)


def at_minimum(
    function: MinuitFunction,
    parameters: MinuitParameters,
    verdict: Verdict,
    start: MinuitParameters | None = None,
    minos: Iterable[util.MError] = (),
) -> Minuit:
    """Make a Minuit object that has found a minimum at the values of ``parameters``.

    Its method ``reset`` returns to ``start``, or else to the minimum.
    """
    parameters = _off_bounds(parameters)
    minuit = _route().at_minimum(function, parameters, verdict, start or parameters)
    for error in minos:
        # A subclass hands out a copy of these.
        Minuit.merrors.fget(minuit)[error.name] = error
    return minuit


def beyond_minuit(parameters: MinuitParameters) -> list[str]:
    """Name the free parameters whose errors Minuit's own methods cannot resolve."""
    return [
        name
        for name, value, error, low, high, free in parameters.rows()
        if free and not minuit_resolves(value, error, low, high)
    ]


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
