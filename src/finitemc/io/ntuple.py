"""TTrees and RNTuples as chunks of columns, each read when it is first needed."""

import glob
import itertools
import operator
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from finitemc._messages import nearest
from finitemc.io import root
from finitemc.io.formula_functions import is_jagged, kind_of, simplified

Files = root.PathLike | Iterable[root.PathLike]

CHUNK_SIZE = 250_000
_CLASSES = r"TTree|TNtupleD?|ROOT::(Experimental::)?RNTuple"


class Ntuple(NamedTuple):
    """A TTree or an RNTuple in a file."""

    path: str
    key: str

    def __str__(self) -> str:
        return repr(f"{self.path}:{self.key}")


def find(files: Files) -> list[Ntuple]:
    """The ntuples that paths and globs name. Each glob is sorted."""
    specs = [files] if isinstance(files, str | os.PathLike) else files
    if not isinstance(specs, Iterable) or isinstance(specs, dict):
        raise TypeError(
            f"Expected 'file.root:name', a glob or a list of those, not {files!r}."
        )
    found: dict[tuple[str, str], Ntuple] = {}
    for pattern, key in map(root.split, specs):
        for path in _matches(pattern):
            real = path if root.is_remote(path) else os.path.realpath(path)
            if (identity := (real, key.strip("/"))) in found:
                raise ValueError(
                    f"{Ntuple(path, key)} is named twice, so its events would count "
                    "twice. Name each file once."
                )
            found[identity] = Ntuple(path, key)
    if not found:
        raise ValueError("The list of files is empty. Name at least one.")
    return list(found.values())


def _matches(pattern: str) -> list[str]:
    if root.is_remote(pattern):
        return [pattern]
    path = os.path.expanduser(pattern)  # noqa: PTH111 (keeps the spelling for messages)
    if not glob.has_magic(path) or Path(path).exists():
        return [path]
    if matches := sorted(glob.glob(path, recursive=True)):  # noqa: PTH207
        return matches
    raise FileNotFoundError(
        f"No file matches {pattern!r}. Check the pattern and the folder."
    )


def checked_chunk_size(size: int) -> int:
    """Return a number of entries, if it is one."""
    if operator.index(size) < 1:
        raise ValueError(f"chunk_size is a positive number of entries, not {size}.")
    return size


class Chunk:
    """A range of entries. ``chunk["pt"]`` and ``chunk.pt`` are a column, in 64 bits."""

    def __init__(
        self, ntuple: Ntuple, stored: Any, names: frozenset[str], entries: range
    ) -> None:
        self._ntuple, self._stored, self._names = ntuple, stored, names
        self._entries = entries
        self._size, self._uses = len(entries), 0
        self._columns: dict[str, Any] = {}

    def __contains__(self, name: str) -> bool:
        return name in self._names

    def __getitem__(self, name: str) -> Any:
        self._uses += 1
        column = self._as_stored(name)
        kind = kind_of(column)
        if kind not in "uif":
            return column
        wide = np.float64 if kind == "f" else np.int64
        if is_jagged(column):
            import awkward as ak

            return ak.values_astype(column, wide)
        if kind == "u" and column.max(initial=0) > np.iinfo(np.int64).max:
            return column.copy()
        return column.astype(wide)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]

    def _as_stored(self, name: str) -> Any:
        if name not in self._columns:
            self._columns[name] = self._read(name)
        return self._columns[name]

    def _read(self, name: str) -> Any:
        # Leaves of a leaf list, and members of a struct, are fields of one stored column.
        path = name.split(".")
        for length in range(len(path), 0, -1):
            if (stored := ".".join(path[:length])) in self:
                break
        else:
            raise self._missing(name, sorted(self._names))
        with root.reading(self._ntuple.path, f"the column {name!r}"):
            array = self._stored[stored].array(
                entry_start=self._entries.start, entry_stop=self._entries.stop
            )
            if len(array) != self._size:
                raise EOFError(f"it has {len(array)} of {self._size} entries")
        for field in path[length:]:
            if field not in array.fields:
                raise self._missing(
                    name, [f"{stored}.{each}" for each in array.fields] or [stored]
                )
            array, stored = array[field], f"{stored}.{field}"
        if array.fields:
            raise TypeError(
                f"Column {name!r} of {self._ntuple} holds records. Name one of its "
                f"fields {array.fields[:8]}, as in '{name}.{array.fields[0]}'."
            )
        return simplified(array)

    def _missing(self, name: str, known: list[str]) -> KeyError:
        return KeyError(
            f"{self._ntuple} has no column {name!r}. {nearest(name, known)}"
        )

    def _describe(self, row: int) -> str:
        return f"entry {self._entries[row]} of {self._ntuple}"


def chunks(ntuple: Ntuple, size: int) -> Iterator[Chunk]:
    """All entries in order. An empty ntuple gives one empty chunk, to check its columns."""
    with root.opened(ntuple.path) as directory:
        stored = root.fetch(directory, *ntuple, _CLASSES, "a TTree or an RNTuple")
        with root.reading(ntuple.path, repr(ntuple.key)):
            if hasattr(stored, "cluster_summaries"):
                # Listing subfields would take seconds for NanoAOD.
                names = frozenset(stored.keys(recursive=False))
                starts = _cluster_starts(stored, size)
            else:
                names = frozenset(stored.keys() + stored.keys(full_paths=False))
                starts = list(range(0, max(stored.num_entries, 1), size))
        for start, stop in itertools.pairwise([*starts, stored.num_entries]):
            yield Chunk(ntuple, stored, names, range(start, stop))


def _cluster_starts(rntuple: Any, size: int) -> list[int]:
    """uproot reads whole clusters, so a chunk that split one would read it twice."""
    starts = [0]
    for cluster in rntuple.cluster_summaries:
        first = cluster.num_first_entry
        if first > starts[-1] and first + cluster.num_entries - starts[-1] > size:
            starts.append(first)
    return starts
