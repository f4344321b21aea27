"""Threads for kernels that release the GIL.

Numba's own layers either kill a forked child (OpenMP) or abort on concurrent
calls (workqueue). Plain Python threads do neither.
"""

import contextlib
import os
import queue
import threading
from collections.abc import Callable, Iterator

import numba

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


def _serve(jobs: queue.SimpleQueue[Callable[[], None]]) -> None:
    while True:
        jobs.get()()


def run(task: Callable[[int, int], object], count: int, least: int = 1) -> None:
    """Call ``task(first, stop)`` on ranges that cover ``range(count)``.

    Each thread gets one range of at least ``least`` pieces. A task that keeps one
    result per piece therefore does not depend on the number of threads.
    """
    threads = min(available(), count // least)
    if threads <= 1:
        task(0, count)
        return
    while len(_workers) < threads - 1:
        worker = threading.Thread(target=_serve, args=(_jobs,), daemon=True)
        worker.start()
        _workers.append(worker)

    shares = list(range(threads))
    outcomes: queue.SimpleQueue[Exception | None] = queue.SimpleQueue()

    def work() -> None:
        # Shares are claimed, so the caller never waits for a thread to wake up.
        with contextlib.suppress(IndexError):
            while True:
                share = shares.pop()
                try:
                    task(count * share // threads, count * (share + 1) // threads)
                except Exception as error:
                    outcomes.put(error)
                else:
                    outcomes.put(None)

    for _ in range(threads - 1):
        _jobs.put(work)
    work()
    for outcome in [outcomes.get() for _ in range(threads)]:
        if outcome is not None:
            raise outcome
