"""The entries that a chunk gives a histogram: which they are, where they lie, what they weigh."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from finitemc._typing import Floats, Ints
from finitemc.binning.columns import flatten, has_nan
from finitemc.io.formula.values import is_jagged
from finitemc.io.root.fill_axes import for_axis
from finitemc.io.root.ntuple import Chunk
from finitemc.io.root.quantities import Quantity, selected


class Entries(NamedTuple):
    """Flat arrays with an entry for each event, or for each object of a jagged observable."""

    #: The event of each entry, counted within the chunk.
    events: Ints
    #: An array for each axis, of the type that the axis takes.
    coordinates: list[Any]
    #: An array for each weight.
    weights: list[Floats]
    #: The events of the entries that were left out for a NaN observable.
    unknown: Ints


@dataclass(frozen=True)
class Selection:
    """The observables and the cut of a histogram, with one weight or several."""

    observables: Sequence[Quantity]
    weights: Sequence[Quantity]
    cut: Quantity | None

    @property
    def quantities(self) -> list[Quantity | None]:
        """All that it computes."""
        return [*self.observables, *self.weights, self.cut]

    def entries(self, chunk: Chunk, axes: Sequence[Any]) -> Entries:
        """Return the checked entries of a chunk, for a histogram with these axes."""
        quantities = [*self.weights, *self.observables]
        columns = [each(chunk) for each in quantities]
        has_objects = any(is_jagged(each(chunk)) for each in self.observables)
        for weight in self.weights:
            if is_jagged(weight(chunk)) and not has_objects:
                raise ValueError(
                    f"The {weight.title} gives a list per event, but the observables "
                    "give one value. Reduce it, as with sum(...) or x[0]."
                )
        columns = selected(chunk, self.cut, [np.arange(chunk._size), *columns])
        titled = {"entry": columns[0]}
        for quantity, column in zip(quantities, columns[1:], strict=True):
            title = quantity.title
            if title in titled:  # all lambdas have one name
                title += f" ({len(titled)})"
            titled[title] = column
        flat = flatten(titled)

        first_observable = 1 + len(self.weights)
        is_unknown = has_nan(flat[first_observable:])
        unknown = flat[0][is_unknown]
        if len(unknown):
            flat = [each[~is_unknown] for each in flat]
        events = flat[0]
        weights = [
            _checked_weights(values, weight, chunk, events)
            for weight, values in zip(self.weights, flat[1:], strict=False)
        ]
        coordinates = flat[first_observable:]
        if len(events):
            coordinates = list(map(for_axis, axes, coordinates))
        return Entries(events, coordinates, weights, unknown)


def _checked_weights(
    values: Any, weight: Quantity, chunk: Chunk, events: Ints
) -> Floats:
    if values.dtype.kind not in "buif":
        raise TypeError(f"The {weight.title} gives text, and not numbers.")
    weights: Floats = values.astype(np.float64, copy=False)
    finite = np.isfinite(weights)
    if not finite.all():
        raise ValueError(
            f"The {weight.title} is {weights[finite.argmin()]} at "
            f"{chunk._describe(events[finite.argmin()])}. Cut such entries."
        )
    return weights
