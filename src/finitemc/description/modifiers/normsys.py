"""HistFactory's uncertainty of a sample's normalisation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from finitemc._jit.records import Reals
from finitemc._typing import Floats
from finitemc.description.modifiers.base import Derivatives, Effect, Factor, Modifier


def polynomial_exponential(theta: float, constants: Reals, out: Derivatives) -> None:
    """HistFactory's code 4: 1 + c1 θ + … + c6 θ⁶ within |θ| < 1, and an exponential beyond.

    The constants are c1 to c6, and the factor's logarithms at +1 and at −1.
    """
    if abs(theta) >= 1:
        rate = constants[6] if theta > 0 else -constants[7]
        out.value = math.exp(rate * theta)
        out.first = rate * out.value
        out.second = rate * out.first
        return
    c1, c2, c3 = constants[0], constants[1], constants[2]
    c4, c5, c6 = constants[3], constants[4], constants[5]
    x, y = theta, theta * theta
    out.value = 1 + x * (c1 + y * (c3 + y * c5)) + y * (c2 + y * (c4 + y * c6))
    out.first = (
        c1 + y * (3 * c3 + y * 5 * c5) + x * (2 * c2 + y * (4 * c4 + y * 6 * c6))
    )
    out.second = 2 * c2 + y * (12 * c4 + y * 30 * c6) + x * (6 * c3 + y * 20 * c5)


@dataclass(frozen=True, slots=True)
class NormSys(Modifier):
    """A factor that is ``up`` at θ = +1 and ``down`` at θ = −1."""

    parameter: str
    up: float
    down: float

    def effects(self, nominal: Floats) -> Sequence[Effect]:
        up, down = self.up, self.down
        log_up, log_down = math.log(up), math.log(down)
        # The polynomial meets the exponentials with two derivatives. These are twice the
        # values that its odd and even parts, and their derivatives, need at θ = 1.
        rise_up, rise_down = up * log_up, down * log_down
        odd, even = up - down, up + down - 2
        odd1, even1 = rise_up - rise_down, rise_up + rise_down
        odd2 = rise_up * log_up - rise_down * log_down
        even2 = rise_up * log_up + rise_down * log_down
        constants = (
            (15 * odd - 7 * odd1 + odd2) / 16,
            (24 * even - 9 * even1 + even2) / 16,
            (-5 * odd + 5 * odd1 - odd2) / 8,
            (-12 * even + 7 * even1 - even2) / 8,
            (3 * odd - 3 * odd1 + odd2) / 16,
            (8 * even - 5 * even1 + even2) / 16,
            log_up,
            log_down,
        )
        return (Factor(polynomial_exponential, self.parameter, constants),)
