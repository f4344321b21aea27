"""Minima where the gradient jumps, as with np.abs or np.clip of a parameter.

This is a bundle method (Lemaréchal 1975). Each point that has been evaluated gives a "cut": a
parabola with the value and gradient found there. The highest of these parabolas models the
cost, and with cuts from both sides of a kink, that model has its minimum on the kink.
"""

import math
from typing import NamedTuple

import numpy as np

from finitemc._typing import Floats
from finitemc.engine.objective import GRADIENT
from finitemc.solver.newton.expansion import CostExpansion, PositiveCurvature
from finitemc.solver.tolerances import (
    BUNDLE_DISTRUST,
    BUNDLE_EDM,
    BUNDLE_FAR_BOUND,
    BUNDLE_LEAST_GAIN,
    LOOSE_EDM,
    RELATIVE_NOISE,
    SUFFICIENT_GAIN,
)

_MOST_CUTS = 40
# So many of the latest cuts are kept even if the last step did not use them.
_RECENT_CUTS = 3
_MOST_STEPS = 150
# The stiffness multiplies the model's curvature, and changes by this factor.
_STIFFNESS_FACTOR = 4
# The subproblem aims at a point so many times the last gain below the present value.
_DEPTH = 100


class _Cut(NamedTuple):
    """The free parameters at one point, and the cost's value and gradient there."""

    x: Floats
    value: float
    gradient: Floats


class _BundleStep(NamedTuple):
    """The step to the minimum of the cuts' model."""

    shift: Floats
    #: The gain that the model predicts for the step, and a proven upper bound on any gain.
    gain: float
    most_gain: float
    #: A weight for each cut, which is zero if the cut plays no part.
    weights: Floats


def descend(cost: CostExpansion, x: Floats, most_steps: int) -> tuple[Floats, float]:
    """Return a minimum and its −ln L, or the last point and NaN if none is found."""
    x = x.copy()
    here = _cut_at(cost, x)
    cuts = [here]
    curvature = cost.curvature(x)
    stiffness = 1.0
    gain = 1.0
    for _ in range(min(most_steps, _MOST_STEPS)):
        if curvature is None or not np.isfinite(here.gradient).all():
            break
        step = _best_step(cost, here, cuts, curvature, stiffness, gain)
        gain = step.gain
        edm = step.most_gain * stiffness
        if edm < BUNDLE_EDM + RELATIVE_NOISE * abs(here.value) or not gain > 0:
            return x, here.value if edm < LOOSE_EDM else math.nan

        trial = x.copy()
        trial[cost.free] = np.clip(here.x + step.shift, cost.low, cost.high)
        new = _cut_at(cost, trial)
        cuts = _still_useful(cuts, step.weights)
        lower = new.value < here.value - SUFFICIENT_GAIN * gain
        if lower and np.isfinite(new.gradient).all():
            x = trial
            here = new
            curvature = cost.curvature(trial)
            cuts = [*cuts[-_MOST_CUTS:], new]
            stiffness = max(stiffness / _STIFFNESS_FACTOR, 1.0)
        elif _improves_model(new, here, curvature, gain):
            cuts.append(new)
        else:
            stiffness *= _STIFFNESS_FACTOR
        if not any(cut is here for cut in cuts):
            cuts.append(here)
    return x, math.nan


def _cut_at(cost: CostExpansion, x: Floats) -> _Cut:
    value, gradient, _ = cost.at(x, GRADIENT)
    return _Cut(x[cost.free], value, gradient)


def _still_useful(cuts: list[_Cut], weights: Floats) -> list[_Cut]:
    first_recent = len(cuts) - _RECENT_CUTS
    return [cut for i, cut in enumerate(cuts) if weights[i] > 0 or i >= first_recent]


def _improves_model(
    cut: _Cut, here: _Cut, curvature: PositiveCurvature, gain: float
) -> bool:
    """Whether the cut of a rejected step says enough about the cost near ``here``."""
    if not math.isfinite(cut.value):
        return False
    _, gaps = _seen_from(here, [cut], curvature)
    return bool(gaps[0] < gain / 2)


def _seen_from(
    here: _Cut, cuts: list[_Cut], curvature: PositiveCurvature
) -> tuple[Floats, Floats]:
    """Return each cut's gradient at ``here``, and how far its parabola lies below the cost."""
    units, factor = curvature
    offsets = np.array([cut.x - here.x for cut in cuts]) / units
    gradients = np.array([cut.gradient for cut in cuts]) * units
    values = np.array([cut.value for cut in cuts])
    gradient_changes = offsets @ factor @ factor.T
    squares = (offsets * gradient_changes).sum(axis=1)
    values_here = values - (gradients * offsets).sum(axis=1) + squares / 2
    gaps = np.maximum(np.abs(here.value - values_here), BUNDLE_DISTRUST * squares)
    return gradients - gradient_changes, gaps


def _best_step(
    cost: CostExpansion,
    here: _Cut,
    cuts: list[_Cut],
    curvature: PositiveCurvature,
    stiffness: float,
    last_gain: float,
) -> _BundleStep:
    """Minimise the highest of the cuts' parabolas within the bounds.

    With the curvature whitened and the model's height as one more coordinate, this is the
    nearest point of a polyhedron, which Lawson and Hanson reduce to non-negative least squares.
    """
    from scipy.optimize import nnls

    gradients, gaps = _seen_from(here, cuts, curvature)
    whiten = np.linalg.inv(curvature.factor) / math.sqrt(stiffness)
    depth = _DEPTH * max(last_gain, BUNDLE_LEAST_GAIN)
    # A face's row holds its normal in the whitened parameters and the height, and its offset.
    heights = np.full((len(cuts), 1), math.sqrt(depth))
    cut_faces = np.c_[-gradients @ whiten.T, heights, depth - gaps]
    bound_faces = _bound_faces(cost, here, curvature.units, whiten)
    faces = np.concatenate([cut_faces, *bound_faces])

    system = faces.copy()
    system[:, -1] /= math.sqrt(depth)
    norms = np.linalg.norm(system, axis=1)
    system /= norms[:, np.newaxis]
    target = np.eye(system.shape[1])[-1]
    try:
        weights = nnls(system.T, target, maxiter=30 * len(system))[0]
    except (RuntimeError, ValueError):
        return _BundleStep(here.x, math.nan, math.nan, gaps)
    residual = weights @ system - target
    shift = (-residual[:-2] / residual[-1] * math.sqrt(depth)) @ whiten
    gain = np.min(gaps - gradients @ shift)

    # By duality, any mixture of the cuts bounds the gain, whatever rounding did to the step.
    mixture = weights / norms
    mixture /= mixture[: len(cuts)].sum()
    slacks = np.concatenate([gaps, -faces[len(cuts) :, -1]])
    most_gain = np.square(mixture @ faces[:, :-2]).sum() / 2 + mixture @ slacks
    return _BundleStep(shift * curvature.units, float(gain), float(most_gain), weights)


def _bound_faces(
    cost: CostExpansion, here: _Cut, units: Floats, whiten: Floats
) -> list[Floats]:
    """Return the polyhedron's faces for the lower bounds, and those for the upper bounds."""
    faces = []
    for sign, bounds in ((1, cost.low), (-1, cost.high)):
        near = np.abs(bounds - here.x) < BUNDLE_FAR_BOUND * units
        offsets = ((bounds - here.x) / units)[near]
        faces.append(sign * np.c_[whiten.T[near], 0 * offsets, offsets])
    return faces
