"""From parameters to the coefficients of template rows, and back for gradients.

Template j has the rows 2j (sumw) and 2j + 1 (sumw2). Their coefficients are its scale,
a product of factors, and the square of that. Each shape variation has two further rows,
(up − down)/2 and (up + down)/2 − nominal, which add to sumw.
"""

import math

import numpy as np
from numpy.typing import NDArray

from finitemc._typing import Floats
from finitemc.kernels.jit import inline, kernel

#: The parameter itself is a factor.
LINEAR = 0
#: A factor exp(θ ln κ), with ln κ blended within |θ| < ½, as in CMS Combine.
LOG_NORMAL = 1
#: The same outside |θ| < 1, and a polynomial inside: HistFactory's code 4.
POLYNOMIAL = 2
#: A shape variation, as in CMS Combine and HistFactory's code 4p.
SHAPE = 3

MODIFIER = np.dtype(
    [
        ("kind", np.int64),
        ("parameter", np.int64),
        ("template_row", np.int64),
        ("shape_row", np.int64),
        ("log_up", np.float64),
        ("log_down", np.float64),
        ("powers", np.float64, 6),
    ]
)
Modifiers = NDArray[np.void]


@inline
def _step(x: float) -> tuple[float, float]:
    """The sign of x, smoothed within |x| < 1 to second order, and its derivative."""
    x = min(max(x, -1.0), 1.0)
    square = x * x
    return x * (square * (3 * square - 10) + 15) / 8, 15 / 8 * (square - 1) ** 2


@inline
def _factor(modifier: np.void, theta: float) -> tuple[float, float]:
    """A modifier's factor on the scale, and its derivative."""
    kind = modifier["kind"]
    if kind == LINEAR:
        return theta, 1.0
    if kind == SHAPE:
        return 1.0, 0.0
    if kind == POLYNOMIAL and abs(theta) < 1:
        value = slope = 0.0
        for order in range(5, -1, -1):
            slope = slope * theta + (order + 1) * modifier["powers"][order]
            value = value * theta + modifier["powers"][order]
        return 1 + theta * value, slope
    odd = (modifier["log_up"] - modifier["log_down"]) / 2
    even = (modifier["log_up"] + modifier["log_down"]) / 2
    step, step_slope = _step(2 * theta)
    value = math.exp(theta * (odd + even * step))
    return value, value * (odd + even * (step + 2 * theta * step_slope))


@kernel
def coefficients(x: Floats, modifiers: Modifiers, templates: int, out: Floats) -> None:
    """Write the coefficient of each row to ``out``."""
    for j in range(templates):
        out[2 * j] = 1.0
    for modifier in modifiers:
        out[modifier["template_row"]] *= _factor(modifier, x[modifier["parameter"]])[0]
    for j in range(templates):
        out[2 * j + 1] = out[2 * j] * out[2 * j]
    for modifier in modifiers:
        if modifier["kind"] == SHAPE:
            theta = x[modifier["parameter"]]
            scaled = out[modifier["template_row"]] * theta
            out[modifier["shape_row"]] = scaled
            out[modifier["shape_row"] + 1] = scaled * _step(theta)[0]


@kernel
def pull_back(
    x: Floats, modifiers: Modifiers, templates: int, by_row: Floats, out: Floats
) -> None:
    """Turn derivatives by each row's coefficient into derivatives by ``x``."""
    # Products of the factors before and after each one avoid dividing by a zero.
    factors = np.empty((len(modifiers), 2))
    totals = np.empty((2 * templates, 2))
    scale, by_scale = totals[:, 0], totals[:, 1]
    for row in range(2 * templates):
        scale[row] = 1.0
    for m, modifier in enumerate(modifiers):
        value, slope = _factor(modifier, x[modifier["parameter"]])
        factors[m, 0], factors[m, 1] = value, slope * scale[modifier["template_row"]]
        scale[modifier["template_row"]] *= value
    for row in range(0, 2 * templates, 2):
        by_scale[row] = by_row[row] + 2 * scale[row] * by_row[row + 1]
    for p in range(len(out)):
        out[p] = 0.0
    for modifier in modifiers:
        if modifier["kind"] == SHAPE:
            p, row = modifier["parameter"], modifier["template_row"]
            odd, even = by_row[modifier["shape_row"]], by_row[modifier["shape_row"] + 1]
            step, step_slope = _step(x[p])
            by_scale[row] += x[p] * (odd + even * step)
            out[p] += scale[row] * (odd + even * (step + x[p] * step_slope))
    for m in range(len(modifiers) - 1, -1, -1):
        row = modifiers[m]["template_row"]
        out[modifiers[m]["parameter"]] += by_scale[row] * factors[m, 1]
        by_scale[row] *= factors[m, 0]
