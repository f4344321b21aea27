"""cost="native" beside pyhf on random workspaces. Usage: histfactory.py [WORKSPACES]"""

import multiprocessing
import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import random_workspaces


def compare(seed):
    return abs(
        random_workspaces.cost_differences(seed)
    ).max(), random_workspaces.limits_agree(seed)


if __name__ == "__main__":
    seeds = range(int(sys.argv[1]) if sys.argv[1:] else 60)
    with multiprocessing.get_context("spawn").Pool() as pool:
        differences, limits = map(
            np.array, zip(*pool.map(compare, seeds, 1), strict=True)
        )
    bad = np.flatnonzero(~(differences < 1e-5) | ~limits.all(axis=1))
    for seed in bad:
        print(f"Seed {seed}: {differences[seed]:.2g}, {limits[seed]}")
    print(
        f"{len(seeds)} workspaces: −2 ln L differs by {differences.max():.1g} at most, and "
        f"{limits.sum()} of {limits.size} limits agree to 1%."
    )
    sys.exit(bool(len(bad)))
