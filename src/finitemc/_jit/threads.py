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
    """Return how many threads a call may use: ``NUMBA_NUM_THREADS``, or as `limited` set."""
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
    """Return how many pieces to split work into, between 1 and ``min(wanted, most)``.

    The number is a power of two, which divides evenly among the usual numbers of cores.
    """
    exponent = int(min(wanted, most)).bit_length() - 1
    return 1 << max(exponent, 0)


def _serve(jobs: queue.SimpleQueue[Callable[[], None]]) -> None:
    while True:
        job = jobs.get()
        job()


def _start_workers(count: int) -> None:
    while len(_workers) < count:
        worker = threading.Thread(target=_serve, args=(_jobs,), daemon=True)
        worker.start()
        _workers.append(worker)


def each(task: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Return ``task(item)`` for each item in order, computed by all available threads."""
    helpers = min(available(), len(items)) - 1 if len(items) > 1 else 0
    if helpers < 1:
        return [task(item) for item in items]
    _start_workers(helpers)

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

    # Each thread claims items as it goes, so the caller never waits for one to wake up. The
    # workers start from the other end, so that each core tends to meet its cached items.
    waiting = collections.deque(range(len(items)))
    for _ in range(helpers):
        _jobs.put(lambda: work(waiting.pop))
    work(waiting.popleft)
    finished = [outcomes.get() for _ in items]  # wait for all before raising
    for outcome in finished:
        if outcome is not None:
            raise outcome
    return results
