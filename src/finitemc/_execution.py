"""Running one task on many items, in this process or on any ``concurrent.futures.Executor``."""

import collections
import concurrent.futures
import functools
import importlib.util
import os
import sys
import threading
import time
import uuid
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future
from typing import Any, Generic, NamedTuple, TypeVar

import cloudpickle

from finitemc._jit import interrupts, libraries, threads
from finitemc._settings import SharedSetting, run_with

T = TypeVar("T")
R = TypeVar("R")

# Enough batches for the workers to finish together, and small enough to show progress.
_BATCHES_PER_WORKER = 12
_LARGEST_BATCH = 250
# In seconds. An interrupt loses the batches that are under way, and a pool's exit waits for them.
_BATCH_TIME = 0.2
# A batch is at most so many times larger than the one whose time was measured.
_MOST_GROWTH = 16
# In seconds: how long an interrupt may wait for its turn, and how often workers are counted.
_WAITING_TIME = 0.05
_COUNTING_PERIOD = 0.25
# One batch runs while the next is already on its way.
_IN_FLIGHT_PER_WORKER = 2

# In a worker: the latest tasks by key, so that each is sent and unpickled once.
_tasks: dict[str, Callable[[Any], Any]] = {}
_KEPT_TASKS = 2
_tasks_lock = threading.Lock()

# With the process's id, this tells it from those on other machines.
_ORIGIN = uuid.uuid4().hex


class _Run:
    """The hold that a caller has on the batches that run in threads of its own process."""

    def __init__(self) -> None:
        self.called_off = threading.Event()
        #: By the id of each such thread, a lock that it holds during a batch.
        self.busy: dict[int, threading.RLock] = {}

    def wait(self) -> None:
        """Wait until the batches have stopped, once they are called off."""
        for lock in list(self.busy.values()):
            with lock:
                pass


#: The runs whose callers still wait, by name.
_runs: dict[str, _Run] = {}


class _Sender(NamedTuple):
    """Where a batch comes from."""

    process: tuple[str, int]
    run: str


class _Finished(NamedTuple):
    """What a worker returns for a batch."""

    results: list[Any]
    seconds: float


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
            self._counted_at = time.monotonic()
            #: How many items fit into `_BATCH_TIME`, to judge by the latest batch.
            self._timely = 1
            self._key = uuid.uuid4().hex
            self._payload = cloudpickle.dumps(task)
            #: How many of the next batches carry the task, for workers that lack it.
            self._unserved = self.workers

    def unordered(
        self, items: Sequence[T], batch: int | None = None
    ) -> Generator[tuple[int, R], None, None]:
        """Yield the index and the result of each item, in the order in which they finish.

        However this ends, no thread of this process goes on working for it. Other processes
        finish the few batches that they already have.
        """
        if self._executor is None:
            yield from enumerate(map(self._task, items))
            return
        sender = _Sender((_ORIGIN, os.getpid()), uuid.uuid4().hex)
        run = _Run()
        waiting = collections.deque([range(len(items))] if len(items) else [])
        running: dict[Future[_Finished | None], range] = {}
        try:
            _runs[sender.run] = run
            while waiting or running:
                self._recount_workers()
                size = batch or self._batch_size(len(items))
                # An interrupt in here could leave a future locked, and its worker stuck.
                with interrupts.deferred():
                    while (
                        waiting and len(running) < _IN_FLIGHT_PER_WORKER * self.workers
                    ):
                        part = _take(waiting, min(size, _LARGEST_BATCH))
                        future = self._submit(items[part.start : part.stop], sender)
                        running[future] = part
                    done, _ = concurrent.futures.wait(
                        running, _WAITING_TIME, "FIRST_COMPLETED"
                    )
                    answers = [(running.pop(each), each.result()) for each in done]
                for part, answer in answers:
                    if answer is None:  # that worker does not have the task yet
                        self._unserved += 1
                        waiting.appendleft(part)
                    else:
                        self._adapt_to(answer)
                        yield from zip(part, answer.results, strict=True)
        except (
            concurrent.futures.BrokenExecutor,
            concurrent.futures.CancelledError,
        ) as error:
            raise RuntimeError(
                "A worker died or was shut down, perhaps for lack of memory, so the result "
                "would be incomplete. Run again on a new executor, with the same seed."
            ) from error
        finally:
            with interrupts.deferred():
                _runs.pop(sender.run, None)
                run.called_off.set()
                for future in running:
                    future.cancel()
            run.wait()

    def _recount_workers(self) -> None:
        """Take on the workers that have joined, as they do one by one from a batch queue."""
        assert self._executor is not None
        if time.monotonic() - self._counted_at > _COUNTING_PERIOD:
            workers = _count_workers(self._executor)
            self._unserved += max(workers - self.workers, 0)
            self.workers = workers
            self._counted_at = time.monotonic()

    def _batch_size(self, items: int) -> int:
        share = items // (self.workers * _BATCHES_PER_WORKER)
        return max(min(share, self._timely), 1)

    def _adapt_to(self, batch: _Finished) -> None:
        """Size the next batches by this one's time, which a coarse clock may give as zero."""
        size = len(batch.results)
        fitting = size * _BATCH_TIME / max(batch.seconds, _BATCH_TIME / _MOST_GROWTH)
        self._timely = int(fitting)

    def _submit(
        self, items: Sequence[T], sender: _Sender
    ) -> "Future[_Finished | None]":
        assert self._executor is not None
        payload = self._payload if self._unserved else None
        self._unserved = max(self._unserved - 1, 0)
        # Dask merges calls with equal arguments, and would answer a repeated one from its cache.
        attempt = uuid.uuid4().hex
        return self._executor.submit(
            _run_batch, self._key, payload, items, sender, attempt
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


def _take(waiting: collections.deque[range], most: int) -> range:
    """Remove the indices of the next batch from the ranges that wait."""
    first = waiting.popleft()
    if len(first) > most:
        waiting.appendleft(first[most:])
    return first[:most]


def _count_workers(executor: Executor) -> int:
    """Guess how many tasks run at once. A wrong guess costs time, but changes no result."""
    if client := getattr(executor, "_client", None):
        return max(int(sum(client.nthreads().values())), 1)
    return getattr(executor, "_max_workers", None) or os.cpu_count() or 1


def _run_batch(
    key: str, payload: bytes | None, items: Sequence[Any], sender: _Sender, attempt: str
) -> _Finished | None:
    """Run a batch in a worker. Return ``None`` to ask for the task, or if nobody waits."""
    with _tasks_lock:
        if key not in _tasks:
            if payload is None:
                return None
            _tasks[key] = cloudpickle.loads(payload)
            for old in list(_tasks)[:-_KEPT_TASKS]:
                del _tasks[old]
        task = _tasks[key]
    # The workers already fill the cores. BLAS's setting is global, so the sender keeps its own.
    with threads.limited(1):
        if sender.process != (_ORIGIN, os.getpid()):
            return run_with(_one_thread_each(), _run_items, task, items)
        run = _runs.get(sender.run)
        if run is None:
            return None
        busy = run.busy.setdefault(threading.get_ident(), threading.RLock())
        with busy, interrupts.until(run.called_off):
            return _run_items(task, items)


def _run_items(task: Callable[[Any], Any], items: Sequence[Any]) -> _Finished | None:
    began = time.perf_counter()
    results = []
    try:
        for item in items:
            interrupts.check()
            results.append(task(item))
    except interrupts.Abandoned:
        return None
    return _Finished(results, time.perf_counter() - began)


@functools.cache
def _one_thread_each() -> list[SharedSetting[int]]:
    return libraries.one_thread_each("blas", "openmp")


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
