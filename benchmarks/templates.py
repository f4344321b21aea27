"""Template fits beside iminuit's ``Template``."""

import tracemalloc
from functools import partial

import numpy as np
from measure import duration, ratio, report, seconds
from problems import SIZES, assert_same_fit, call_speed, fitted, pair, templates

import finitemc as fm


def effective():
    targets = zip((10, 10, 8, 5, 5), (6, 8, 15, 30, None), strict=True)
    for (bins, samples), (for_call, for_fit) in zip(SIZES, targets, strict=True):
        ours, theirs, start = pair(bins, samples)
        assert_same_fit(fm.fit(ours), fitted(theirs, start))
        fits = partial(fm.fit, ours), partial(fitted, theirs, start)
        fast, slow = seconds(*fits, rounds=7 if bins < 10_000 else 3)
        call = call_speed(ours, theirs, start, for_call)
        yield [
            f"{bins:,} × {samples}",
            *call,
            duration(fast),
            ratio(slow / fast, for_fit),
        ]


def growth():
    for bins in (10**4, 10**5, 10**6):
        data, mc = templates(bins, 10)
        model = {f"x{j}": template for j, template in enumerate(mc)}
        build = partial(fm.EffectiveBinnedNLL, np.stack([data, data], axis=-1), model)
        tracemalloc.start()
        cost = build()
        held, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        times = seconds(build, partial(cost, *cost.start.values()), rounds=3)
        sizes = [f"{size / bins:.0f} B" for size in (held, peak)]
        yield [f"{bins:,}", *(f"{time / bins * 1e9:.0f} ns" for time in times), *sizes]


if __name__ == "__main__":
    report(
        'EffectiveBinnedNLL beside Template(method="asy")',
        ["bins × templates", "one call", "speed-up", "fm.fit", "speed-up"],
        effective(),
    )
    report(
        "Per bin, with 10 templates",
        ["bins", "building", "one call", "memory held", "peak memory"],
        growth(),
    )
