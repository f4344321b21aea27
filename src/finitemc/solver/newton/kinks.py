"""Minima where the gradient jumps, as with np.abs or np.clip of a parameter.

This is a bundle method (Lemaréchal 1975). Gradients from both sides of a kink together
model the cost as the highest of several parabolas, and that model's minimum lies on the kink.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from finitemc._typing import Bools, Floats
from finitemc.engine.objective import EXACT, FISHER, GRADIENT, PARTIAL
from finitemc.engine.packed import Packed
from finitemc.solver.newton.iteration import LOOSE

# In −ln L.
_TOLERANCE = 1e-7
# A gradient from far away counts for less, since the cost need not be convex.
_DISTRUST = 0.05
_BLENDS = 1e-4, 1e-2, 0.25, 1.0
_RIDGE = 1e-9
_MOST_CUTS = 40
_MOST_STEPS = 150


class Model:
    """A packed problem's free parameters, for Python."""

    def __init__(self, packed: Packed, toy: int, free: Bools, frame: Floats) -> None:
        self._packed, self._variant, self._frame, self.free = (
            packed,
            toy,
            frame,
            free,
        )
        self.low, self.high = frame[:2, free]

    def at(self, x: Floats, order: int) -> tuple[float, Floats, Floats]:
        """The value, gradient and curvature; NaN where the model is undefined."""
        points = x
        try:
            if order == EXACT:
                bends = np.abs(
                    self._packed.expansion(x, PARTIAL, self._variant)[2].diagonal()
                )
                with np.errstate(divide="ignore"):
                    widths = np.where(self.free, 1 / np.sqrt(bends), 0.0)
                points = np.array([x, *self._frame[:2], widths, self._frame[2]])
            value, gradient, matrix = self._packed.expansion(
                points, order, self._variant
            )
        except (ValueError, ArithmeticError):
            value, gradient = math.nan, np.full(len(x), math.nan)
            matrix = np.outer(gradient, gradient)
        return (
            value,
            gradient[self.free],
            matrix[self.free][:, self.free] if len(matrix) else matrix,
        )

    def curvature(
        self, x: Floats, order: int = PARTIAL
    ) -> tuple[Floats, Floats] | None:
        """Units, and in those the Cholesky factor of the Hessian made positive definite."""
        hessian, fisher = self.at(x, order)[2], self.at(x, FISHER)[2]
        bends = np.maximum(fisher.diagonal(), np.abs(hessian.diagonal()))
        units = np.where(bends > 0, bends, self._frame[2, self.free] ** -2.0) ** -0.5
        for blend in _BLENDS:
            matrix = ((1 - blend) * hessian + blend * fisher) * np.outer(units, units)
            try:
                factor: Any = np.linalg.cholesky(matrix + _RIDGE * np.eye(len(units)))
            except np.linalg.LinAlgError:
                continue
            return (units, factor) if np.isfinite(factor).all() else None
        return None

    def covariance(self, x: Floats) -> Floats:
        """A stand-in for all parameters' covariance, where there is no true one."""
        result = np.zeros((len(x), len(x)))
        if found := self.curvature(x, EXACT):
            root = np.linalg.inv(found[1]) * found[0]
            result[np.ix_(self.free, self.free)] = root.T @ root
        return result


class _Cut(NamedTuple):
    x: Floats
    value: float
    gradient: Floats


