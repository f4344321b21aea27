"""What parameters do to templates.

A template's scale is a product of factors; sumw goes with it, and sumw2 with its square.
A shape variation has two rows, (up − down)/2 and (up + down)/2 − nominal. They add to sumw
with the weights θ and ``blend(θ)``, times the scale.
"""

import math

from finitemc._jit.compilation import inline, kernel
from finitemc._jit.records import Struct, cast_to
from finitemc._typing import Floats, Ints

#: The parameter itself is the factor.
LINEAR = 0
#: exp(θ ln κ), with ln κ blended within |θ| < ½, as in CMS Combine.
LOG_NORMAL = 1
#: The same outside |θ| < 1, and a polynomial inside: HistFactory's code 4.
POLYNOMIAL = 2


class Modifier(Struct):
    """One factor of a scale."""

    kind: int
    parameter: int
    log_up: float
    log_down: float
    # The polynomial is 1 + c1 θ + … + c6 θ⁶.
    c1: float
    c2: float
    c3: float
    c4: float
    c5: float
    c6: float


as_modifiers = cast_to(Modifier)


@inline
def blend(x: float) -> tuple[float, float, float]:
    """|x|, smoothed within |x| < 1 as in Combine and HistFactory, and two derivatives."""
    if abs(x) >= 1:
        return abs(x), math.copysign(1.0, x), 0.0
    y = x * x
    return (
        y * (y * (3 * y - 10) + 15) / 8,
        x * (y * (18 * y - 40) + 30) / 8,
        (y * (90 * y - 120) + 30) / 8,
    )


@inline
def factor(m: Modifier, x: float) -> tuple[float, float, float]:
    """A factor and its first two derivatives."""
    if m.kind == LINEAR:
        return x, 1.0, 0.0
    if m.kind == POLYNOMIAL and abs(x) < 1:
        y = x * x
        even, odd = m.c2 + y * (m.c4 + y * m.c6), m.c1 + y * (m.c3 + y * m.c5)
        slope = m.c1 + y * (3 * m.c3 + y * 5 * m.c5)
        slope += x * (2 * m.c2 + y * (4 * m.c4 + y * 6 * m.c6))
        bend = 2 * m.c2 + y * (12 * m.c4 + y * 30 * m.c6)
        bend += x * (6 * m.c3 + y * 20 * m.c5)
        return 1 + x * odd + y * even, slope, bend
    odd, even = (m.log_up - m.log_down) / 2, (m.log_up + m.log_down) / 2
    size, slope, bend = blend(2 * x)
    value, rate = math.exp(x * odd + even * size / 2), odd + even * slope
    return value, value * rate, value * (rate * rate + 2 * even * bend)


@kernel
def coefficients(
    x: Floats, modifiers: int, count: int, shapes: Ints, out: Floats
) -> None:
    """Write the weights of one template's rows to ``out[0]``.

    Any further rows of ``out`` are zeros, and get the derivatives by each of ``x``.
    """
    chain, derivatives = as_modifiers(modifiers), len(out) - 1
    scale = 1.0
    for m in range(count):
        value, slope, _ = factor(chain[m], x[chain[m].parameter])
        for p in range(derivatives):
            out[1 + p, 0] *= value
        if derivatives:
            out[1 + chain[m].parameter, 0] += scale * slope
        scale *= value
    out[0, 0], out[0, 1] = scale, scale * scale
    for p in range(derivatives):
        out[1 + p, 1] = 2 * scale * out[1 + p, 0]
    for s in range(len(shapes)):
        theta = x[shapes[s]]
        size, slope, _ = blend(theta)
        for row in range(len(out)):
            out[row, 2 + 2 * s] = out[row, 0] * theta
            out[row, 3 + 2 * s] = out[row, 0] * size
        if derivatives:
            out[1 + shapes[s], 2 + 2 * s] += scale
            out[1 + shapes[s], 3 + 2 * s] += scale * slope
