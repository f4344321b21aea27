"""Are fits right, however they are stated? Random models of every likelihood, with a referee."""

import collections
import functools
import sys
from pathlib import Path

import numpy as np
from common import markdown, pool

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from random_fits import CHANGES, judge

import finitemc as fm
from finitemc.cli import LIKELIHOODS

# The likelihood of HistFactory depends on the start values, which this study changes.
KINDS = [getattr(fm, name) for key, name in LIKELIHOODS.items() if key != "histfactory"]
VERDICTS = (
    "right",
    "another minimum",
    "not converged",
    "no minimum",
    "wrong errors",
    "differs",
)


def verdicts(first, number):
    with np.errstate(all="ignore"):
        return judge(KINDS[number % len(KINDS)], first + number)


def main(models=4000, first=10_000):
    counts = collections.defaultdict(list)
    with pool() as executor:
        found = executor.map(
            functools.partial(verdicts, first), range(models), chunksize=10
        )
        for seed, each in enumerate(found, start=first):
            for pair in each.items():
                counts[pair].append(seed)
    rows = [[c, *(len(counts[c, v]) for v in VERDICTS)] for c in ("plain", *CHANGES)]
    print(markdown(["change", *VERDICTS], rows))
    print(
        "Seeds:",
        {pair: seeds for pair, seeds in counts.items() if seeds and pair[1] != "right"},
    )
    failed, *wrong = np.sum([row[3:] for row in rows], axis=0)
    if sum(wrong) or failed > 0.001 * models * len(rows):
        return "A fit is valid and wrong, or over 0.1% do not converge."
    return 0


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
