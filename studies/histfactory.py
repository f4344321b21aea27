"""cost="native" beside pyhf on random workspaces. Usage: histfactory.py [WORKSPACES]"""

import multiprocessing
import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import random_workspaces
import random_yields


def compare(seed):
    cost = abs(random_workspaces.cost_differences(seed)).max()
    return (
        cost,
        random_workspaces.limits_agree(seed),
        max(random_yields.differences(seed)),
    )


if __name__ == "__main__":
    seeds = range(int(sys.argv[1]) if sys.argv[1:] else 60)
    with multiprocessing.get_context("spawn").Pool() as pool:
        costs, limits, yields = map(
            np.array, zip(*pool.map(compare, seeds, 1), strict=True)
        )
    good = (costs < 1e-5) & limits.all(axis=1) & (yields < random_yields.TOLERANCE)
    for seed in np.flatnonzero(~good):
        print(f"Seed {seed}: {costs[seed]:.2g}, {limits[seed]}, {yields[seed]:.2g}")
    print(
        f"{len(seeds)} workspaces: −2 ln L differs by {costs.max():.1g} at most, yields and their "
        f"errors by {yields.max():.1g} errors, and {limits.sum()} of {limits.size} limits agree to 1%."
    )
    sys.exit(not good.all())
