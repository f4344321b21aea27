"""One pass over ntuples, with a check that users' functions do not depend on the chunks.

The first few entries of many chunks are kept, and put together into one new chunk. A
function that gives other results there must be looking across entries, as a mean does.
"""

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

# The check keeps so many entries of a chunk, so many chunks of a file, and so many in all.
_ENTRIES = 8
_CHUNKS_OF_A_FILE = 8
_CHUNKS = 400
# Results may differ by this fraction, since a function may compute in float32.
_ROUNDING = 1e-5


class _Head(NamedTuple):
    """A chunk's first entries: the columns that were read, and each function's result."""

    columns: dict[str, Any]
    results: list[Any]


@dataclass
class _FileTask(Generic[R]):
    """The work on one file. It gives the result, the heads of its chunks, and its warnings."""

    consume: Callable[[Iterable[ntuple.Chunk]], R]
    functions: Sequence[Quantity]
    chunk_size: int

    def __call__(self, source: ntuple.Ntuple) -> tuple[R, list[_Head], list[str]]:
        heads: list[_Head] = []
        with collecting() as messages:
            result = self.consume(self._chunks(source, heads))
        return result, heads, list(map(str, messages))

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
    """Yield each ntuple, with the result of ``consume`` on its chunks.

    ``quantities`` are those that ``consume`` computes. The functions among them are checked.
    """
    functions = [each for each in quantities if each is not None and each.is_function]
    task = _FileTask(consume, functions, count("chunk_size", chunk_size, 1))
    found = ntuple.find(files)
    heads: list[_Head] = []
    messages: list[str] = []
    results = Runner(task, executor).ordered(found, "files", batch=1)
    for source, (result, own_heads, own_messages) in zip(found, results, strict=True):
        heads += own_heads[: _CHUNKS - len(heads)]
        messages += own_messages
        yield source, result
    for message in dict.fromkeys(messages):
        warn(message)
    if len(heads) < 2:
        return
    for index, function in enumerate(functions):
        if _looks_at_other_entries(function, index, heads):
            warn(
                f"The {function.title} gets one chunk of one file at a time, and its result for "
                "an entry depends on the other entries, as with a sum or a mean. So it changes "
                "with the files and chunk_size. Compute such a number first, with read_events."
            )


def _looks_at_other_entries(function: Quantity, index: int, heads: list[_Head]) -> bool:
    """Return true if the function's results change when the heads form one chunk."""
    # A function may fail on anything but a real chunk, which proves nothing.
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        expected = joined([head.results[index] for head in heads])
        shared = set.intersection(*(set(head.columns) for head in heads))
        columns = {
            name: joined([head.columns[name] for head in heads]) for name in shared
        }
        found = function(ntuple.Chunk._of(columns, len(expected)))
        ours, theirs = unnested(found)[0], unnested(expected)[0]
        if ours.shape != theirs.shape or ours.dtype.kind != "f":
            return not np.array_equal(ours, theirs)
        return not np.allclose(ours, theirs, rtol=_ROUNDING, atol=0, equal_nan=True)
    return False


def joined(arrays: Sequence[Any]) -> Any:
    """Concatenate flat or jagged arrays, keeping integers exact."""
    parts, counts = zip(*map(unnested, arrays), strict=True)
    kinds = {part.dtype.kind for part in parts}
    # NumPy would join signed and unsigned 64-bit integers as floats.
    if kinds == {"i", "u"} and np.result_type(*parts).kind == "f":
        if all(part.max(initial=0) < 2**63 for part in parts):
            parts = tuple(part.astype(np.int64) for part in parts)
        elif all(part.min(initial=0) >= 0 for part in parts):
            parts = tuple(part.astype(np.uint64) for part in parts)
    data = np.concatenate(parts)
    if not is_jagged(arrays[0]):
        return data
    return nested(data, [np.concatenate(level) for level in zip(*counts, strict=True)])
