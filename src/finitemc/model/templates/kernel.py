"""A template whose shape is no sum of rows: cropped, morphed in logarithms, or with per-bin factors."""

import math

import numpy as np

from finitemc._jit.calls import DONE, UNDEFINED, Call
from finitemc._jit.compilation import inline
from finitemc._jit.records import Integers, Reals, Struct, cast_to
from finitemc.model.templates.modifiers import Modifier, blend, factor


class Shaped(Struct):
    """Its rows are laid out as those of any template."""

    parameters: int
    modifiers: Modifier
    modifier_count: int
    bins: int
    rows: Reals
    #: The distance between the rows of two variants.
    row_stride: int
    shape_count: int
    shapes: Integers
    #: Each shape's parameter is multiplied by this, and is blended within ±``smooth``.
    strengths: Reals
    smooth: float
    #: Whether the shapes' rows are the nominal one times changes of its logarithm.
    logarithmic: int
    cropped: int
    #: Whether morphing keeps the nominal total.
    normalised: int
    #: Rows with, for each bin, the place of a parameter that multiplies it, or −1.
    layer_count: int
    layers: Integers


as_shaped = cast_to(Shaped)


@inline
def _morph(s: Shaped, x: Reals, rows: Reals, out: Reals, count: int) -> None:
    """Write sumw before any factor, and ``count`` − 1 derivatives, to every second row."""
    bins = s.bins
    for i in range(bins):
        out[i], out[bins + i] = 0.0, rows[bins + i]
    for k in range(s.shape_count):
        theta, strength = x[s.shapes[k]] * s.strengths[k], s.strengths[k]
        size, slope, _ = blend(theta / s.smooth)
        odd, own = rows + (2 + 2 * k) * bins, out + 2 * (1 + s.shapes[k]) * bins
        for i in range(bins):
            out[i] += theta * odd[i] + s.smooth * size * odd[bins + i]
        for i in range(bins if count > 1 else 0):
            own[i] += strength * (odd[i] + slope * odd[bins + i])
    nominal = total = 0.0
    for i in range(bins):
        value, slope = rows[i] + out[i], 1.0
        if s.logarithmic:
            slope = math.exp(out[i] / rows[i]) if rows[i] > 0 else 0.0
            value = rows[i] * slope
        elif s.cropped and value < 0:
            value = slope = 0.0
        for row in range(1, count if slope != 1 else 0):
            out[2 * row * bins + i] *= slope
        out[i], nominal, total = value, nominal + rows[i], total + value
    for row in range(count - 1 if s.normalised and total > 0 else -1, -1, -1):
        own, change = out + 2 * row * bins, 0.0
        for i in range(bins if row else 0):
            change += own[i] / total
        for i in range(bins):
            own[i] = (own[i] - change * out[i]) * (nominal / total)


@inline
def _apply_layers(s: Shaped, x: Reals, out: Reals, count: int) -> None:
    bins = s.bins
    for at in range(s.layer_count * bins):
        p, i = s.layers[at], at % bins
        if p >= 0:
            for row in range(1, count):
                own, moved = out + (2 * row * bins + i), row == 1 + p
                own[0] = own[0] * x[p] + moved * out[i]
                own[bins] = (own[bins] * x[p] + 2 * moved * out[bins + i]) * x[p]
            out[i], out[bins + i] = out[i] * x[p], out[bins + i] * x[p] ** 2


def moments(call: Call) -> None:
    """Answer with sumw, sumw2 and their derivatives, of shape (rows, 2, bins)."""
    s, x, out = as_shaped(call.context), call.values, call.out
    count, bins = 1 + call.derivatives * s.parameters, s.bins
    for i in range(2 * count * bins):
        out[i] = 0.0
    _morph(s, x, s.rows + call.toy * s.row_stride, out, count)
    _apply_layers(s, x, out, count)
    known, scale = np.empty((s.modifier_count, 2)), 1.0
    for m in range(s.modifier_count):
        known[m, 0], slope, _ = factor(s.modifiers[m], x[s.modifiers[m].parameter])
        known[m, 1], scale = scale * slope, scale * known[m, 0]
    for row in range(1, count):
        for i in range(bins):
            out[2 * row * bins + i] *= scale
            out[(2 * row + 1) * bins + i] *= scale * scale
    later = 1.0
    for m in range(s.modifier_count - 1 if count > 1 else -1, -1, -1):
        own, slope = (
            out + 2 * (1 + s.modifiers[m].parameter) * bins,
            known[m, 1] * later,
        )
        for i in range(bins):
            own[i] += slope * out[i]
            own[bins + i] += 2 * scale * slope * out[bins + i]
        later *= known[m, 0]
    finite = True
    for i in range(bins):
        out[i], out[bins + i] = out[i] * scale, out[bins + i] * scale * scale
        finite &= abs(out[i]) + out[bins + i] < math.inf
    call.outcome = DONE if finite else UNDEFINED
