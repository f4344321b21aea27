"""One pass over the bins: sum the model, apply a likelihood, take the gradient.

``table`` has the shape (blocks, rows, width). Its rows are those of ``modifiers``, and
last the data. ``extra`` has the shape (2 × sources, bins) and holds sumw and sumw2 of the
sources that are not templates. ``layout`` is indexed by the constants below.
"""

import math

import numpy as np

from finitemc._typing import Floats, Ints
from finitemc.kernels.blocks import (
    BLOCK,
    D_SUMW,
    D_SUMW2,
    DATA,
    FLOOR,
    LANES,
    SOURCES,
    STRIDE,
    SUMW,
    SUMW2,
    UNFLOORED,
    VALUE,
)
from finitemc.kernels.intrinsics import accumulate, call_block_routine, select
from finitemc.kernels.jit import inline, kernel
from finitemc.kernels.modifiers import Modifiers, coefficients, pull_back

_ROUTINE, _BINS, _TEMPLATES, _PER_SOURCE, _QUADRATIC, _FIRST_BLOCK, _STOP_BLOCK = range(7)


@inline
def _source_row(row: int) -> int:
    return SOURCES + STRIDE * (row >> 1) + (row & 1)


@inline
def _wall_height(k: float, quadratic: int) -> float:
    # Enough to outgrow what a rising sumw2 can take off the likelihood.
    return k * (3 + quadratic * k / FLOOR)


@inline
def _evaluate_block(
    work: Floats,
    table: Floats,
    factors: Floats,
    extra: Floats,
    options: Floats,
    layout: Ints,
    block: int,
) -> tuple[int, int]:
    """Run the likelihood. Returns the number of bins, and of those below the floor."""
    offset = block * BLOCK
    count = min(layout[_BINS] - offset, BLOCK)
    padded = (count + LANES - 1) // LANES * LANES
    paired = 2 * layout[_TEMPLATES]
    for i in range(padded):
        work[DATA, i] = table[block, len(factors), i]
        work[SUMW, i] = work[SUMW2, i] = 0.0
    for row in range(0, len(factors), 2):
        first, second = factors[row], factors[row + 1]
        if row < paired:
            for i in range(padded):
                work[SUMW, i] += first * table[block, row, i]
                work[SUMW2, i] += second * table[block, row + 1, i]
        else:
            for i in range(padded):
                work[SUMW, i] += (
                    first * table[block, row, i] + second * table[block, row + 1, i]
                )
    start = np.uint64(offset)
    for row in range(len(extra)):
        for i in range(count):
            work[row & 1, i] += extra[row, start + np.uint64(i)]
    sources = layout[_PER_SOURCE] * (paired + len(extra)) // 2
    if sources:
        for row in range(paired):
            for i in range(count):
                work[_source_row(row), i] = factors[row] * table[block, row, i]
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
        layout[_ROUTINE],
        work.ctypes.data,
        count if sources else padded,
        sources,
        options.ctypes.data,
        offset,
    )
    return count, below


@inline
def _work_area(extra: Floats, layout: Ints) -> Floats:
    sources = layout[_PER_SOURCE] * (layout[_TEMPLATES] + len(extra) // 2)
    return np.empty((SOURCES + STRIDE * sources, BLOCK))


@kernel
def total(
    layout: Ints,
    table: Floats,
    modifiers: Modifiers,
    options: Floats,
    x: Floats,
    extra: Floats,
) -> float:
    """The sum of the likelihood's values."""
    work = _work_area(extra, layout)
    factors = np.empty(table.shape[1] - 1)
    coefficients(x, modifiers, layout[_TEMPLATES], factors)
    result = 0.0
    for block in range(layout[_FIRST_BLOCK], layout[_STOP_BLOCK]):
        count, below = _evaluate_block(
            work, table, factors, extra, options, layout, block
        )
        part = 0.0
        for i in range(count):
            part = accumulate(part, work[VALUE, i])
        for i in range(count if below else 0):
            mu = work[UNFLOORED, i]
            if mu < FLOOR:
                height = _wall_height(work[DATA, i], layout[_QUADRATIC])
                part += height * math.log(2 - mu / FLOOR) - min(mu, 0.0)
        result += part
    return result


@inline
def _dot(work: Floats, row: int, table: Floats, block: int, other: int, n: int) -> float:
    result = 0.0
    for i in range(n):
        result = accumulate(result, work[row, i] * table[block, other, i])
    return result


@kernel
def gradient(
    layout: Ints,
    table: Floats,
    modifiers: Modifiers,
    options: Floats,
    x: Floats,
    extra: Floats,
    by_x: Floats,
    by_extra: Floats,
) -> None:
    """Write the derivatives of ``total`` by ``x`` and by ``extra``."""
    work = _work_area(extra, layout)
    factors, by_row = np.empty(table.shape[1] - 1), np.empty(table.shape[1] - 1)
    for row in range(len(by_row)):
        by_row[row] = 0.0
    coefficients(x, modifiers, layout[_TEMPLATES], factors)
    paired = 2 * layout[_TEMPLATES]
    for block in range(layout[_FIRST_BLOCK], layout[_STOP_BLOCK]):
        count, below = _evaluate_block(
            work, table, factors, extra, options, layout, block
        )
        for i in range(count if below else 0):
            k, mu = work[DATA, i], work[UNFLOORED, i]
            # An empty bin at exactly zero keeps its slope from above.
            if mu < 0 or (mu < FLOOR and k > 0):
                height = _wall_height(k, layout[_QUADRATIC])
                work[D_SUMW, i] = -height / (2 * FLOOR - mu) - (mu < 0)
        for row in range(len(factors)):
            slope = D_SUMW2 if row < paired and row & 1 else D_SUMW
            by_row[row] += _dot(work, slope, table, block, row, count)
        start = np.uint64(block * BLOCK)
        for row in range(len(extra)):
            for i in range(count):
                by_extra[row, start + np.uint64(i)] = work[D_SUMW + (row & 1), i]
        if layout[_PER_SOURCE]:
            for row in range(paired):
                slope = _source_row(row) + D_SUMW
                by_row[row] += _dot(work, slope, table, block, row, count)
            for row in range(len(extra)):
                slope = _source_row(paired + row) + D_SUMW
                for i in range(count):
                    by_extra[row, start + np.uint64(i)] += work[slope, i]
    pull_back(x, modifiers, layout[_TEMPLATES], by_row, by_x)
