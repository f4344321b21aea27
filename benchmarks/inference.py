"""Toys and scans, beside the same with iminuit's ``Template``."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from iminuit.cost import Template
from measure import duration, one_thread, ratio, report, seconds
from problems import fitted, pair, templates

import finitemc as fm

BINS, SAMPLES = 100, 3


def toy_loop(count):
    """What a user of iminuit writes: new data and MC, then Migrad and Hesse."""
    rng, mc = np.random.default_rng(1), templates(BINS, SAMPLES)[1]
    truth, weights = (
        mc[..., 0].sum(axis=1),
        mc[..., 1].sum(axis=1) / mc[..., 0].sum(axis=1),
    )
    values = []
    for _ in range(count):
        events = rng.poisson(mc[..., 0] / weights[:, None])
        toy = events[..., None] * np.stack([weights, weights**2], axis=-1)[:, None]
        cost = Template(
            rng.poisson(mc[..., 0].sum(axis=0)),
            np.arange(BINS + 1.0),
            toy,
            method="asy",
        )
        values.append(list(fitted(cost, truth).values))
    return np.array(values)


def toys(cost):
    def ours():
        return fm.toys(cost, cost.start, n=1000, seed=1)

    found, expected = np.transpose(list(ours().values.values())), toy_loop(1000)
    np.testing.assert_allclose(
        (found.mean(0) - expected.mean(0)) / expected.std(0), 0, atol=0.2
    )
    np.testing.assert_allclose(found.std(0), expected.std(0), rtol=0.12)
    with one_thread():
        fast, slow = seconds(ours, lambda: toy_loop(1000), rounds=3)
    return [
        "1,000 toys",
        duration(fast),
        f"a loop over Template: {duration(slow)}",
        ratio(slow / fast, 50),
    ]


def workers(cost):
    def run(executor):
        return fm.toys(cost, cost.start, n=100_000, seed=1, executor=executor).delta

    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context) as one, ProcessPoolExecutor(2, context) as two:
        np.testing.assert_array_equal(run(one), run(two))
        slow, fast = seconds(lambda: run(one), lambda: run(two), rounds=3)
    return [
        "100,000 toys on two workers",
        duration(fast),
        f"one worker: {duration(slow)}",
        ratio(slow / fast, 1.7),
    ]


def scan(cost, peer, start):
    ours, theirs = fitted(cost, start), fitted(peer, start)
    grid = theirs.values["x0"] + theirs.errors["x0"] * np.linspace(-3, 3, 50)
    calls = (
        (lambda: fm.profile(ours, "x0", grid).delta),
        (lambda: theirs.mnprofile("x0", grid=grid)[1]),
    )
    np.testing.assert_allclose(calls[0](), 2 * (calls[1]() - theirs.fval), atol=0.01)
    fast, slow = seconds(*calls)
    return [
        "a scan of 50 points",
        duration(fast),
        f"mnprofile: {duration(slow)}",
        ratio(slow / fast, 10),
    ]


if __name__ == "__main__":
    cost, peer, start = pair(BINS, SAMPLES)
    report(
        "Repeated fits of 100 bins × 3 templates",
        ["task", "finitemc", "peer", "speed-up"],
        [toys(cost), scan(cost, peer, start), workers(cost)],
    )
