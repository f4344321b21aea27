"""Columns of events from ROOT ntuples."""

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

from finitemc._arguments import wrong
from finitemc.io.formula.values import nested, unnested
from finitemc.io.root import ntuple
from finitemc.io.root.passes import joined, over_files
from finitemc.io.root.quantities import Quantity, Recipe, selected


def read_events(
    files: ntuple.Files,
    columns: str | Iterable[str] | Mapping[str, Recipe],
    *,
    cut: Recipe | None = None,
    chunk_size: int = ntuple.CHUNK_SIZE,
    executor: Executor | None = None,
) -> dict[str, Any]:
    """Read columns from TTrees or RNTuples, in chunks, and only those that are needed.

    Parameters
    ----------
    files
        ``"file.root:name"``, a glob such as ``"mc_*.root:Events"``, or a list of those.
    columns
        Columns or expressions, or a mapping from new names to those or to functions. A
        function's arguments are named after columns, or it takes one, as in
        ``lambda events: events["pt"] / 1000``.
    cut
        An expression or function that selects events. One that gives a list per event
        selects objects in the jagged columns, and keeps all events.
    chunk_size
        Entries read at a time. The clusters of an RNTuple are never split.
    executor
        Reads the files, one per task.

    Returns
    -------
    NumPy arrays, and awkward arrays for jagged columns, in the order of the files.
    """
    if not isinstance(columns, Iterable):
        raise wrong("columns", "a name, a list of names or a dict", columns)
    listed = [columns] if isinstance(columns, str) else list(columns)
    recipes = columns.values() if isinstance(columns, Mapping) else listed
    quantities = [Quantity(recipe, "column") for recipe in recipes]
    wanted = dict(zip(listed, quantities, strict=True))
    if not wanted:
        raise ValueError("The list of columns is empty. Name at least one.")
    selection = None if cut is None else Quantity(cut, "cut")
    reader = _ColumnReader(list(wanted.values()), selection)
    parts: dict[str, list[Any]] = {name: [] for name in wanted}
    used = [*reader.columns, reader.cut]
    first = None
    for source, chunks in over_files(files, used, reader, chunk_size, executor):
        first = first or source
        for chunk in chunks:
            for (name, arrays), array in zip(parts.items(), chunk, strict=True):
                if arrays and _structure(array) != _structure(arrays[0]):
                    raise ValueError(
                        f"Column {name!r} is nested or typed differently in {source} and in "
                        f"{first}. Read these files separately."
                    )
                arrays.append(array)
    # One column at a time, so that only one is ever in memory twice.
    return {name: joined(parts.pop(name)) for name in wanted}


def _structure(array: Any) -> tuple[int, bool]:
    """Return how deeply a column is nested, and whether it holds text."""
    data, _ = unnested(array[:0])
    return array.ndim, data.dtype.kind in "US"


@dataclass
class _ColumnReader:
    """The task for one file, which gives the selected columns of each of its chunks."""

    columns: Sequence[Quantity]
    cut: Quantity | None

    def __call__(self, chunks: Iterable[ntuple.Chunk]) -> list[list[Any]]:
        results = []
        for chunk in chunks:
            arrays = selected(chunk, self.cut, [each(chunk) for each in self.columns])
            # Copy jagged arrays, since after a cut they still hold the entries that failed.
            results.append([nested(*unnested(array)) for array in arrays])
        return results
