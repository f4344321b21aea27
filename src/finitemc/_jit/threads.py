"""Threads for kernels that release the GIL.

Numba's own layers either kill a forked child (OpenMP) or abort on concurrent
calls (workqueue). Plain Python threads do neither.
"""

import collections
import contextlib
import functools
import os
import queue
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic, TypeVar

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
    try:
        _local.limit = count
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
        jobs.get()()


def _start_workers(count: int) -> None:
    while len(_workers) < count:
        worker = threading.Thread(target=_serve, args=(_jobs,), daemon=True)
        worker.start()
        _workers.append(worker)


class _SharedWork(Generic[T, R]):
    """The items of one call of `each`.

    Each thread claims items as it goes, so the caller never waits for a helper to wake up.
    """

    def __init__(
        self, task: Callable[[T], R], items: Sequence[T], helpers: int
    ) -> None:
        self._task = task
        self._items = items
        self.waiting = collections.deque(range(len(items)))
        self.results: list[Any] = [None] * len(items)
        self.errors: list[BaseException] = []
        #: A helper holds its lock while it works. In the end the caller takes all for good.
        self.locks = [threading.RLock() for _ in range(helpers)]

    def work(self, claim: Callable[[], int]) -> None:
        while True:
            try:
                index = claim()
            except IndexError:
                return
            self.results[index] = self._task(self._items[index])

    def help(self, lock: "threading.RLock") -> None:
        if not lock.acquire(blocking=False):
            return
        try:
            # From the other end, so that each core tends to meet its cached items.
            self.work(self.waiting.pop)
        except BaseException as error:
            self.errors.append(error)
            self.waiting.clear()
        finally:
            lock.release()

    def close(self) -> None:
        """Drop the items that have not begun, and wait for the rest. This may be repeated."""
        self.waiting.clear()
        for lock in self.locks:
            lock.acquire()


def each(task: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Return ``task(item)`` for each item in order, computed by all available threads.

    After an error or an interrupt too, it returns only once the other threads have stopped.
    """
    helpers = min(available(), len(items)) - 1 if len(items) > 1 else 0
    if helpers < 1:
        return [task(item) for item in items]
    _start_workers(helpers)

    shared = _SharedWork(task, items, helpers)
    try:
        _local.shared = shared
        for lock in shared.locks:
            _jobs.put(functools.partial(shared.help, lock))
        shared.work(shared.waiting.popleft)
        shared.close()
    except BaseException:
        while True:
            try:
                shared.close()
                break
            except KeyboardInterrupt:
                # The tasks are short, and the first interrupt is still raised.
                continue
        raise
    _local.shared = None
    if shared.errors:
        raise shared.errors[0]
    return shared.results


def dismiss_helpers() -> None:
    """Wait until no other thread works for this one's last `each`.

    No loop in Python is wholly safe from a further interrupt, so `each` itself may fail to wait.
    A kernel that has lent its memory to the tasks therefore repeats this until it succeeds.
    """
    if shared := getattr(_local, "shared", None):
        shared.close()
        _local.shared = None
