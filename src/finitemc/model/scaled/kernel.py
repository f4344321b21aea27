"""A source times a factor, with a further variance."""

import math

import numpy as np

from finitemc._jit.calls import DONE, UNDEFINED, Call, new_call
from finitemc._jit.compilation import inline
from finitemc._jit.records import (
    Integers,
    Reals,
    Struct,
    as_integers,
    as_reals,
    cast_to,
    run,
)

#: The parts of a product, in order. The last is optional.
_SOURCE, _FACTOR, _VARIANCE = range(3)


class PartRecord(Struct):
    """A routine whose results have the shape (1 + derivatives, 2, bins)."""

    routine: int
    context: int
    #: The number of its parameters, and their indices among those of the product.
    size: int
    indices: Integers
    #: With 1 here, one result stands for all bins.
    bins: int


class ProductRecord(Struct):
    """The context of ``answer``."""

    parameter_count: int
    bins: int
    parts: PartRecord
    part_count: int


_as_product = cast_to(ProductRecord)


@inline
def _add_product(
    out: Reals,
    bins: int,
    first: Reals,
    first_bins: int,
    second: Reals,
    second_bins: int,
) -> None:
    first_step = first_bins > 1
    second_step = second_bins > 1
    for moment in range(2):
        for i in range(bins):
            left = first[moment * first_bins + i * first_step]
            right = second[moment * second_bins + i * second_step]
            out[moment * bins + i] += left * right


@inline
def _ask_parts(call: Call, values: Reals, results: Reals, starts: Integers) -> int:
    """Write each part's results from its start on. Returns the outcome."""
    product = _as_product(call.context)
    inner = new_call()
    inner.values = values
    inner.derivatives = call.derivatives
    for j in range(product.part_count):
        part = product.parts[j]
        for i in range(part.size):
            values[i] = call.values[part.indices[i]]
        inner.context = part.context
        inner.out = results + starts[j]
        inner.toy = call.toy if j == _SOURCE else 0
        run(part.routine, inner)
        if inner.outcome != DONE:
            break
    return inner.outcome


@inline
def _combine(call: Call, results: Reals, starts: Integers) -> bool:
    """Apply the product rule. Returns whether no variance is negative."""
    product = _as_product(call.context)
    bins = product.bins
    positive = True
    for j in range(product.part_count):
        part = product.parts[j]
        # The product of the two values is added once, with the source's rows.
        first_row = 1 if j == _FACTOR else 0
        for row in range(first_row, 1 + call.derivatives * part.size):
            out = call.out + (2 * bins * (1 + part.indices[row - 1]) if row else 0)
            own = results + (starts[j] + 2 * part.bins * row)
            if j == _VARIANCE:
                for i in range(bins):
                    variance = own[i * (part.bins > 1)]
                    out[bins + i] += variance
                    positive &= row > 0 or variance >= 0
            else:
                other = _FACTOR if j == _SOURCE else _SOURCE
                other_bins = product.parts[other].bins
                _add_product(
                    out, bins, own, part.bins, results + starts[other], other_bins
                )
    return positive


def answer(call: Call) -> None:
    """Answer with sumw, sumw2 and their derivatives, of shape (1 + derivatives, 2, bins)."""
    product = _as_product(call.context)
    bins = product.bins
    offsets = np.zeros(_VARIANCE + 2, np.int64)
    for j in range(product.part_count):
        part = product.parts[j]
        offsets[j + 1] = offsets[j] + 2 * part.bins * (1 + call.derivatives * part.size)
    size = offsets[product.part_count]
    scratch = np.empty(size + product.parameter_count + 1)
    results = as_reals(scratch)
    call.outcome = _ask_parts(call, results + size, results, as_integers(offsets))
    if call.outcome == DONE:
        for i in range(2 * bins * (1 + call.derivatives * product.parameter_count)):
            call.out[i] = 0.0
        defined = _combine(call, results, as_integers(offsets))
        for i in range(bins):
            defined &= abs(call.out[i]) + call.out[bins + i] < math.inf
        call.outcome = DONE if defined else UNDEFINED
    scratch[0] = offsets[0]  # Numba frees an array after its last use