def descend(model: Model, x: Floats, most_steps: int) -> tuple[Floats, float]:
    """A minimum and its value, or NaN for that if it finds none."""
    x = x.copy()
    here = _Cut(x[model.free], *model.at(x, GRADIENT)[:2])
    cuts, stiffness, curvature, gain = [here], 1.0, model.curvature(x), 1.0
    for _ in range(min(most_steps, _MOST_STEPS)):
        if curvature is None or not np.isfinite(here.gradient).all():
            break
        step, gain, bound, weights = _best_step(
            model, here, cuts, *curvature, stiffness, gain
        )
        arrived = bound * stiffness < _TOLERANCE + 1e-14 * abs(here.value)
        if arrived or not gain > 0:
            return x, here.value if bound * stiffness < LOOSE else math.nan
        trial = x.copy()
        trial[model.free] = np.clip(here.x + step, model.low, model.high)
        new = _Cut(trial[model.free], *model.at(trial, GRADIENT)[:2])
        cuts = [c for i, c in enumerate(cuts) if weights[i] > 0 or i >= len(cuts) - 3]
        if new.value < here.value - gain / 10 and np.isfinite(new.gradient).all():
            x, here, curvature = trial, new, model.curvature(trial)
            cuts, stiffness = [*cuts[-_MOST_CUTS:], new], max(stiffness / 4, 1.0)
        elif (
            math.isfinite(new.value)
            and _errors(here, [new], *curvature)[1][0] < gain / 2
        ):
            cuts.append(new)
        else:  # this gradient says too little about the neighbourhood
            stiffness *= 4
        if not any(cut is here for cut in cuts):
            cuts.append(here)
    return x, math.nan


def _errors(
    here: _Cut, cuts: list[_Cut], units: Floats, factor: Floats
) -> tuple[Floats, Floats]:
    """Each cut's parabola as seen from ``here``: its gradient, and how far below it lies."""
    away = np.array([cut.x - here.x for cut in cuts]) / units
    gradients = np.array([cut.gradient for cut in cuts]) * units
    bent = away @ factor @ factor.T
    square = (away * bent).sum(axis=1)
    reached = [cut.value for cut in cuts] - (gradients * away).sum(axis=1) + square / 2
    return gradients - bent, np.maximum(
        np.abs(here.value - reached), _DISTRUST * square
    )


def _best_step(
    model: Model,
    here: _Cut,
    cuts: list[_Cut],
    units: Floats,
    factor: Floats,
    stiffness: float,
    last_gain: float,
) -> tuple[Floats, float, float, Floats]:
    """The step to the model's minimum, its gain, a proven bound on that, and each cut's weight.

    With the curvature whitened and the model's height as one more coordinate, this is the
    nearest point of a polyhedron, which Lawson and Hanson reduce to least squares.
    """
    from scipy.optimize import nnls

    gradients, errors = _errors(here, cuts, units, factor)
    whiten = np.linalg.inv(factor) / math.sqrt(stiffness)
    depth = 100 * max(last_gain, 1e-3)
    heights = np.full((len(cuts), 1), math.sqrt(depth))
    rows = [np.c_[-gradients @ whiten.T, heights, depth - errors]]
    for sign, limits in ((1, model.low), (-1, model.high)):
        near = np.abs(limits - here.x) < 1e12 * units
        distance = ((limits - here.x) / units)[near]
        rows.append(sign * np.c_[whiten.T[near], 0 * distance, distance])
    plain = np.concatenate(rows)
    system = plain.copy()
    system[:, -1] /= math.sqrt(depth)
    norms = np.linalg.norm(system, axis=1)
    system /= norms[:, np.newaxis]
    target = np.eye(system.shape[1])[-1]
    try:
        weights = nnls(system.T, target, maxiter=30 * len(system))[0]
    except (RuntimeError, ValueError):
        return here.x, math.nan, math.nan, errors
    residual = weights @ system - target
    step = (-residual[:-2] / residual[-1] * math.sqrt(depth)) @ whiten
    # By duality, any mixture of the cuts bounds the gain, whatever rounding did to the step.
    shares = weights / norms / (weights / norms)[: len(cuts)].sum()
    slacks = np.concatenate([errors, -plain[len(cuts) :, -1]])
    bound = np.square(shares @ plain[:, :-2]).sum() / 2 + shares @ slacks
    return step * units, float(np.min(errors - gradients @ step)), float(bound), weights
