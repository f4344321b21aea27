"""Histograms straight from ROOT ntuples."""

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, NamedTuple

import hist
import numpy as np

from finitemc._messages import warn
from finitemc.binning.columns import flatten, has_nan
from finitemc.io.formula.values import is_jagged
from finitemc.io.root import ntuple
from finitemc.io.root.fill_axes import add, axis_of, for_axis
from finitemc.io.root.passes import over_files
from finitemc.io.root.quantities import Quantity, Recipe, selected


def fill_hist(
    files: ntuple.Files,
    observables: Mapping[Recipe, Any],
    *,
    weight: Recipe | None = None,
    cut: Recipe | None = None,
    chunk_size: int = ntuple.CHUNK_SIZE,
    executor: Executor | None = None,
) -> hist.Hist[Any]:
    """Fill a Weight-storage histogram from TTrees or RNTuples, one chunk at a time.

    With a jagged observable, event weights are broadcast and each object counts as an
    independent entry. Entries with a NaN observable are left out, with a warning.

    Parameters
    ----------
    files, cut, chunk_size, executor
        As for `read_events`.
    observables
        For each column, expression or function, a hist axis or bin edges.
    weight
        A column, expression or function. The default is 1.
    """
    if not (isinstance(observables, Mapping) and observables):
        raise TypeError(
            "observables must map columns or expressions to axes, as in "
            "{'pt': hist.axis.Regular(10, 0, 100)}."
        )
    axes = [axis_of(given) for given in observables.values()]
    total = hist.Hist(*axes, storage=hist.storage.Weight())
    filler = _Filler(
        total.copy(),
        [Quantity(recipe, "observable") for recipe in observables],
        Quantity(1.0 if weight is None else weight, "weight"),
        None if cut is None else Quantity(cut, "cut"),
    )
    unknown, first, used = 0, "", [*filler.observables, filler.weight, filler.cut]
    for _, part in over_files(files, used, filler, chunk_size, executor):
        add(total, part.histogram)
        unknown, first = unknown + part.unknown, first or part.first_unknown
    if unknown:
        warn(
            f"{unknown:,} entries have a NaN observable, first {first}. They are in no bin; "
            "cut them."
        )
    return total


class _Part(NamedTuple):
    histogram: hist.Hist[Any]
    unknown: int
    first_unknown: str


@dataclass
class _Filler:
    empty: hist.Hist[Any]
    observables: Sequence[Quantity]
    weight: Quantity
    cut: Quantity | None

    def __call__(self, chunks: Iterable[ntuple.Chunk]) -> _Part:
        part = _Part(self.empty.copy(), 0, "")
        for chunk in chunks:
            part = self._add(part, chunk)
        return part

    def _add(self, part: _Part, chunk: ntuple.Chunk) -> _Part:
        quantities = [self.weight, *self.observables]
        columns = [each(chunk) for each in quantities]
        if is_jagged(columns[0]) and not any(map(is_jagged, columns[1:])):
            raise ValueError(
                f"The {self.weight.title} gives a list per event, but the observables "
                "give one value. Reduce it, as with sum(...) or x[0]."
            )
        titles = ["entry", *(each.title for each in quantities)]
        columns = selected(chunk, self.cut, [np.arange(chunk._size), *columns])
        rows, weights, *values = flatten(dict(zip(titles, columns, strict=True)))
        if (unknown := has_nan(values)).any():
            first = part.first_unknown or chunk._describe(rows[unknown.argmax()])
            part = _Part(part.histogram, part.unknown + int(unknown.sum()), first)
            rows, weights, *values = (
                each[~unknown] for each in (rows, weights, *values)
            )
        if weights.dtype.kind not in "buif":
            raise TypeError(f"The {self.weight.title} gives text, and not numbers.")
        weights = weights.astype(np.float64, copy=False)
        if not (finite := np.isfinite(weights)).all():
            raise ValueError(
                f"The {self.weight.title} is {weights[finite.argmin()]} at "
                f"{chunk._describe(rows[finite.argmin()])}. Cut such entries."
            )
        if len(weights):
            part.histogram.fill(
                *map(for_axis, part.histogram.axes, values), weight=weights
            )
        return part
