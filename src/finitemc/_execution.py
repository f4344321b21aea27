"""Running one task on many items, in this process or on any ``concurrent.futures.Executor``."""

import collections
import concurrent.futures
import contextlib
import functools
import importlib.util
import os
import sys
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future
from typing import Any, Generic, TypeVar

import cloudpickle

from finitemc._jit import threads

T = TypeVar("T")
R = TypeVar("R")

# Enough batches for the workers to finish together, and small enough to show progress.
_BATCHES_PER_WORKER = 12
_LARGEST_BATCH = 250
# One batch runs while the next is already on its way.
_IN_FLIGHT_PER_WORKER = 2

# In a worker: the latest tasks by key, so that each is sent and unpickled once.
_tasks: dict[str, Callable[[Any], Any]] = {}
_KEPT_TASKS = 2
_tasks_lock = threading.Lock()


class Runner(Generic[T, R]):
    """A task to apply to many items. With its data, it is sent to each worker only once."""

    def __init__(self, task: Callable[[T], R], executor: Executor | None) -> None:
        if executor is not None and not isinstance(executor, Executor):
            raise TypeError(
                f"executor must be a concurrent.futures.Executor, not a "
                f"{type(executor).__name__}. For Dask, pass client.get_executor()."
            )
        self._task = task
        self._executor = executor
        self.workers = 1
        if executor is not None:
            self.workers = _count_workers(executor)
            self._key = uuid.uuid4().hex
            self._payload = cloudpickle.dumps(task)
            #: How many of the next batches carry the task, for workers that lack it.
            self._unserved = self.workers

    def unordered(
        self, items: Sequence[T], batch: int | None = None
    ) -> Iterator[tuple[int, R]]:
        """Yield the index and the result of each item, in the order in which they finish."""
        if self._executor is None:
            yield from enumerate(map(self._task, items))
            return
        batch = batch or len(items) // (self.workers * _BATCHES_PER_WORKER)
        batch = min(max(batch, 1), _LARGEST_BATCH)
        waiting = collections.deque(range(0, len(items), batch))
        running: dict[Future[list[R] | None], int] = {}
        try:
            while waiting or running:
                while waiting and len(running) < _IN_FLIGHT_PER_WORKER * self.workers:
                    first = waiting.popleft()
                    running[self._submit(items[first : first + batch])] = first
                done, _ = concurrent.futures.wait(
                    running, return_when="FIRST_COMPLETED"
                )
                for future in done:
                    first = running.pop(future)
                    results = future.result()
                    if results is None:  # that worker does not have the task yet
                        self._unserved += 1
                        waiting.appendleft(first)
                    else:
                        yield from enumerate(results, start=first)
        except (
            concurrent.futures.BrokenExecutor,
            concurrent.futures.CancelledError,
        ) as error:
            raise RuntimeError(
                "A worker died or was shut down, perhaps for lack of memory, so the result "
                "would be incomplete. Run again on a new executor, with the same seed."
            ) from error
        finally:
            for future in running:
                future.cancel()

    def _submit(self, items: Sequence[T]) -> "Future[list[R] | None]":
        assert self._executor is not None
        payload = self._payload if self._unserved else None
        self._unserved = max(self._unserved - 1, 0)
        # Dask merges calls with equal arguments, and would answer a repeated one from its cache.
        attempt = uuid.uuid4().hex
        return self._executor.submit(
            _run_batch, self._key, payload, items, os.getpid(), attempt
        )

    def ordered(
        self, items: Sequence[T], label: str | None = None, batch: int | None = None
    ) -> Iterator[R]:
        """Yield the results in the order of the items. A label shows a progress bar."""
        early: dict[int, R] = {}
        following = 0
        for index, result in progress(self.unordered(items, batch), len(items), label):
            early[index] = result
            while following in early:
                yield early.pop(following)
                following += 1


def _count_workers(executor: Executor) -> int:
    """Guess how many tasks run at once. A wrong guess costs time, but changes no result."""
    if client := getattr(executor, "_client", None):
        return max(int(sum(client.nthreads().values())), 1)
    return getattr(executor, "_max_workers", None) or os.cpu_count() or 1


def _run_batch(
    key: str, payload: bytes | None, items: Sequence[Any], sender: int, attempt: str
) -> list[Any] | None:
    """Run a batch in a worker. Return the results, or ``None`` to ask for the task."""
    with _tasks_lock:
        if key not in _tasks:
            if payload is None:
                return None
            _tasks[key] = cloudpickle.loads(payload)
            for old in list(_tasks)[:-_KEPT_TASKS]:
                del _tasks[old]
        task = _tasks[key]
    # The workers already fill the cores. BLAS's setting is global, so the sender keeps its own.
    with contextlib.ExitStack() as limits:
        limits.enter_context(threads.limited(1))
        if os.getpid() != sender:
            limits.enter_context(_library_threads().limit(limits=1))
        return [task(item) for item in items]


@functools.cache
def _library_threads() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def progress(
    steps: Iterable[T], total: int, label: str | None, each: float = 1
) -> Iterable[T]:
    """Show a bar on a terminal or in a notebook, once the work has taken a second.

    Without a label there is no bar. The bar counts ``each`` items for every step.
    """
    notebook = "ipykernel" in sys.modules
    watched = notebook or (sys.stderr and sys.stderr.isatty())
    if label is None or not watched:
        return steps
    widgets = notebook and importlib.util.find_spec("ipywidgets")
    tqdm = importlib.import_module("tqdm.auto" if widgets else "tqdm").tqdm
    scale = round(each) if round(each) > 1 else False
    return tqdm(steps, desc=label, total=total, unit_scale=scale, delay=1, leave=False)  # type: ignore[no-any-return]
