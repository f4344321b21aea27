"""Beside release 0.1.0, which git supplies: a large workspace, and single calls.

Each side runs in a process of its own, which is this script with a task as its argument.
"""

import json
import os
import subprocess
import sys
import tempfile
import timeit
from functools import partial
from pathlib import Path

import numpy as np
from measure import duration, ratio, report, seconds
from problems import SIZES, large_workspace, pair

import finitemc as fm

RELEASE = "9c8cecb"
TOP = Path(__file__).parents[1]


def large():
    """Times, and results to compare."""
    small = fm.fit(fm.from_pyhf(large_workspace(6, 30), fm.ConwayChi2))
    fm.impacts(small, "mu0")  # compiles
    spec, found, times = large_workspace(), {}, {}
    steps = {
        "load": lambda: fm.from_pyhf(spec, fm.ConwayChi2),
        "fit": lambda: fm.fit(found["load"]),
        "impacts": lambda: fm.impacts(found["fit"], "mu0"),
    }
    for name, step in steps.items():
        times[name] = timeit.timeit(lambda: found.update({name: step()}), number=1)  # noqa: B023
        if times[name] < 3:
            (times[name],) = seconds(step, rounds=3)
    m, impacts = found["fit"], found["impacts"].nuisances
    return (
        times,
        [*m.values],
        [*m.errors],
        [impacts[name].up for name in sorted(impacts)],
    )


def calls():
    """By problem, the time and the value of a call."""
    costs = {f"{bins:,} × {samples}": pair(bins, samples)[0] for bins, samples in SIZES}
    x, edges = np.random.default_rng(1).random(10_000), np.linspace(0, 1, 31)
    models = {
        "10,000 events": fm.Reweighted(
            {"x": x}, lambda x, *, a=1.0: np.exp(-a * x), "x"
        ),
        "Analytic": fm.Analytic(lambda x, a=1.0: 9000 * a * x),
        "a scale function": fm.Template(np.full(30, 290), lambda a=1.0: a * a),
    }
    costs |= {
        k: fm.EffectiveBinnedNLL((np.full(30, 300), edges), v)
        for k, v in models.items()
    }
    costs["the large workspace"] = fm.from_pyhf(large_workspace(), fm.ConwayChi2)

    def twice(cost, *points):  # so that nothing is remembered
        return cost(*points[0]), cost(*points[1])

    results = {}
    for name, cost in costs.items():
        start = list(cost.start.values())
        call = partial(twice, cost, start, [1.01 * each + 0.01 for each in start])
        results[name] = seconds(call, rounds=5)[0] / 2, call()[1]
    return results


def both(task, released, **settings):
    return [
        json.loads(
            subprocess.check_output(
                [sys.executable, __file__, task],
                env=os.environ | settings | {"PYTHONPATH": str(folder / "src")},
            )
        )
        for folder in (TOP, released)
    ]


def large_rows(released):
    new, old = both("large", released, NUMBA_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    np.testing.assert_allclose(np.subtract(new[1], old[1]) / new[2], 0, atol=0.02)
    np.testing.assert_allclose(new[2], old[2], rtol=0.03)
    np.testing.assert_allclose(new[3], old[3], atol=0.01 * new[2][0])
    for name, target in (("load", None), ("fit", 100), ("impacts", 10)):
        fast, slow = new[0][name], old[0][name]
        yield [name, duration(fast), duration(slow), ratio(slow / fast, target)]


def call_rows(released):
    # Processes take turns, and each problem's best counts, so that drift hits both alike.
    runs = zip(*(both("calls", released) for _ in range(4)), strict=True)
    new, old = (
        {name: min(run[name] for run in side) for name in side[0]} for side in runs
    )
    for name, (fast, value) in new.items():
        np.testing.assert_allclose(value, old[name][1], rtol=1e-11)
        yield [
            name,
            duration(fast),
            duration(old[name][0]),
            ratio(old[name][0] / fast, 1),
        ]


if __name__ == "__main__" and sys.argv[1:]:
    print(json.dumps({"large": large, "calls": calls}[sys.argv[1]]()))
elif __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "src"], cwd=TOP)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        header = ["task", "now", "release 0.1.0", "speed-up"]
        report("One call", header, call_rows(Path(folder)))
        report("The large workspace, on one thread", header, large_rows(Path(folder)))
