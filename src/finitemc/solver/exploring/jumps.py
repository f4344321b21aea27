"""The check for parameters that act in steps, such as a cut on events.

No gradient shows what such a parameter does, so a fit can end anywhere.
"""

import contextlib
import math

import numpy as np

from finitemc._messages import warn
from finitemc._typing import Floats
from finitemc.engine.objective import PARTIAL
from finitemc.solver.problem import Problem
from finitemc.solver.tolerances import (
    HIDDEN_GAIN,
    JUMP_ABSOLUTE_NOISE,
    JUMP_RELATIVE_NOISE,
    LOCAL_STEP,
    LOWER_MINIMUM,
    MISSED_CHANGE,
    PARABOLIC,
    PREDICTION_NOISE,
)

_HALVINGS = 26
# Over the last six halvings, the change of a continuous prediction falls 64-fold, and that
# across a jump not at all. The threshold lies midway on a logarithmic scale.
_COMPARED_HALVINGS = 6
_CONTINUOUS_FALL = 8
# In units of a parameter's size: the range that is examined without a curvature, and at most.
_DEFAULT_WIDTH = 0.25
_LARGEST_WIDTH = 100


class _CostSlice:
    """The cost along one parameter, with all others fixed at ``x``."""

    def __init__(self, problem: Problem, x: Floats, index: int, value: float) -> None:
        self._problem = problem
        self._x = x.copy()
        self._index = index
        self._value = value
        self.centre = float(x[index])
        self.bounds = problem.bounds[:, index]
        self.noise = JUMP_ABSOLUTE_NOISE + JUMP_RELATIVE_NOISE * abs(value)
        self._rises = {self.centre: 0.0}

    def rise(self, position: float) -> float:
        """Return the cost above that at the centre, in χ², or NaN if it is undefined."""
        if position not in self._rises:
            self._x[self._index] = position
            try:
                self._rises[position] = self._problem.value(self._x) - self._value
            except (ValueError, ArithmeticError):
                self._rises[position] = math.nan
        return self._rises[position]

    def lowest(self) -> tuple[float, float]:
        """Return the lowest rise seen so far, and its position."""
        seen = self._rises.items()
        return min((rise, position) for position, rise in seen if not math.isnan(rise))

    def prediction_change(self, *positions: float) -> float:
        """Return the most that any bin's prediction differs between these positions."""
        predictions = []
        for position in np.clip(positions, *self.bounds):
            self._x[self._index] = position
            predictions.append(self._problem.total.predictions(self._x))
        change = np.ptp(predictions, axis=0)
        real = change > PREDICTION_NOISE * np.abs(predictions[0])
        return float(np.where(real, change, 0.0).max())


def warn_of_jumps(problem: Problem, x: Floats) -> float | None:
    """Warn of each parameter that acts in steps around ``x``.

    Returns how much lower a cost the steps hid, in χ², or ``None`` if there are no steps.
    """
    suspects = [i for i in problem.total.may_jump if problem.free[i]]
    if not suspects:
        return None
    gains = []
    with (
        np.errstate(all="ignore"),
        contextlib.suppress(ValueError, ArithmeticError),
        problem.confining(),
    ):
        curvatures = np.abs(problem.total.packed.expansion(x, PARTIAL)[2].diagonal())
        value = problem.value(x)
        for i in suspects:
            cost = _CostSlice(problem, x, i, value)
            if _acts_in_steps(cost, curvatures[i], problem.sizes[i]):
                rise, position = cost.lowest()
                _warn(problem.names[i], -rise, position)
                gains.append(-rise)
    return max(gains, default=None)


def _acts_in_steps(cost: _CostSlice, curvature: float, size: float) -> bool:
    """Whether steps within one error of the centre make the cost differ from its parabola."""
    width = curvature**-0.5 if curvature > 0 else _DEFAULT_WIDTH * size
    width = min(width, _LARGEST_WIDTH * max(size, abs(cost.centre)))
    ends = np.clip([cost.centre - width, cost.centre + width], *cost.bounds)
    low, high = ends.tolist()
    parabola = (ends - cost.centre) ** 2 * curvature
    misfit = np.abs([cost.rise(low), cost.rise(high)] - parabola)
    if not (misfit > PARABOLIC).any():
        return False
    if _has_jump(cost, low, high):
        return True
    # A turn-on that is sharper than the events are dense hides as much as a cut.
    return _derivative_misses_change(cost, width) and cost.lowest()[0] < -HIDDEN_GAIN


def _has_jump(cost: _CostSlice, low: float, high: float) -> bool:
    """Close in on the cost's largest second difference, and see whether the model jumps there."""
    bracket = [low, (low + high) / 2, high]
    brackets = []
    for _ in range(_HALVINGS):
        left, middle, right = bracket
        positions = [left, (left + middle) / 2, middle, (middle + right) / 2, right]
        rises = [cost.rise(position) for position in positions]
        differences = np.nan_to_num(np.abs(np.diff(rises, 2)))
        if len(set(positions)) < len(positions):  # floats resolve no more
            break
        if differences.max() <= cost.noise:
            return False
        first = int(differences.argmax())
        bracket = positions[first : first + 3]
        brackets.append(bracket)
    if len(brackets) <= _COMPARED_HALVINGS:
        return False
    # The cost also jumps where a penalty sets in, but the prediction does not.
    narrow = cost.prediction_change(*brackets[-1])
    wide = cost.prediction_change(*brackets[-1 - _COMPARED_HALVINGS])
    return narrow > wide / _CONTINUOUS_FALL


def _derivative_misses_change(cost: _CostSlice, width: float) -> bool:
    """Whether the prediction changes far more over an error than its derivative implies."""
    local = cost.prediction_change(cost.centre, cost.centre + LOCAL_STEP * width)
    overall = cost.prediction_change(cost.centre - width, cost.centre + width)
    return local * MISSED_CHANGE < overall


def _warn(name: str, gain: float, position: float) -> None:
    lower = ""
    if gain > LOWER_MINIMUM:
        lower = f" The cost is {gain:.3g} lower in −2 ln L at {position:.6g}."
    warn(
        f"Parameter {name!r} acts in steps, which a fit cannot follow, so its value and all "
        f"errors may be wrong.{lower} Replace the cut by a smooth "
        "turn-on that spans many events, compute in float64, or fix the parameter."
    )
