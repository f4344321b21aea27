"""Do regions that are calibrated by toys cover where MC is scarce?

Each experiment has new data and new MC, and calibrates itself from what it has.
"""

import functools
import sys

import numpy as np
from common import markdown, percent, pool
from setups import TUNING

import finitemc as fm

# With the experiment itself these are 60, of which both levels are nearly whole numbers.
TOYS = 59
BOUNDS = {0.683: (0.643, 0.723), 0.95: (0.93, 0.975)}


def pvalue(key, seed):
    """Of the truth. A failed fit excludes it."""
    setup = TUNING[key]
    m = fm.fit(setup.draw(np.random.default_rng([seed, 12]), fm.EffectiveBinnedNLL))
    point = {name: setup.truth[name] for name in setup.tested}
    try:
        return float(fm.pvalue(m, point, toys=TOYS, seed=seed))
    except RuntimeError:
        return 0.0


def main(experiments=2000):
    rows, covers = [], True
    with pool() as executor:
        for key in "ACGJ":
            task = functools.partial(pvalue, key)
            found = np.array(list(executor.map(task, range(experiments), chunksize=10)))
            hits = [found > 1 - cl + 1e-9 for cl in BOUNDS]
            rows.append([key, *map(percent, hits)])
            for each, (low, high) in zip(hits, BOUNDS.values(), strict=True):
                covers &= low <= each.mean() <= high
    print(markdown(["set-up", "68.3%", "95%"], rows))
    return 0 if covers else "Calibrated regions are out of bounds."


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
