"""Sources that change another source's bins."""

import copy
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np

from finitemc._typing import Floats, Ints
from finitemc.description.parameters import Parameter, merge
from finitemc.model.component import Source


def product(first: Floats, second: Floats) -> Floats:
    """The product of two quantities, each of which is a value followed by its derivatives."""
    result: Floats = first * second[0]
    result[1:] += first[0] * second[1:]
    return result


def ratio(first: Floats, second: Floats) -> Floats:
    """Likewise their ratio, which is 1 where the second is zero."""
    divisor = np.where(second[0] == 0, np.inf, second[0])
    result: Floats = first / divisor
    result[1:] -= result[0] * second[1:] / divisor
    result[0] += second[0] == 0
    return result


class Wrapper(Source):
    """Its parameters begin with those of ``inner``, which is also what toys redraw."""

    def __init__(
        self, inner: Source, others: Sequence[Mapping[str, Parameter]]
    ) -> None:
        self.inner, self.name, self.generated = inner, inner.name, inner.generated
        self.parameters = merge([inner.parameters, *others])
        place = {name: i for i, name in enumerate(self.parameters)}
        #: Where the inner source's parameters stand among all, and those of each of the others.
        self.indices = [
            np.array([place[n] for n in each], np.int64)
            for each in (inner.parameters, *others)
        ]
        self.exact_derivatives = inner.exact_derivatives

    def spread(self, rows: Floats, part: int, derivatives: bool) -> Floats:
        """A part's value and derivatives, with a row for each of all parameters."""
        if not derivatives:
            return rows
        result = np.zeros((1 + len(self.parameters), *rows.shape[1:]))
        result[0], result[1 + self.indices[part]] = rows[0], rows[1:]
        return result

    def inner_moments(self, values: Floats, derivatives: bool) -> Floats:
        """The inner source's ``evaluate``, by all parameters."""
        return self.spread(
            self.inner.evaluate(values[self.indices[0]], derivatives), 0, derivatives
        )

    def repeated(self, factors: Floats) -> Self:
        other = copy.copy(self)
        other.inner = self.inner.repeated(factors)
        other.generated = other.inner.generated
        return other

    @property
    def unit_count(self) -> int:
        return self.inner.unit_count

    def event_counts(self, values: Floats) -> Floats:
        return self.inner.event_counts(values[self.indices[0]])

    def hides_samples(self, values: Floats, bins: Ints) -> bool:
        return self.inner.hides_samples(values[self.indices[0]], bins)

    def is_faithful(self, values: Floats) -> bool:
        return self.inner.is_faithful(values[self.indices[0]])

    def may_jump(self) -> list[str]:
        return self.inner.may_jump()
