"""TTrees and RNTuples as chunks of columns, each read when it is first needed."""

import collections
import contextlib
import functools
import glob
import itertools
import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from finitemc._messages import nearest, warn
from finitemc.binning.columns import widened
from finitemc.io.formula.values import nested, simplified, unnested
from finitemc.io.root import rootfile

Files = rootfile.PathLike | Iterable[rootfile.PathLike]

CHUNK_SIZE = 250_000
#: The column that holds the weight common to all of a tree's entries, from ``TTree::SetWeight``.
TREE_WEIGHT = "TreeWeight$"
_CLASSES = r"TTree|TNtupleD?|ROOT::(Experimental::)?RNTuple"


class Ntuple(NamedTuple):
    """A TTree or an RNTuple in a file."""

    path: str
    key: str

    def __str__(self) -> str:
        return repr(f"{self.path}:{self.key}")


def find(files: Files) -> list[Ntuple]:
    """Return the ntuples that paths and globs name. The matches of each glob are sorted."""
    specs = [files] if isinstance(files, str | os.PathLike) else files
    if not isinstance(specs, Iterable) or isinstance(specs, dict):
        raise TypeError(
            f"Expected 'file.root:name', a glob or a list of those, not {files!r}."
        )
    found: dict[tuple[Any, ...], Ntuple] = {}
    for pattern, key in map(rootfile.split, specs):
        for path in _matches(pattern):
            # The cycles of a tree are snapshots of it, and share their events.
            steps = (step.partition(";")[0] for step in key.split("/") if step)
            identity = (_identity(path), *steps)
            if identity in found:
                raise ValueError(
                    f"{Ntuple(path, key)} is named twice, so its events would count "
                    "twice. Name each file once."
                )
            found[identity] = Ntuple(path, key)
    if not found:
        raise ValueError("The list of files is empty. Name at least one.")
    return list(found.values())


def _identity(path: str) -> Any:
    """Return a key that is equal for all links to one file."""
    if rootfile.is_remote(path):
        return path
    with contextlib.suppress(OSError, ValueError):
        status = Path(path).stat()
        if status.st_ino:
            return status.st_dev, status.st_ino
    return path


def _matches(pattern: str) -> list[str]:
    if rootfile.is_remote(pattern):
        return [pattern]
    path = os.path.expanduser(pattern)  # noqa: PTH111 (keeps the spelling for messages)
    if not glob.has_magic(path) or Path(path).exists():
        return [path]
    matches = sorted(glob.glob(path, recursive=True))  # noqa: PTH207
    if matches:
        return matches
    raise FileNotFoundError(
        f"No file matches {pattern!r}. Check the pattern and the folder."
    )


