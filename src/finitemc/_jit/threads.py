"""Threads for kernels that release the GIL.

Numba's own layers either kill a forked child (OpenMP) or abort on concurrent
calls (workqueue). Plain Python threads do neither.
"""

import collections
import contextlib
import os
import queue
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numba

T = TypeVar("T")
R = TypeVar("R")

_jobs: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
_workers: list[threading.Thread] = []
_local = threading.local()


def _forget_workers() -> None:
    global _jobs
    _jobs = queue.SimpleQueue()
    _workers.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_workers)


def available() -> int:
    """How many threads a call may use: ``NUMBA_NUM_THREADS``, unless limited."""
    return int(getattr(_local, "limit", None) or numba.config.NUMBA_NUM_THREADS)


@contextlib.contextmanager
def limited(count: int) -> Iterator[None]:
    """Use ``count`` threads for the calls that this thread makes."""
    before = getattr(_local, "limit", None)
    _local.limit = count
    try:
        yield
    finally:
        _local.limit = before


def pieces(wanted: float, most: int) -> int:
    """A power of two up to ``wanted``, which divides evenly among the usual cores."""
    return 1 << max(int(min(wanted, most)).bit_length() - 1, 0)


def _serve(jobs: queue.SimpleQueue[Callable[[], None]]) -> None:
    while True:
        jobs.get()()


def each(task: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """``task`` of each item, in order, computed by as many threads as are available."""
    if len(items) < 2 or (helpers := min(available(), len(items)) - 1) < 1:
        return [task(item) for item in items]
    while len(_workers) < helpers:
        worker = threading.Thread(target=_serve, args=(_jobs,), daemon=True)
        worker.start()
        _workers.append(worker)

    results: list[Any] = [None] * len(items)
    outcomes: queue.SimpleQueue[Exception | None] = queue.SimpleQueue()

    def work(claim: Callable[[], int]) -> None:
        while True:
            try:
                index = claim()
            except IndexError:
                return
            try:
                results[index] = task(items[index])
            except Exception as error:
                outcomes.put(error)
            else:
                outcomes.put(None)

    # Items are claimed, so the caller never waits for a thread to wake up. It starts from
    # the other end, so that each core tends to meet the items that are in its cache.
    waiting = collections.deque(range(len(items)))
    for _ in range(helpers):
        _jobs.put(lambda: work(waiting.pop))
    work(waiting.popleft)
    for outcome in [outcomes.get() for _ in items]:
        if outcome is not None:
            raise outcome
    return results
