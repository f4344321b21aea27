"""One pass over the bins: sum the model, apply a likelihood, take the gradient.

A ``PLAN`` points to a table of shape (blocks, rows + 1, width). Its rows are those of
``modifiers``, and last the data. ``extra`` has the shape (2 × sources, bins), and holds
sumw and sumw2 of the sources that are not templates.
"""

import math

import numba
import numpy as np
from numpy.typing import NDArray

from finitemc._typing import Floats
from finitemc.kernels.blocks import (
    BLOCK,
    D_SUMW,
    D_SUMW2,
    DATA,
    FLOOR,
    SOURCES,
    STRIDE,
    SUMW,
    SUMW2,
    UNFLOORED,
    VALUE,
)
from finitemc.kernels.intrinsics import (
    LANES,
    accumulate,
    as_pointer,
    call_block_routine,
    select,
)
from finitemc.kernels.jit import inline, kernel
from finitemc.kernels.modifiers import MODIFIER, Modifiers, coefficients, pull_back

# One record, with arrays by address: each array argument would cost a call 0.15 µs.
PLAN = np.dtype(
    [
        ("routine", np.int64),
        ("first_block", np.int64),
        ("stop_block", np.int64),
        ("constant", np.float64),
        ("factor", np.float64),
        ("table", np.int64),
        ("bins", np.int64),
        ("rows", np.int64),
        ("width", np.int64),
        ("templates", np.int64),
        ("modifiers", np.int64),
        ("modifier_count", np.int64),
        ("options", np.int64),
        ("sources", np.int64),  # zero, unless the likelihood reads each one
        ("quadratic", np.int64),
    ]
)


@inline
def _block(plan: np.void, block: int) -> Floats:
    shape = plan["rows"] + 1, plan["width"]
    start = plan["table"] + 8 * block * shape[0] * shape[1]
    return numba.carray(as_pointer(start), shape, np.float64)


@inline
def _modifiers(plan: np.void) -> Modifiers:
    return numba.carray(as_pointer(plan["modifiers"]), plan["modifier_count"], MODIFIER)


@inline
def _source_row(row: int) -> int:
    return SOURCES + STRIDE * (row >> 1) + (row & 1)


@inline
def _wall_height(k: float, plan: np.void) -> float:
    # Enough to outgrow what a rising sumw2 can take off the likelihood.
    return k * (3 + plan["quadratic"] * k / FLOOR)


@inline
def _sum_templates(
    work: Floats, table: Floats, factors: Floats, paired: int, count: int
) -> None:
    for i in range(count):
        work[DATA, i] = table[len(factors), i]
        work[SUMW, i] = work[SUMW2, i] = 0.0
    # Two templates at a time halve the traffic to the sums.
    for row in range(0, paired - 2, 4):
        a, a2, b, b2 = (
            factors[row],
            factors[row + 1],
            factors[row + 2],
            factors[row + 3],
        )
        for i in range(count):
            sumw = work[SUMW, i] + a * table[row, i] + b * table[row + 2, i]
            sumw2 = work[SUMW2, i] + a2 * table[row + 1, i] + b2 * table[row + 3, i]
            work[SUMW, i], work[SUMW2, i] = sumw, sumw2
    for row in range(paired - paired % 4, len(factors)):
        factor, target = factors[row], SUMW2 if row < paired and row & 1 else SUMW
        for i in range(count):
            work[target, i] += factor * table[row, i]


