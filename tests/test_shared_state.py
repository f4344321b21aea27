"""Settings of the whole process, while several threads use finitemc."""

import contextlib
import gc
import itertools
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import stress
from iminuit import Minuit
from threadpoolctl import ThreadpoolController, threadpool_limits

import finitemc as fm
from finitemc._garbage import without_collection
from finitemc._math import lapack
from finitemc._settings import SharedSetting, run_with


@contextlib.contextmanager
def two_threads():
    """For each of two threads, a function that runs something there."""
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        yield [
            lambda *call, pool=pool: pool.submit(*call).result()
            for pool in (first, second)
        ]


def entered(hold):
    stack = contextlib.ExitStack()
    stack.enter_context(hold())
    return stack


def overlap(hold, read):
    """What each thread reads when both hold, when the first has left, and when both have."""
    with two_threads() as threads:
        stacks = [contextlib.ExitStack() for _ in threads]
        for run, stack in zip(threads, stacks, strict=True):
            stack.enter_context(run(entered, hold))
        seen = [[run(read) for run in threads]]
        for leave, stack in zip(threads, stacks, strict=True):
            leave(stack.close)
            seen.append([run(read) for run in threads])
    return seen


def test_the_collector_resumes_when_the_last_thread_leaves():
    seen = overlap(without_collection, gc.isenabled)
    assert seen == [[False, False], [False, False], [True, True]]


def test_a_setting_that_each_thread_has_for_itself():
    own = threading.local()

    def read():
        return getattr(own, "count", 8)

    setting = SharedSetting(read, lambda count: setattr(own, "count", count), 1)
    assert overlap(setting.changed, read) == [[1, 1], [8, 1], [8, 8]]


def blas_on_one_thread():
    stack = contextlib.ExitStack()
    for setting in lapack.one_thread():
        stack.enter_context(setting.changed())
    return stack


def test_blas_gets_its_threads_back():
    lapack.routine("dgemm")
    blas = ThreadpoolController().select(user_api="blas").lib_controllers
    if any(each.threading_layer != "pthreads" for each in blas) or not blas:
        pytest.skip("this BLAS has no setting for the whole process")

    def read():
        return {each.num_threads for each in blas}

    (before,) = read()
    if before == 1:
        pytest.skip("BLAS has one thread anyway")
    fm.fit(stress.many_templates())  # this thread's fit must not lock out the others
    assert overlap(blas_on_one_thread, read) == [[{1}, {1}]] * 2 + [[{before}] * 2]
    with threadpool_limits(3):
        fm.fit(stress.many_templates())
        assert read() == {3}


def test_a_blas_that_cannot_be_held(monkeypatch):
    cost = stress.many_templates()
    expected = list(fm.fit(cost).values)
    monkeypatch.setattr(lapack, "one_thread", list)
    assert list(fm.fit(cost).values) == pytest.approx(expected)


def test_settings_return_wherever_an_interrupt_strikes():
    values = dict.fromkeys("ab", 8)
    settings = [
        SharedSetting(lambda k=k: values[k], lambda n, k=k: values.update({k: n}), 1)
        for k in values
    ]

    def interrupt(frame, event, _):
        """Python raises an interrupt as a function begins, or as a built-in one returns."""
        nonlocal left
        if event in ("call", "c_return"):
            left -= 1
            if left == 0:
                raise KeyboardInterrupt

    for moment in itertools.count(1):
        left = moment
        try:
            sys.setprofile(interrupt)
            seen = run_with(settings, values.copy)
        except KeyboardInterrupt:
            seen = None
        finally:
            sys.setprofile(None)
        assert values == {"a": 8, "b": 8}
        if left > 0:
            break
        assert seen is None
    assert moment > 10
    assert seen == {"a": 1, "b": 1}


@pytest.mark.filterwarnings("ignore:The weight .* runs through NumPy")
def test_a_scan_never_touches_the_filters_of_warnings(monkeypatch):
    m = fm.fit(stress.through_numpy())
    fm.profile(m, "a", 3).interval()  # SciPy adds filters as it is imported
    before = list(warnings.filters)
    seen = []
    monkeypatch.setattr(stress, "burn", lambda: seen.append(warnings.filters == before))
    fm.profile(m, "a", 3).interval()
    assert seen
    assert all(seen)


@pytest.mark.filterwarnings("ignore:The weight .* runs through NumPy")
def test_one_cost_in_several_threads():
    cost = stress.through_numpy() + stress.many_templates()
    m = fm.fit(cost)
    probes = ThreadpoolController(), Minuit(lambda x: x, 0)
    before = stress.global_state(*probes)

    def work(start):
        interval = fm.profile(m, "a", 3).interval()
        return [*fm.fit(cost, a=start).values, *interval, stress.calls(cost)]

    starts = [-0.2, 0.0, 0.1, 0.3]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(work, starts))
    assert found == list(map(work, starts))
    assert stress.global_state(*probes) == before


def test_one_sample_on_the_grids_of_several_threads():
    x = np.random.default_rng(0).uniform(0, 1, 50_000)
    sample = fm.Reweighted({"x": x}, lambda x, *, a=1.0: a * x, "x")

    def agrees(bins):
        edges = np.linspace(0, 1 - 1 / bins, bins + 1)
        cost = fm.PoissonBinnedNLL((np.ones(bins), edges), sample)
        expected = np.histogram(x, edges, weights=x)[0]
        return np.allclose(cost.prediction([1.0])[0], expected)

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(agrees, range(2, 42)))
