"""One pass over ntuples, with the checks that need more than one chunk."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from finitemc._arguments import count
from finitemc._execution import Runner
from finitemc._messages import collecting, warn
from finitemc.io.formula.values import is_jagged, nested, unnested
from finitemc.io.root import ntuple
from finitemc.io.root.quantities import Quantity

R = TypeVar("R")

# So many entries of so many chunks, of one file and of all, are computed again together.
_ENTRIES, _CHUNKS_OF_A_FILE, _CHUNKS = 8, 8, 400


class _Head(NamedTuple):
    """A chunk's first entries: the columns that were read, and each function's result."""

    columns: dict[str, Any]
    results: list[Any]


@dataclass
class _Task(Generic[R]):
    consume: Callable[[Iterable[ntuple.Chunk]], R]
    functions: Sequence[Quantity]
    chunk_size: int

    def __call__(self, source: ntuple.Ntuple) -> tuple[R, list[_Head], list[str]]:
        heads: list[_Head] = []
        with collecting() as messages:
            result = self.consume(self._chunks(source, heads))
        return result, heads, messages

    def _chunks(
        self, source: ntuple.Ntuple, heads: list[_Head]
    ) -> Iterator[ntuple.Chunk]:
        for chunk in ntuple.chunks(source, self.chunk_size):
            yield chunk
            if self.functions and chunk._size and len(heads) < _CHUNKS_OF_A_FILE:
                columns = {name: _head(each) for name, each in chunk._columns.items()}
                heads.append(_Head(columns, [_head(f(chunk)) for f in self.functions]))
        chunk._warn_of_weight()


def _head(array: Any) -> Any:
    data, counts = unnested(array[:_ENTRIES])
    return nested(data.copy(), counts)


def over_files(
    files: ntuple.Files,
    quantities: Iterable[Quantity | None],
    consume: Callable[[Iterable[ntuple.Chunk]], R],
    chunk_size: int,
    executor: Executor | None,
) -> Iterator[tuple[ntuple.Ntuple, R]]:
    """Each ntuple, and what ``consume`` makes of its chunks by computing the quantities."""
    functions = [each for each in quantities if each is not None and each.is_function]
    task = _Task(consume, functions, count("chunk_size", chunk_size, 1))
    found, heads, messages = ntuple.find(files), list[_Head](), dict[str, None]()
    results = Runner(task, executor).ordered(found, "files", batch=1)
    for source, (result, own, said) in zip(found, results, strict=True):
        heads += own[: _CHUNKS - len(heads)]
        messages |= dict.fromkeys(said)
        yield source, result
    for message in messages:
        warn(message)
    for place, function in enumerate(functions if len(heads) > 1 else ()):
        if _looks_at_other_entries(function, place, heads):
            warn(
                f"The {function.title} gets one chunk of one file at a time, and its result for "
                "an entry depends on the other entries, as with a sum or a mean. So it changes "
                "with the files and chunk_size. Compute such a number first, with read_events."
            )


def _looks_at_other_entries(function: Quantity, place: int, heads: list[_Head]) -> bool:
    with (
        contextlib.suppress(Exception),
        np.errstate(all="ignore"),
    ):  # it may insist on real chunks
        expected = joined([head.results[place] for head in heads])
        shared = set.intersection(*(set(head.columns) for head in heads))
        columns = {
            name: joined([head.columns[name] for head in heads]) for name in shared
        }
        found = function(ntuple.Chunk._of(columns, len(expected)))
        ours, theirs = unnested(found)[0], unnested(expected)[0]
        if ours.shape != theirs.shape or ours.dtype.kind != "f":
            return not np.array_equal(ours, theirs)
        return not np.allclose(ours, theirs, 1e-5, 0, equal_nan=True)
    return False


def joined(arrays: Sequence[Any]) -> Any:
    """Arrays one after the other. NumPy would join signed and unsigned numbers as floats."""
    parts, counts = zip(*map(unnested, arrays), strict=True)
    kinds = {part.dtype.kind for part in parts}
    unsigned = kinds == {"i", "u"} and all(part.min(initial=0) >= 0 for part in parts)
    if kinds == {"i", "u"} and np.result_type(*parts).kind == "f":
        if all(part.max(initial=0) < 2**63 for part in parts):
            parts = tuple(part.astype(np.int64) for part in parts)
        elif unsigned:
            parts = tuple(part.astype(np.uint64) for part in parts)
    levels = zip(*counts, strict=True) if is_jagged(arrays[0]) else ()
    return nested(np.concatenate(parts), list(map(np.concatenate, levels)))
