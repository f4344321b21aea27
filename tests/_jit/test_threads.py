import multiprocessing
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
from support import peak_on_slope

import finitemc as fm
from finitemc._jit import threads


@pytest.fixture(scope="module")
def cost():
    """Large enough for several pieces, of both bins and events."""
    data, mc = peak_on_slope(bins=60_000)
    x = np.random.default_rng(0).uniform(0, len(data), 400_000)
    events = fm.Reweighted({"x": x}, lambda x, *, c=0.5: np.exp(-c * x / 6e4), "x")
    return fm.EffectiveBinnedNLL(data, {**mc, "events": events})


def both(cost, s=1.1):
    return [cost(s, 0.9, s / 2), *cost.grad(s, 0.9, s / 2)]


def test_any_number_of_threads_gives_the_same_bits(cost):
    results = []
    for count in (1, 2, 5):
        with threads.limited(count):
            both(cost, 2.0)  # so that nothing is remembered
            results.append(both(cost))
    assert results[0] == results[1] == results[2]


def test_from_python_threads(cost):
    points = np.linspace(0.8, 1.2, 24).tolist()
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda s: both(cost, s), points))
    assert found == [both(cost, s) for s in points]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*multi-threaded.*:DeprecationWarning")
def test_in_a_forked_child(cost, monkeypatch):
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 2)
    expected = both(cost), both(cost, 2.0)
    context = multiprocessing.get_context("fork")
    queue = context.Queue()
    child = context.Process(target=lambda: queue.put((both(cost), both(cost, 2.0))))
    child.start()
    assert queue.get(timeout=60) == expected
    child.join()


def test_an_error_reaches_the_caller():
    with threads.limited(3), pytest.raises(ZeroDivisionError):
        threads.each(lambda x: 1 / x, [3, 2, 1, 0])


@pytest.mark.parametrize("error", [KeyboardInterrupt, OSError])
@pytest.mark.parametrize("in_caller", [True, False])
def test_no_helper_outlives_an_error(error, in_caller):
    caller = threading.current_thread()
    meeting = threading.Barrier(2, timeout=60)
    begun, ended = [], []

    def task(item):
        begun.append(item)
        if item in (0, 999):
            meeting.wait()
        if (threading.current_thread() is caller) == in_caller:
            raise error
        time.sleep(0.05)
        ended.append(item)

    with threads.limited(2), pytest.raises(error):
        threads.each(task, range(1000))
    assert len(ended) == len(begun) - 1 < 500


def test_a_kernel_waits_for_helpers_however_often_it_is_interrupted(cost, monkeypatch):
    expected = both(cost)
    templates = fm.EffectiveBinnedNLL(*peak_on_slope(bins=60_000))
    close = threads._SharedWork.close
    attempts = []

    def close_at_last(self):
        attempts.append(self)
        if len(attempts) < 5:
            raise SystemExit
        close(self)

    with monkeypatch.context() as patch, threads.limited(2):
        patch.setattr(threads._SharedWork, "close", close_at_last)
        with pytest.raises(SystemExit):
            templates(1.0, 1.0)
    assert len(attempts) == 5
    assert both(cost) == expected
