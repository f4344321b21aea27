"""Interpolation between a down and an up variation, as Combine and HistFactory share it."""

import math

from finitemc._jit.compilation import inline
from finitemc._jit.records import Reals
from finitemc.description.modifiers.base import Derivatives


@inline
def smooth_abs(x: float) -> tuple[float, float, float]:
    """|x| and its two derivatives, with a polynomial in place of the kink within |x| < 1."""
    if abs(x) >= 1:
        return abs(x), math.copysign(1.0, x), 0.0
    square = x * x
    value = square * (square * (3 * square - 10) + 15) / 8
    first = x * (square * (18 * square - 40) + 30) / 8
    second = (square * (90 * square - 120) + 30) / 8
    return value, first, second


def vertical(theta: float, constants: Reals, out: Derivatives) -> None:
    """Each bin moves linearly towards the variation on θ's side, and smoothly through zero.

    The constants are a strength that multiplies θ, the range that is smoothed, and their ratio.
    """
    strength = constants[0]
    smooth_range = constants[1]
    out[0].value = strength * theta
    out[0].first = strength
    out[0].second = 0.0
    ratio = constants[2]
    value, first, second = smooth_abs(ratio * theta)
    out[1].value = smooth_range * value
    out[1].first = strength * first
    out[1].second = strength * ratio * second


def vertical_constants(
    strength: float, smooth_range: float
) -> tuple[float, float, float]:
    """The constants of ``vertical``."""
    return strength, smooth_range, strength / smooth_range


#: Those with which it reaches each variation at θ = ±1.
UNIT_STRENGTH = vertical_constants(1.0, 1.0)
