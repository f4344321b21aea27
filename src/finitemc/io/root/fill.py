"""Histograms straight from ROOT ntuples."""

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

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
    used = [*filler.observables, filler.weight, filler.cut]
    unknown = 0
    first = ""
    for _, part in over_files(files, used, filler, chunk_size, executor):
        add(total, part.histogram)
        unknown += part.unknown
        first = first or part.first_unknown
    if unknown:
        warn(
            f"{unknown:,} entries have a NaN observable, first {first}. They are in no bin; "
            "cut them."
        )
    return total


@dataclass
class _Filled:
    """The histogram of one file."""

    histogram: hist.Hist[Any]
    #: How many entries had a NaN observable, and a description of the first.
    unknown: int = 0
    first_unknown: str = ""


@dataclass
class _Filler:
    """The task for one file, which fills a copy of ``empty`` from its chunks."""

    empty: hist.Hist[Any]
    observables: Sequence[Quantity]
    weight: Quantity
    cut: Quantity | None

    def __call__(self, chunks: Iterable[ntuple.Chunk]) -> _Filled:
        part = _Filled(self.empty.copy())
        for chunk in chunks:
            self._add(part, chunk)
        return part

    def _add(self, part: _Filled, chunk: ntuple.Chunk) -> None:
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
        unknown = has_nan(values)
        if unknown.any():
            part.unknown += int(unknown.sum())
            if not part.first_unknown:
                part.first_unknown = chunk._describe(rows[unknown.argmax()])
            rows, weights = rows[~unknown], weights[~unknown]
            values = [each[~unknown] for each in values]
        if weights.dtype.kind not in "buif":
            raise TypeError(f"The {self.weight.title} gives text, and not numbers.")
        weights = weights.astype(np.float64, copy=False)
        finite = np.isfinite(weights)
        if not finite.all():
            raise ValueError(
                f"The {self.weight.title} is {weights[finite.argmin()]} at "
                f"{chunk._describe(rows[finite.argmin()])}. Cut such entries."
            )
        if len(weights):
            coordinates = map(for_axis, part.histogram.axes, values)
            part.histogram.fill(*coordinates, weight=weights)
