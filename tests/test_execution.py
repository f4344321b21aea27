import io
import itertools
import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import distributed
import numpy as np
import pytest
from support import peak_on_slope, warns

import finitemc as fm
from finitemc._execution import Runner, progress
from finitemc._jit import threads

# Dask leaves sockets to the garbage collector when a worker dies.
pytestmark = pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)


def process_pool():
    return ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))


def local_cluster(**options):
    return distributed.LocalCluster(
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        **options,
    )


@pytest.fixture(scope="module")
def dask_client():
    with (
        local_cluster(n_workers=2, threads_per_worker=1) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.fixture(scope="module", params=["threads", "processes", "dask"])
def executor(request):
    if request.param == "dask":
        yield request.getfixturevalue("dask_client").get_executor()
    else:
        with (
            ThreadPoolExecutor(2)
            if request.param == "threads"
            else process_pool() as pool
        ):
            yield pool


def everything(executor):
    data, mc = peak_on_slope(bins=6, events=200)
    events = {"x": np.random.default_rng(0).uniform(0, 6, 500)}
    mc["extra"] = fm.Reweighted(events, lambda x, *, s=1.0: s * 0.01 * x, "x")
    m = fm.fit(fm.EffectiveBinnedNLL(data, mc))
    options = {"seed": 5, "executor": executor}
    with warns("too short"):
        chain = fm.sample(m, walkers=4, burn=0, steps=4, **options)
    return [
        fm.toys(m, {"s": 1}, n=40, **options).delta.tolist(),
        fm.profile(m, "s", 3, toys=20, **options).threshold(0.683).tolist(),
        fm.profile(m, ("s", "b"), 4, executor=executor).delta.tolist(),
        fm.pvalue(m, {"s": 1}, toys=30, **options),
        fm.goodness_of_fit(m, toys=30, **options),
        fm.impacts(m, "s", executor=executor).nuisances["b"].up,
        chain.walks.tolist(),
    ]


def test_a_seed_gives_the_same_result_on_any_executor(executor):
    assert everything(executor) == everything(None)


def test_workers_use_one_thread(executor):
    assert set(Runner(lambda _: threads.available(), executor).ordered(range(8))) == {1}


def test_a_task_reaches_each_worker_once(tmp_path):
    class Task:
        def __init__(self):
            self.log = tmp_path / "log"

        def __setstate__(self, state):
            with state["log"].open("a") as file:
                file.write(f"{os.getpid()}\n")

        def __call__(self, item):
            return item

    with process_pool() as pool:
        assert list(Runner(Task(), pool).ordered(range(300), batch=1)) == list(
            range(300)
        )
    arrivals = (tmp_path / "log").read_text().split()
    assert len(arrivals) == len(set(arrivals))


def mortal_experiment(marker):
    parent = os.getpid()

    def experiment(rng):
        if os.getpid() != parent and not marker.exists():
            marker.touch()
            os._exit(1)
        return fm.PoissonBinnedNLL(rng.poisson([50]), {"s": [50]})

    return experiment


def test_a_killed_process_is_a_clear_error(tmp_path):
    with process_pool() as pool, pytest.raises(RuntimeError, match="A worker died"):
        fm.toys(mortal_experiment(tmp_path / "killed"), {"s": 1}, n=30, executor=pool)


def test_a_killed_dask_worker_gives_the_full_result(dask_client, tmp_path):
    experiment = mortal_experiment(tmp_path / "killed")
    table = fm.toys(
        experiment, {"s": 1}, n=30, seed=0, executor=dask_client.get_executor()
    )
    assert (tmp_path / "killed").exists()
    assert (
        table.delta.tolist()
        == fm.toys(experiment, {"s": 1}, n=30, seed=0).delta.tolist()
    )


@pytest.mark.parametrize("terminal", [True, False])
def test_a_progress_bar_shows_on_a_terminal_only(terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", stream)
    for _ in progress(range(2), 2, "toys"):
        time.sleep(0.6)
    assert ("toys" in stream.getvalue()) == terminal


def test_dask_workers_that_arrive_late_are_all_used(tmp_path):
    def meet(item):
        """After the first few items, this waits until four threads are in here at once."""
        if item < 4:
            while not (tmp_path / "joined").exists():
                time.sleep(0.01)
            return True
        (tmp_path / f"item {item}").touch()
        deadline = time.monotonic() + 20
        while len(list(tmp_path.glob("item *"))) < 4:
            if time.monotonic() > deadline:
                return False
            time.sleep(0.01)
        return True

    with (
        local_cluster(n_workers=0, threads_per_worker=4) as cluster,
        distributed.Client(cluster) as client,
    ):
        runner = Runner(meet, client.get_executor())
        cluster.scale(1)
        client.wait_for_workers(1)
        (tmp_path / "joined").touch()
        assert all(runner.ordered(range(8)))


def test_slow_items_go_in_small_batches():
    sizes = []

    class Pool(ThreadPoolExecutor):
        def submit(self, function, key, payload, items, *rest):
            sizes.append(len(items))
            return super().submit(function, key, payload, items, *rest)

    with Pool(2) as pool:
        results = Runner(time.sleep, pool).unordered([0.05] * 10_000)
        assert len(list(itertools.islice(results, 12))) == 12
        results.close()
        assert max(sizes) <= 4
        assert len(list(Runner(abs, pool).unordered(range(100_000)))) == 100_000
        assert max(sizes) == 250


def test_an_error_stops_the_other_threads(tmp_path):
    def task(item):
        if item == 0:
            while not (tmp_path / "begun").exists():
                time.sleep(0.01)
            raise OSError("disk")
        (tmp_path / "begun").touch()
        cost = fm.PoissonBinnedNLL([5], {"s": [5]})
        deadline = time.monotonic() + 60
        try:
            while time.monotonic() < deadline:
                fm.fit(cost)
            (tmp_path / "not stopped").touch()
        finally:
            time.sleep(0.1)
            (tmp_path / "ended").touch()

    with ThreadPoolExecutor(2) as pool:
        with pytest.raises(OSError, match="disk"):
            list(Runner(task, pool).ordered(range(2)))
        assert {path.name for path in tmp_path.iterdir()} == {"begun", "ended"}
