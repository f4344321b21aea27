"""Timing and reporting, shared by all benchmarks."""

import contextlib
import gc
import platform
import statistics
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence

# The problems have little MC on purpose.
warnings.filterwarnings("ignore", "The MC's noise misleads")


def seconds(
    *calls: Callable[[], object], rounds: int = 7, budget: float = 0.05
) -> list[float]:
    """The median time of each call. Calls alternate, so that drift hits all alike."""
    repeats = []
    for call in calls:
        call()
        repeats.append(max(1, int(budget / _time(call, 1))))
    gc.collect()
    samples = [list(map(_time, calls, repeats)) for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*samples, strict=True)]


def _time(call: Callable[[], object], repeats: int) -> float:
    start = time.perf_counter()
    for _ in range(repeats):
        call()
    return (time.perf_counter() - start) / repeats


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Hold finitemc and BLAS to one thread."""
    from threadpoolctl import threadpool_limits

    from finitemc._jit import threads

    with threadpool_limits(1), threads.limited(1):
        yield


def duration(value: float) -> str:
    """Seconds in a readable unit."""
    for unit, size in (("s", 1.0), ("ms", 1e-3)):
        if value >= size:
            return f"{value / size:.3g} {unit}"
    return f"{value * 1e6:.3g} µs"


def ratio(value: float, target: float | None = None) -> str:
    """A speed-up, marked where it misses its target."""
    missed = f" (target {target:g}×)" if target and value < target else ""
    return f"{value:.{1 + (value < 1)}f}×{missed}"


def report(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print a Markdown table, each row as soon as it is measured."""
    print(f"\n{title} (Python {platform.python_version()}, {platform.machine()})\n")
    print("| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    for row in rows:
        print("| " + " | ".join(row) + " |", flush=True)
