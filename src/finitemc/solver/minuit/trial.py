"""A small fit that shows whether Minuit's private state is as ``private.py`` knows it.

A name may vanish, but it may also stay and mean something else. So Minuit's own fit is read and
written back, and the copy must report, and go on, as the original does.
"""

import math
from typing import Any

import numpy as np
from iminuit import Minuit

from finitemc.solver.minuit import private, public
from finitemc.solver.minuit.state import Verdict
from finitemc.solver.tolerances import TRIAL_AGREEMENT

#: One parameter has each kind of bound, and one is fixed. Their errors are 0.1 to 0.4.
_START = {"free": 0.9, "fixed": 7.0, "above": 2.1, "below": 2.9, "between": 4.1}
_BOUNDS = {"above": (-8, math.inf), "below": (-math.inf, 15), "between": (-9, 20)}


def _parabola(
    free: float, fixed: float, above: float, below: float, between: float
) -> float:
    first = (free - 1) / 0.1
    second = (above - 2) / 0.2 - first / 2
    third = (below - 3) / 0.3
    fourth = (between - 4) / 0.4 + third / 3
    return fixed + (first**2 + second**2 + third**2 + fourth**2) / 2


def private_state_is_known() -> bool:
    """True if ``private.py`` reads and writes Minuit's state rightly. This takes milliseconds."""
    try:
        return set(Minuit.__slots__) == private.KNOWN_SLOTS and _copy_agrees()
    except Exception:  # another version may fail in any way
        return False


def _copy_agrees() -> bool:
    original = Minuit(_parabola, **_START)
    original.errordef = Minuit.LIKELIHOOD
    original.fixed["fixed"] = True
    for name, bounds in _BOUNDS.items():
        original.limits[name] = bounds
    _, start = public.read(original)
    fmin = original.migrad().hesse().fmin

    function, parameters = private.read(original)
    if function[:4] != (_parabola, False, False, Minuit.LIKELIHOOD):
        return False
    covariance = np.array(original.covariance)
    verdict = Verdict(
        fmin.fval, covariance, True, True, fmin.edm, fmin.nfcn, "Migrad", 0
    )
    for valid, accurate in ((False, True), (True, False)):
        flawed = verdict._replace(valid=valid, accurate=accurate)
        copy = private.at_minimum(function, parameters, flawed, start)
        reported = copy.valid, copy.accurate, copy.fmin.has_reached_call_limit
        if reported != (valid, accurate, False):
            return False

    copy = private.at_minimum(function, parameters, verdict, start)
    if (copy.fmin.nfcn, copy.fmin.edm) != (fmin.nfcn, fmin.edm):
        return False
    if not _agree(_numbers(copy), _numbers(original)):
        return False
    # A new errordef rescales the covariance from Minuit's internal one, and Minos starts there.
    for minuit in (copy, original):
        minuit.errordef = Minuit.LEAST_SQUARES
        minuit.minos("between")
    return _agree(_numbers(copy), _numbers(original))


def _numbers(minuit: Minuit) -> list[Any]:
    """List what a Minuit object reports through its public names."""
    numbers = [minuit.fval, minuit.valid, minuit.accurate, minuit.fmin.errordef]
    for p in (*minuit.params, *minuit.init_params):
        numbers += p.value, p.error, p.is_fixed, p.lower_limit or 0, p.upper_limit or 0
        numbers += p.merror or (0, 0)
    return [*numbers, *np.ravel(minuit.covariance)]


def _agree(found: list[Any], expected: list[Any]) -> bool:
    # The least covariance that is not zero is 0.01.
    return np.allclose(found, expected, TRIAL_AGREEMENT, TRIAL_AGREEMENT / 100)
