"""Generated weight functions beside plain NumPy. Usage: weights.py [FUNCTIONS [FIRST SEED]]"""

import collections
import multiprocessing
import os
import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import random_weights

OUTCOMES = {True: "compiled", False: "through NumPy", None: "refused by NumPy itself"}


def outcome(seed):
    try:
        return OUTCOMES[random_weights.compare(seed)]
    except Exception as error:
        print(f"Seed {seed}: {error!r}", flush=True)
        return "DIFFERENT"


if __name__ == "__main__":
    count, first = map(int, sys.argv[1:] + ["20000", "0"][len(sys.argv) - 1 :])
    with tempfile.TemporaryDirectory() as cache:
        os.environ["NUMBA_CACHE_DIR"] = cache
        # Machine code is never freed, so each worker takes a thousand functions.
        with multiprocessing.get_context("spawn").Pool(maxtasksperchild=10) as pool:
            found = collections.Counter(
                pool.imap(outcome, range(first, first + count), 100)
            )
    print(dict(found))
    sys.exit("DIFFERENT" in found)
