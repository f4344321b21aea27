"""A template times its modifiers, with derivatives.

This is the evaluator behind plots, yields and debiasing. The engine's fused kernel sums many
templates at once, but takes their factors and the weights of their shapes from the helpers here.
"""

import math

import numpy as np

from finitemc._jit.calls import DONE, UNDEFINED, Call
from finitemc._jit.compilation import helper, inline, kernel
from finitemc._jit.records import Integers, Reals, Struct, as_reals, cast_to, run
from finitemc._typing import Floats
from finitemc.description.modifiers.base import Derivatives
from finitemc.model.templates.responses import ResponseRecord, as_derivatives, respond


class FactorState(Struct):
    """One factor at the present parameters. It begins as ``Derivatives`` does."""

    value: float
    first: float
    second: float
    #: The product of the template's earlier factors.
    earlier: float
    #: The derivative of the product of all its factors, the scale, through this one.
    scale_derivative: float


class EffectsRecord(Struct):
    """All effects on one template."""

    parameter_count: int
    #: How many doubles the weights of its shapes take, or the states of its factors.
    scratch_size: int
    factors: ResponseRecord
    factor_count: int
    shapes: ResponseRecord
    shape_count: int
    #: Null, or ``morphing.apply``; and the rules that it reads.
    morphing_routine: int
    logarithmic: int
    keeps_total: int
    #: Null, or ``apply_bin_factors``; and for each per-bin factor and bin, a parameter's index or −1.
    bin_factor_routine: int
    bin_factor_count: int
    bin_factors: Integers


class TemplateRecord(Struct):
    """The context of a ``Call`` to a template."""

    effects: EffectsRecord
    bins: int
    rows: Reals
    #: The distance between the rows of two toys.
    toy_stride: int


#: How many doubles the state of a factor takes, and the two weights of a shape.
FACTOR_SIZE = FactorState.dtype.itemsize // 8
SHAPE_SIZE = 2 * Derivatives.dtype.itemsize // 8

as_factor_states = cast_to(FactorState)
as_template = cast_to(TemplateRecord)
_as_effects = cast_to(EffectsRecord)


@inline
def multiply_factors(states: FactorState, count: int) -> float:
    """Return a template's scale from its factors' responses, and fill in each ``earlier``."""
    scale = 1.0
    for m in range(count):
        states[m].earlier = scale
        scale *= states[m].value
    return scale


@inline
def differentiate_scale(states: FactorState, count: int) -> None:
    """Fill in each ``scale_derivative``. Nothing is divided, so a factor may be zero."""
    later = 1.0
    for m in range(count - 1, -1, -1):
        state = states[m]
        state.scale_derivative = state.earlier * state.first * later
        later *= state.value


@inline
def _add_shapes(
    effects: EffectsRecord,
    rows: Reals,
    bins: int,
    values: Reals,
    all_weights: Derivatives,
    out: Reals,
    pairs: int,
) -> None:
    respond(
        effects.shapes, effects.shape_count, values, as_reals(all_weights), SHAPE_SIZE
    )
    for s in range(effects.shape_count):
        weights = all_weights[2 * s]
        odd = rows + (2 + 2 * s) * bins
        by_odd, by_even = weights[0].value, weights[1].value
        for i in range(bins):
            out[i] += by_odd * odd[i] + by_even * odd[bins + i]
        if pairs > 1:
            derivative = out + 2 * (1 + effects.shapes[s].parameter) * bins
            by_odd, by_even = weights[0].first, weights[1].first
            for i in range(bins):
                derivative[i] += by_odd * odd[i] + by_even * odd[bins + i]


@inline
def _apply_factors(
    effects: EffectsRecord,
    bins: int,
    values: Reals,
    states: FactorState,
    out: Reals,
    pairs: int,
) -> None:
    respond(
        effects.factors, effects.factor_count, values, as_reals(states), FACTOR_SIZE
    )
    scale = multiply_factors(states, effects.factor_count)
    for pair in range(1, pairs):
        _multiply(out + 2 * pair * bins, bins, scale)
    if pairs > 1:
        differentiate_scale(states, effects.factor_count)
        for m in range(effects.factor_count):
            derivative = out + 2 * (1 + effects.factors[m].parameter) * bins
            change = states[m].scale_derivative
            for i in range(bins):
                derivative[i] += change * out[i]
                derivative[bins + i] += 2 * scale * change * out[bins + i]
    _multiply(out, bins, scale)


@inline
def _multiply(moments: Reals, bins: int, scale: float) -> None:
    for i in range(bins):
        moments[i] *= scale
        moments[bins + i] *= scale * scale


def apply_bin_factors(
    effects: EffectsRecord, bins: int, values: Reals, out: Reals, pairs: int
) -> None:
    """Multiply each bin by the parameters that it has of its own."""
    for row in range(effects.bin_factor_count):
        for i in range(bins):
            parameter = effects.bin_factors[row * bins + i]
            if parameter < 0:
                continue
            factor = values[parameter]
            sumw, sumw2 = out[i], out[bins + i]
            for pair in range(pairs):
                out[2 * pair * bins + i] *= factor
                out[(2 * pair + 1) * bins + i] *= factor * factor
            if pairs > 1:
                derivative = out + 2 * (1 + parameter) * bins
                derivative[i] += sumw
                derivative[bins + i] += 2 * factor * sumw2


@helper
def _evaluate(
    effects: EffectsRecord,
    rows: Reals,
    bins: int,
    values: Reals,
    scratch: Reals,
    out: Reals,
    pairs: int,
) -> None:
    """``out`` has so many pairs of rows, for sumw and sumw2 and then their derivatives.

    It must hold zeros.
    """
    for i in range(2 * bins):
        out[i] = rows[i]
    _add_shapes(effects, rows, bins, values, as_derivatives(scratch), out, pairs)
    if effects.morphing_routine:
        run(effects.morphing_routine, effects, rows, bins, out, pairs)
    if effects.bin_factor_routine:
        run(effects.bin_factor_routine, effects, bins, values, out, pairs)
    _apply_factors(effects, bins, values, as_factor_states(scratch), out, pairs)


@kernel
def evaluate(
    effects: int, rows: int, values: Floats, scratch: Floats, out: Floats
) -> None:
    """Fill ``out``, which holds zeros in the shape (1 + derivatives, 2, bins)."""
    _evaluate(
        _as_effects(effects),
        as_reals(rows),
        out.shape[2],
        as_reals(values),
        as_reals(scratch),
        as_reals(out),
        len(out),
    )


def answer(call: Call) -> None:
    """The same for other kernels."""
    template = as_template(call.context)
    effects = template.effects
    bins = template.bins
    pairs = 1 + call.derivatives * effects.parameter_count
    for i in range(2 * bins * pairs):
        call.out[i] = 0.0
    scratch = np.empty(effects.scratch_size)
    rows = template.rows + call.toy * template.toy_stride
    _evaluate(effects, rows, bins, call.values, as_reals(scratch), call.out, pairs)
    finite = True
    for i in range(2 * bins):
        finite &= abs(call.out[i]) < math.inf
    call.outcome = DONE if finite else UNDEFINED
    scratch[0] = 0.0  # Numba frees an array after its last use
