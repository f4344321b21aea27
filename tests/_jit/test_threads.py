import multiprocessing
import os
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
