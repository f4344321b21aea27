"""The QR decomposition of tall matrices, a few rows at a time."""

import math

import numpy as np

from finitemc._jit.compilation import kernel
from finitemc._jit.records import as_reals
from finitemc._math.vectors import WIDTH, add_scaled, dot
from finitemc._typing import Floats, Ints

_ROWS = 128


@kernel
def absorb(triangles: Floats, owners: Ints, columns: Floats) -> None:
    """Update each owner's R with its rows, by Householder's reflections. ``columns`` is transposed."""
    count, room, first = len(columns), np.empty((len(columns), _ROWS)), 0
    block = as_reals(room)
    while first < len(owners):
        size = 1
        while (
            size < _ROWS
            and first + size < len(owners)
            and owners[first + size] == owners[first]
        ):
            size += 1
        r, length = triangles[owners[first]], (size + WIDTH - 1) & -WIDTH
        for j in range(count):
            for i in range(length):
                room[j, i] = columns[j, first + i] if i < size else 0.0
        for j in range(count):
            own = block + j * _ROWS
            square = dot(own, own, length)
            if square == 0:
                continue
            new = -math.copysign(math.sqrt(r[j, j] ** 2 + square), r[j, j])
            head, r[j, j] = r[j, j] - new, new
            for k in range(j + 1, count):
                share = (head * r[j, k] + dot(own, block + k * _ROWS, length)) / (
                    new * head
                )
                r[j, k] += share * head
                add_scaled(block + k * _ROWS, share, own, length)
        first += size
    room[0, 0] = 0.0  # Numba frees an array after its last use
