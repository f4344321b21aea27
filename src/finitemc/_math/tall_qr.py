"""The QR decomposition of tall matrices, a few rows at a time."""

import math

import numpy as np

from finitemc._jit.compilation import kernel
from finitemc._jit.records import as_reals
from finitemc._math.vectors import WIDTH, add_scaled, dot
from finitemc._typing import Floats, Ints

#: How many rows are absorbed at a time, so that they stay in the processor's cache.
_ROWS = 128


@kernel
def absorb(triangles: Floats, owners: Ints, columns: Floats) -> None:
    """Update the triangular factors R of several matrices with new rows.

    Row i is ``columns[:, i]``, and belongs to the matrix whose R is ``triangles[owners[i]]``.
    Each run of rows with one owner is eliminated by Householder reflections.
    """
    count = len(columns)
    scratch = np.empty((count, _ROWS))
    block = as_reals(scratch)
    first = 0
    while first < len(owners):
        size = 1
        while (
            size < _ROWS
            and first + size < len(owners)
            and owners[first + size] == owners[first]
        ):
            size += 1
        r = triangles[owners[first]]
        length = (size + WIDTH - 1) & -WIDTH
        for j in range(count):
            for i in range(length):
                scratch[j, i] = columns[j, first + i] if i < size else 0.0
        for j in range(count):
            column = block + j * _ROWS
            square = dot(column, column, length)
            if square == 0:
                continue
            # The reflection's vector is ``head`` followed by the column.
            diagonal = -math.copysign(math.sqrt(r[j, j] ** 2 + square), r[j, j])
            head = r[j, j] - diagonal
            r[j, j] = diagonal
            for k in range(j + 1, count):
                other = block + k * _ROWS
                factor = (head * r[j, k] + dot(column, other, length)) / (
                    diagonal * head
                )
                r[j, k] += factor * head
                add_scaled(other, factor, column, length)
        first += size
    scratch[0, 0] = 0.0  # Numba frees an array after its last use