@inline
def _evaluate_block(
    plan: np.void, work: Floats, factors: Floats, extra: Floats, block: int
) -> tuple[int, int]:
    """Run the likelihood. Returns the number of bins, and of those below the floor."""
    table, paired = _block(plan, block), 2 * plan["templates"]
    count = min(plan["bins"] - block * BLOCK, BLOCK)
    padded = (count + LANES - 1) // LANES * LANES
    _sum_templates(work, table, factors, paired, padded)
    start = np.uint64(block * BLOCK)
    for row in range(len(extra)):
        for i in range(count):
            work[row & 1, i] += extra[row, start + np.uint64(i)]
    if plan["sources"]:
        for row in range(paired):
            for i in range(count):
                work[_source_row(row), i] = factors[row] * table[row, i]
        for row in range(len(extra)):
            for i in range(count):
                work[_source_row(paired + row), i] = extra[row, start + np.uint64(i)]
    below = 0
    for i in range(padded):
        # Spare lanes get a harmless value, so that no loop needs a scalar tail.
        mu = select(i < count, work[SUMW, i], 1.0)
        work[UNFLOORED, i] = mu
        work[SUMW, i] = select(mu < FLOOR, FLOOR, mu)
        below += mu < FLOOR
    call_block_routine(
        plan["routine"],
        work.ctypes.data,
        count if plan["sources"] else padded,
        plan["sources"],
        plan["options"],
        block * BLOCK,
    )
    return count, below


@kernel
def total(packed: bytes, extra: Floats, plans: NDArray[np.void]) -> float:
    """``constant`` + ``factor`` × the likelihood's sum, at parameters packed as doubles.

    Packing a tuple into bytes takes a quarter of the time of making it an array.
    """
    plan = plans[0]
    work = np.empty((SOURCES + STRIDE * plan["sources"], BLOCK))
    factors = np.empty(plan["rows"])
    x = np.frombuffer(packed, np.float64)
    coefficients(x, _modifiers(plan), plan["templates"], factors)
    result = 0.0
    for block in range(plan["first_block"], plan["stop_block"]):
        count, below = _evaluate_block(plan, work, factors, extra, block)
        part = 0.0
        for i in range(count):
            part = accumulate(part, work[VALUE, i])
        for i in range(count if below else 0):
            mu = work[UNFLOORED, i]
            if mu < FLOOR:
                height = _wall_height(work[DATA, i], plan)
                part += height * math.log(2 - mu / FLOOR) - min(mu, 0.0)
        result += part
    return plan["constant"] + plan["factor"] * result


@inline
def _dot(work: Floats, row: int, table: Floats, other: int, count: int) -> float:
    result = 0.0
    for i in range(count):
        result = accumulate(result, work[row, i] * table[other, i])
    return result


@kernel
def gradient(
    plans: NDArray[np.void], x: Floats, extra: Floats, by_x: Floats, by_extra: Floats
) -> None:
    """Write the derivatives of ``total`` by ``x`` and by ``extra``."""
    plan = plans[0]
    work = np.empty((SOURCES + STRIDE * plan["sources"], BLOCK))
    factors, by_row = np.empty(plan["rows"]), np.zeros(plan["rows"])
    coefficients(x, _modifiers(plan), plan["templates"], factors)
    paired, factor = 2 * plan["templates"], plan["factor"]
    for block in range(plan["first_block"], plan["stop_block"]):
        count, below = _evaluate_block(plan, work, factors, extra, block)
        for i in range(count if below else 0):
            k, mu = work[DATA, i], work[UNFLOORED, i]
            # An empty bin at exactly zero keeps its slope from above.
            if mu < 0 or (mu < FLOOR and k > 0):
                work[D_SUMW, i] = -_wall_height(k, plan) / (2 * FLOOR - mu) - (mu < 0)
        table, start = _block(plan, block), np.uint64(block * BLOCK)
        for row in range(len(factors)):
            slope = D_SUMW2 if row < paired and row & 1 else D_SUMW
            by_row[row] += factor * _dot(work, slope, table, row, count)
        for row in range(len(extra)):
            for i in range(count):
                by_extra[row, start + np.uint64(i)] = (
                    factor * work[D_SUMW + (row & 1), i]
                )
        if plan["sources"]:
            for row in range(paired):
                slope = _source_row(row) + D_SUMW
                by_row[row] += factor * _dot(work, slope, table, row, count)
            for row in range(len(extra)):
                slope = _source_row(paired + row) + D_SUMW
                for i in range(count):
                    by_extra[row, start + np.uint64(i)] += factor * work[slope, i]
    pull_back(x, _modifiers(plan), plan["templates"], by_row, by_x)
