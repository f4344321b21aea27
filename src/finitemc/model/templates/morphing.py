"""What Combine does to a sample after its shapes are summed, with exact second derivatives.

Let u be a bin's nominal yield plus its shapes. The bin then gets v = max(u, 0) or, for
logarithmic morphing, v = nominal × exp(u/nominal − 1). Last, all bins may be multiplied
by N = Σ nominal / Σ v, which restores the total.
"""

import math

import numpy as np

from finitemc._jit.calls import DONE, Call
from finitemc._jit.compilation import inline
from finitemc._jit.records import Reals, as_reals
from finitemc.model.templates.kernel import (
    SHAPE_SIZE,
    EffectsRecord,
    as_template,
)
from finitemc.model.templates.responses import as_derivatives, respond


@inline
def _transform(effects: EffectsRecord, nominal: float, u: float) -> tuple[float, float]:
    """v and dv/du."""
    if not effects.logarithmic:
        return (0.0, 0.0) if u < 0 else (u, 1.0)
    ratio = math.exp((u - nominal) / nominal) if nominal > 0 else 0.0
    return nominal * ratio, ratio


@inline
def _total(row: Reals, bins: int) -> float:
    total = 0.0
    for i in range(bins):
        total += row[i]
    return total


def apply(
    effects: EffectsRecord, rows: Reals, bins: int, out: Reals, pairs: int
) -> None:
    """Turn u and its derivatives, in every second row of ``out``, into N v and its derivatives."""
    for i in range(bins):
        out[i], gain = _transform(effects, rows[i], out[i])
        if gain != 1:
            for pair in range(1, pairs):
                out[2 * pair * bins + i] *= gain
    total = _total(out, bins)
    if not (effects.keeps_total and total > 0):
        return
    norm = _total(rows, bins) / total
    for pair in range(1, pairs):
        derivative = out + 2 * pair * bins
        growth = _total(derivative, bins) / total
        for i in range(bins):
            derivative[i] = (derivative[i] - growth * out[i]) * norm
    for i in range(bins):
        out[i] *= norm


def hessian(call: Call) -> None:
    """Answer with the Hessian of Σ λ N v, for the weights λ in ``call.adjoints``.

    The template must have one parameter for each shape, and no other effects. With
    μ = λ − Σ λ v / Σ v, and subscripts for derivatives, the Hessian is

        N Σ μ v_st − N (Σ v_s Σ μ v_t + Σ v_t Σ μ v_s) / Σ v.
    """
    template = as_template(call.context)
    effects = template.effects
    bins, count = template.bins, effects.shape_count
    rows = template.rows + call.toy * template.toy_stride
    scratch = np.zeros((3 + count) * bins + (SHAPE_SIZE + 2) * count)
    yields = as_reals(scratch)
    gains, mu, changes = yields + bins, yields + 2 * bins, yields + 3 * bins
    growths = changes + count * bins
    pulls = growths + count
    weights = as_derivatives(pulls + count)

    respond(effects.shapes, count, call.values, as_reals(weights), SHAPE_SIZE)
    for s in range(count):
        by_odd, by_even = weights[2 * s], weights[2 * s + 1]
        odd, change = rows + (2 + 2 * s) * bins, changes + s * bins
        for i in range(bins):
            yields[i] += by_odd.value * odd[i] + by_even.value * odd[bins + i]
            change[i] = by_odd.first * odd[i] + by_even.first * odd[bins + i]

    weighted = 0.0
    for i in range(bins):
        yields[i], gains[i] = _transform(effects, rows[i], rows[i] + yields[i])
        weighted += call.adjoints[i] * yields[i]
    total = _total(yields, bins)
    normalises = effects.keeps_total and total > 0
    norm = _total(rows, bins) / total if normalises else 1.0
    inverse_total = 1 / total if normalises else 0.0
    # From here on, mu holds N μ dv/du.
    for i in range(bins):
        mu[i] = norm * (call.adjoints[i] - weighted * inverse_total) * gains[i]

    for s in range(count):
        by_odd, by_even = weights[2 * s], weights[2 * s + 1]
        odd, change = rows + (2 + 2 * s) * bins, changes + s * bins
        own = 0.0
        for i in range(bins):
            growths[s] += gains[i] * change[i] * inverse_total
            pulls[s] += mu[i] * change[i]
            own += mu[i] * (by_odd.second * odd[i] + by_even.second * odd[bins + i])
        for t in range(s + 1):
            entry = -growths[s] * pulls[t] - growths[t] * pulls[s]
            if effects.logarithmic:  # then d²v/du² is dv/du over the nominal yield
                for i in range(bins):
                    if rows[i] > 0:
                        entry += mu[i] * change[i] * changes[t * bins + i] / rows[i]
            call.out[s * count + t] = call.out[t * count + s] = entry
        call.out[s * count + s] += own
    call.outcome = DONE
    scratch[0] = 0.0  # Numba frees an array after its last use
