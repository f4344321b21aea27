"""A log-normal uncertainty of a sample's normalisation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from finitemc._arguments import real
from finitemc._jit.records import Reals
from finitemc._messages import warn
from finitemc._typing import Floats
from finitemc.binning.grid import Grid
from finitemc.description.modifiers.base import Derivatives, Effect, Factor, Modifier
from finitemc.description.modifiers.interpolation import smooth_abs
from finitemc.description.modifiers.systematic import Systematic

# A factor up to this is more likely a relative uncertainty, given by mistake.
_SUSPICIOUS_FACTOR = 0.5


def log_normal(theta: float, constants: Reals, out: Derivatives) -> None:
    """κ^θ, where ln κ passes smoothly from one side's value to the other's within |θ| < ½.

    The constants are the odd and the even part of the factor's logarithm at θ = 1.
    """
    odd = constants[0]
    even = constants[1]
    size, first, second = smooth_abs(2 * theta)
    value = math.exp(theta * odd + even * size / 2)
    rate = odd + even * first
    out.value = value
    out.first = value * rate
    out.second = value * (rate * rate + 2 * even * second)


def log_normal_factor(parameter: str, up: float, down: float) -> Factor:
    """The factor that is ``up`` at θ = +1 and ``down`` at θ = −1."""
    log_up = math.log(up)
    log_down = math.log(down)
    constants = (log_up - log_down) / 2, (log_up + log_down) / 2
    return Factor(log_normal, parameter, constants)


@dataclass(frozen=True, slots=True)
class LogNormalFactor(Modifier):
    """Combine's lnN or, if its parameter has no constraint, lnU."""

    parameter: str
    up: float
    down: float

    def effects(self, nominal: Floats) -> Sequence[Effect]:
        return (log_normal_factor(self.parameter, self.up, self.down),)


class LogNormal(Systematic):
    """An uncertainty of the normalisation, like Combine's ``lnN``.

    Parameters
    ----------
    up
        The factor at +1σ, such as 1.025.
    down
        The factor at −1σ. The default is ``1 / up``.
    """

    def __init__(self, up: float, down: float | None = None) -> None:
        self._up = _checked_factor(up)
        self._down = 1 / self._up if down is None else _checked_factor(down)
        largest_given = self._up if down is None else max(self._up, self._down)
        if largest_given <= _SUSPICIOUS_FACTOR:
            warn(
                f"LogNormal takes factors, so {self._up:g} leaves {self._up:.1%} of the sample at "
                f"+1σ. For an uncertainty of {self._up:.1%}, write {1 + self._up:g}. If it is "
                f"meant, also pass down={1 / self._up:.4g}."
            )

    def __repr__(self) -> str:
        return f"LogNormal({self._up:g}, {self._down:g})"

    def _modifier(
        self, parameter: str, nominal: Floats, grid: Grid, subject: str
    ) -> Modifier:
        return LogNormalFactor(parameter, self._up, self._down)


def _checked_factor(given: float) -> float:
    factor = real("A factor of LogNormal", given)
    if not 0 < factor < math.inf:
        raise ValueError(
            f"LogNormal takes positive factors, such as 1.05 for 5%, not {factor}."
        )
    return factor
