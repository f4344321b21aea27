"""A source times a factor, with a further variance."""

import math

import numpy as np

from finitemc._jit.calls import DONE, UNDEFINED, Call, new_call
from finitemc._jit.compilation import inline
from finitemc._jit.records import Integers, Reals, Struct, as_reals, cast_to, run


class Part(Struct):
    """A routine whose results have the shape (rows, 2, bins). One bin stands for all."""

    routine: int
    context: int
    size: int
    indices: Integers
    bins: int


class Scaled(Struct):
    """The parts are the source, the factors on its two moments, and perhaps the variance."""

    parameters: int
    bins: int
    parts: Part
    part_count: int


_as_scaled = cast_to(Scaled)


@inline
def _add_product(
    out: Reals, bins: int, own: Reals, own_bins: int, other: Reals, other_bins: int
) -> None:
    for moment in range(2):
        for i in range(bins):
            first, second = (
                own[moment * own_bins + i * (own_bins > 1)],
                other[moment * other_bins + i * (other_bins > 1)],
            )
            out[moment * bins + i] += first * second


def moments(call: Call) -> None:
    """Answer with sumw, sumw2 and their derivatives, of shape (rows, 2, bins)."""
    scaled, out, inner = _as_scaled(call.context), call.out, new_call()
    bins, parts, starts = scaled.bins, scaled.parts, np.zeros(4, np.int64)
    for j in range(scaled.part_count):
        starts[j + 1] = starts[j] + 2 * parts[j].bins * (
            1 + call.derivatives * parts[j].size
        )
    room = np.empty(starts[scaled.part_count] + scaled.parameters + 1)
    inner.values, inner.derivatives = (
        as_reals(room) + starts[scaled.part_count],
        call.derivatives,
    )
    for j in range(scaled.part_count):
        for i in range(parts[j].size):
            inner.values[i] = call.values[parts[j].indices[i]]
        inner.context, inner.out = parts[j].context, as_reals(room) + starts[j]
        inner.toy = 0 if j else call.toy
        run(parts[j].routine, inner)
        if inner.outcome != DONE:
            call.outcome = inner.outcome
            return
    for i in range(2 * bins * (1 + call.derivatives * scaled.parameters)):
        out[i] = 0.0
    defined = True
    for j in range(scaled.part_count):
        part = parts[j]
        for row in range(j == 1, 1 + call.derivatives * part.size):
            target = out + (2 * bins * (1 + part.indices[row - 1]) if row else 0)
            own = as_reals(room) + (starts[j] + 2 * part.bins * row)
            if j < 2:
                _add_product(
                    target,
                    bins,
                    own,
                    part.bins,
                    as_reals(room) + starts[1 - j],
                    parts[1 - j].bins,
                )
            for i in range(bins if j == 2 else 0):
                variance = own[i * (part.bins > 1)]
                target[bins + i] += variance
                defined &= row > 0 or variance >= 0
    for i in range(bins):
        defined &= abs(out[i]) + out[bins + i] < math.inf
    call.outcome = DONE if defined else UNDEFINED
    room[0] = 0.0  # Numba frees an array after its last use
