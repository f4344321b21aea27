"""Arithmetic on dual quantities: arrays whose first axis has a value and then its derivatives."""

from collections.abc import Mapping, Sequence

import numpy as np

from finitemc._typing import Floats
from finitemc.description.parameters import Parameter, merge


def product(first: Floats, second: Floats) -> Floats:
    """The product of two dual quantities."""
    result: Floats = first * second[0]
    result[1:] += first[0] * second[1:]
    return result


def squared(quantity: Floats) -> Floats:
    """The square of a dual quantity."""
    return product(quantity, quantity)


def ratio(first: Floats, second: Floats) -> Floats:
    """The ratio of two dual quantities. It is 1 where the second is zero."""
    divisor = np.where(second[0] == 0, np.inf, second[0])
    result: Floats = first / divisor
    result[1:] -= result[0] * second[1:] / divisor
    result[0] += second[0] == 0
    return result


class SharedParameters:
    """The parameters of several parts, merged by name."""

    def __init__(self, parts: Sequence[Mapping[str, Parameter]]) -> None:
        self.merged = merge(parts)
        index_of = {name: i for i, name in enumerate(self.merged)}
        #: For each part, the indices of its parameters among the merged ones.
        self.indices = [
            np.array([index_of[name] for name in part], np.int64) for part in parts
        ]

    def spread(self, rows: Floats, part: int, derivatives: bool) -> Floats:
        """A part's dual quantity, with a row for each of the merged parameters."""
        if not derivatives:
            return rows
        result = np.zeros((1 + len(self.merged), *rows.shape[1:]))
        result[0] = rows[0]
        result[1 + self.indices[part]] = rows[1:]
        return result
