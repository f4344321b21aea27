"""Columns of events from ROOT ntuples."""

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np

from finitemc._execution import Runner
from finitemc.io import ntuple
from finitemc.io.formula_functions import is_jagged
from finitemc.io.quantities import Quantity, Recipe, selected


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
    if not isinstance(columns, Mapping):
        columns = {
            name: name for name in ([columns] if isinstance(columns, str) else columns)
        }
    if not columns:
        raise ValueError("The list of columns is empty. Name at least one.")
    task = _Reader(
        [Quantity(recipe, "column") for recipe in columns.values()],
        None if cut is None else Quantity(cut, "cut"),
        ntuple.checked_chunk_size(chunk_size),
    )
    found = ntuple.find(files)
    parts: dict[str, list[Any]] = {name: [] for name in columns}
    results = Runner(task, executor).ordered(found, "files", batch=1)
    for source, chunks in zip(found, results, strict=True):
        for chunk in chunks:
            for (name, arrays), array in zip(parts.items(), chunk, strict=True):
                if arrays and array.ndim != arrays[0].ndim:
                    raise ValueError(
                        f"Column {name!r} is nested differently in {source} and in "
                        f"{found[0]}. Read these files separately."
                    )
                arrays.append(array)
    # One column at a time, so that only one is ever held twice.
    return {name: _joined(parts.pop(name)) for name in columns}


@dataclass
class _Reader:
    columns: Sequence[Quantity]
    cut: Quantity | None
    chunk_size: int

    def __call__(self, source: ntuple.Ntuple) -> list[list[Any]]:
        results = []
        for chunk in ntuple.chunks(source, self.chunk_size):
            arrays = selected(chunk, self.cut, [each(chunk) for each in self.columns])
            results.append([_packed(array) for array in arrays])
        return results


def _packed(array: Any) -> Any:
    """A cut jagged array still holds all that was cut."""
    import awkward as ak

    return ak.to_packed(array) if is_jagged(array) else array


def _joined(arrays: list[Any]) -> Any:
    import awkward as ak

    return ak.concatenate(arrays) if is_jagged(arrays[0]) else np.concatenate(arrays)
