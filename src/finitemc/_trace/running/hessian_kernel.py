"""Second derivatives of reweighted events, from the rows of ``compiler.curvature``."""

import numpy as np

from finitemc._jit.compilation import kernel
from finitemc._jit.records import as_address, as_reals
from finitemc._math.vectors import WIDTH, add_product, clear, dot
from finitemc._trace.running.event_kernel import (
    CHUNK,
    as_events,
    begin,
    new_chunk,
    weigh,
)
from finitemc._typing import Floats, Ints


@kernel
def add_bends(
    address: int, values: Floats, slopes: Floats, pairs: Ints, out: Floats
) -> None:
    """Add M to ``out``, where M + Mᵀ is the Hessian of Σ slopes × (sumw, sumw2).

    An event adds (a + 2 b w) ∂²w + 2 b ∂w ∂wᵀ, for its bin's slopes a and b.
    """
    events, chunk = as_events(address), new_chunk()
    room, spare = begin(chunk, events, as_reals(values), 0), np.empty(3 * CHUNK)
    work, scaled, rows = chunk.work, as_reals(spare), chunk.routine.rows
    on_second, on_first = scaled + CHUNK, scaled + 2 * CHUNK
    current, size = 0, events.offsets[events.bins]
    for start in range(0, size, CHUNK):
        count = min(size - start, CHUNK)
        length = (count + WIDTH - 1) & -WIDTH
        weigh(chunk, start)
        for i in range(count, length):
            on_first[i] = on_second[i] = 0.0
            for row in range(rows):
                work[row * CHUNK + i] = 0.0
        for i in range(count):
            while events.offsets[current + 1] <= start + i:
                current += 1
            times = (
                events.multiplicity[start + i]
                if as_address(events.multiplicity)
                else 1.0
            )
            on_first[i] = times * slopes[1, current]
            on_second[i] = times * slopes[0, current] + 2 * on_first[i] * work[i]
        for p in range(events.parameters):
            clear(scaled, length)
            add_product(scaled, on_first, work + (1 + p) * CHUNK, length)
            for q in range(p + 1):
                out[p, q] += (1 + (q < p)) * dot(scaled, work + (1 + q) * CHUNK, length)
        for k in range(len(pairs)):
            if k == 0 or pairs[k, 0] != pairs[k - 1, 0]:
                clear(scaled, length)
                add_product(scaled, on_second, work + pairs[k, 0] * CHUNK, length)
            out[pairs[k, 2], pairs[k, 3]] += dot(
                scaled, work + pairs[k, 1] * CHUNK, length
            )
    room[0] = spare[0] = 0.0  # Numba frees an array after its last use
