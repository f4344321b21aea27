"""The Hessian of reweighted events, from the rows of ``graph/hessian.py``."""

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
def add_half_hessian(
    address: int, values: Floats, adjoints: Floats, pairs: Ints, out: Floats
) -> None:
    """Add M to ``out``, where M + Mᵀ is the Hessian of Σ (a sumw + b sumw2) over the bins.

    The two rows of ``adjoints`` hold a and b. An event adds (a + 2 b w) ∂²w + 2 b ∂w ∂wᵀ.
    """
    events = as_events(address)
    size = events.offsets[events.bins]
    chunk = new_chunk()
    scratch = begin(chunk, events, as_reals(values), 0)
    work = chunk.work
    rows = chunk.routine.rows
    spare = np.empty(3 * CHUNK)
    scaled = as_reals(spare)
    on_hessian = scaled + CHUNK  # a + 2 b w
    on_gradient = scaled + 2 * CHUNK  # b
    current = 0
    for start in range(0, size, CHUNK):
        count = min(size - start, CHUNK)
        length = (count + WIDTH - 1) & -WIDTH  # rounded up to full vectors
        weigh(chunk, start)
        for i in range(count, length):
            on_gradient[i] = on_hessian[i] = 0.0
            for row in range(rows):
                work[row * CHUNK + i] = 0.0
        for i in range(count):
            while events.offsets[current + 1] <= start + i:
                current += 1
            times = 1.0
            if as_address(events.multiplicity):
                times = events.multiplicity[start + i]
            on_gradient[i] = times * adjoints[1, current]
            on_hessian[i] = times * adjoints[0, current] + 2 * on_gradient[i] * work[i]
        for p in range(events.parameters):
            clear(scaled, length)
            add_product(scaled, on_gradient, work + (1 + p) * CHUNK, length)
            for q in range(p + 1):
                total = dot(scaled, work + (1 + q) * CHUNK, length)
                out[p, q] += 2 * total if q < p else total
        for k in range(len(pairs)):
            if k == 0 or pairs[k, 0] != pairs[k - 1, 0]:
                clear(scaled, length)
                add_product(scaled, on_hessian, work + pairs[k, 0] * CHUNK, length)
            right = work + pairs[k, 1] * CHUNK
            out[pairs[k, 2], pairs[k, 3]] += dot(scaled, right, length)
    scratch[0] = spare[0] = 0.0  # Numba frees an array after its last use