class Chunk:
    """A range of entries. ``chunk["pt"]`` and ``chunk.pt`` are a column, in 64 bits.

    Users' functions get this object, and any public name would hide a column. So its members
    start with an underscore, although the other files of this package use them.
    """

    def __init__(
        self,
        ntuple: Ntuple,
        stored: Mapping[str, list[Any]],
        entries: range,
        weight: float,
    ) -> None:
        self._ntuple = ntuple
        #: For each name, a function that opens each branch or field of that name.
        self._stored = stored
        self._entries = entries
        self._weight = weight
        self._size = len(entries)
        #: How often users' functions have asked for a column.
        self._uses = 0
        #: The columns that have been read.
        self._columns: dict[str, Any] = {}
        #: The result of each `Quantity` that has been computed.
        self._results: dict[Any, Any] = {}

    @classmethod
    def _of(cls, columns: dict[str, Any], size: int) -> Self:
        """Make a chunk from columns in memory."""
        chunk = cls(Ntuple("", ""), {name: [] for name in columns}, range(size), 1.0)
        chunk._columns = columns
        return chunk

    def __contains__(self, name: str) -> bool:
        return name in self._stored or name == TREE_WEIGHT

    def __getitem__(self, name: str) -> Any:
        self._uses += 1
        data, counts = unnested(self._as_stored(name))
        wide = widened(data)
        if wide is data:
            wide = data.copy()  # the user's function may change it
        return nested(wide, counts)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]

    def _as_stored(self, name: str) -> Any:
        if name not in self._columns:
            self._columns[name] = self._read(name)
        return self._columns[name]

    def _read(self, name: str) -> Any:
        if not isinstance(name, str):
            raise TypeError(f"Columns are asked for by name, and not by {name!r}.")
        if name == TREE_WEIGHT:
            return np.full(self._size, self._weight)
        stored, fields = self._split_name(name)
        branch, *others = self._stored[stored]
        if others:
            full = [key for key in self._stored if key.endswith(f"/{stored}")]
            raise ValueError(
                f"{self._ntuple} has several columns named {stored!r}. Name one of {full}, "
                "in `backticks` within an expression."
            )
        what = f"the column {name!r}"
        with rootfile.reading(self._ntuple.path, what, lambda: _is_sound(branch())):
            array = branch().array(
                entry_start=self._entries.start, entry_stop=self._entries.stop
            )
            if len(array) != self._size:
                raise EOFError(f"it has {len(array)} of {self._size} entries")
        for field in fields:
            if field not in array.fields:
                known = [f"{stored}.{each}" for each in array.fields]
                raise self._missing(name, known or [stored])
            array = array[field]
            stored = f"{stored}.{field}"
        if array.fields:
            raise TypeError(
                f"Column {name!r} of {self._ntuple} holds records. Name one of its "
                f"fields {array.fields[:8]}, as in '{name}.{array.fields[0]}'."
            )
        with rootfile.reading(self._ntuple.path, what, lambda: True):
            return simplified(array)

    def _split_name(self, name: str) -> tuple[str, list[str]]:
        """Split a dotted name into the longest stored column, and the fields within that.

        Such fields are the leaves of a leaf list, or the members of a struct.
        """
        path = name.split(".")
        for length in range(len(path), 0, -1):
            stored = ".".join(path[:length])
            if stored in self:
                return stored, path[length:]
        raise self._missing(name, sorted(self._stored))

    def _warn_of_weight(self) -> None:
        if self._weight != 1 and TREE_WEIGHT not in self._columns:
            warn(
                f"{self._ntuple} has the weight {self._weight:g} from TTree::SetWeight, which "
                f"ROOT's Draw applies and finitemc does not. Multiply by the column {TREE_WEIGHT}."
            )

    def _missing(self, name: str, known: list[str]) -> KeyError:
        return KeyError(
            f"{self._ntuple} has no column {name!r}. {nearest(name, known)}"
        )

    def _describe(self, row: int) -> str:
        return f"entry {self._entries[row]} of {self._ntuple}"


def chunks(ntuple: Ntuple, size: int) -> Iterator[Chunk]:
    """Yield the entries in chunks. An empty ntuple gives one chunk, to check its columns."""
    with rootfile.opened(ntuple.path) as directory:
        stored = rootfile.fetch(directory, *ntuple, _CLASSES, "a TTree or an RNTuple")
        with rootfile.reading(ntuple.path, repr(ntuple.key)):
            entries = int(stored.num_entries)  # Geant4 writes a float
            if hasattr(stored, "cluster_summaries"):
                # Listing subfields would take seconds for NanoAOD.
                names = stored.keys(recursive=False)
                columns = {n: [functools.partial(stored.__getitem__, n)] for n in names}
                starts = _cluster_starts(stored, size)
                weight = 1.0
            else:
                columns = _branches(stored)
                starts = list(range(0, max(entries, 1), size))
                weight = stored.all_members.get("fWeight", 1.0)
        for start, stop in itertools.pairwise([*starts, entries]):
            yield Chunk(ntuple, columns, range(start, stop), weight)


def _is_sound(branch: Any) -> bool:
    """Return true for a branch of a C++ class whose baskets unpack, so are not damaged."""
    try:
        if not (branch.branches or "Objects" in repr(branch.interpretation)):
            return False
        for each in (branch, *branch.itervalues()):
            for number in range(each.num_baskets):
                each.basket(number)
    except Exception:
        return False
    return True


def _branches(tree: Any) -> dict[str, list[Any]]:
    """Return functions that open the branches, by full and by short name.

    A short name lists all its branches, where uproot would silently take the first.
    """
    full = collections.defaultdict[str, list[Any]](list)
    short = collections.defaultdict[str, list[Any]](list)
    for name, branch in tree.iteritems():
        if name not in full:  # as in ROOT, the first of two equal branches counts
            full[name].append(lambda branch=branch: branch)
            short[branch.name] += full[name]
    return dict(short | full)


def _cluster_starts(rntuple: Any, size: int) -> list[int]:
    """Return where chunks start. None splits a cluster, which uproot would then read twice."""
    starts = [0]
    for cluster in rntuple.cluster_summaries:
        first = cluster.num_first_entry
        if first > starts[-1] and first + cluster.num_entries - starts[-1] > size:
            starts.append(first)
    return starts
