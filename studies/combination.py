"""Coverage with `Combination`, beside `Reweighted` on the same events.

Each experiment has new data and new MC, and a failed fit counts as not covered.
Usage: combination.py [EXPERIMENTS]
"""

import functools
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import markdown, pool

import finitemc as fm

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from same_events import interference, operator

LEVELS = 0.6827, 0.95
#: The truth comes from so many events, whose noise is negligible beside an experiment's.
TRUE_EVENTS = 4_000_000


class Setup(NamedTuple):
    draw: Callable
    #: The mean number of MC events, and the factor on their weights.
    events: int
    weight: float
    #: The first parameter is tested.
    truth: dict


def couplings(bins, negative):
    def draw(rng, size):
        events = interference(rng, size, bins, negative)
        # These edges give each bin the same number of events.
        edges = -0.5 * np.log1p(-np.linspace(0, 0.98, bins[0] + 1))
        return events._replace(edges=[edges, events.edges[1]])

    return draw


TWO = {"a": 0.3, "b": 0.2}
SETUPS = {
    "one operator, 400 events a bin": Setup(operator, 4000, 1, {"c": 3.0}),
    "one operator, 5 a bin": Setup(
        functools.partial(operator, bins=100), 500, 8, {"c": 3.0}
    ),
    "two couplings, 50 a bin": Setup(couplings((10, 10), 0), 5000, 5, TWO),
    "two couplings, 5 a bin": Setup(couplings((20, 10), 0), 1000, 5, TWO),
    "the same, 10% negative": Setup(couplings((20, 10), 0.1), 1000, 5, TWO),
}


@functools.cache
def true_rates(name):
    setup = SETUPS[name]
    events = setup.draw(np.random.default_rng(0), TRUE_EVENTS)
    weights = np.array(events.coefficients(**setup.truth)) @ events.weights
    return events.filled(weights) * setup.weight * setup.events / TRUE_EVENTS


def fully_correlated(events):
    variances = [events.filled(w**2) for w in events.weights]
    templates = np.stack([events.templates, variances], axis=-1)
    return fm.Combination(templates, events.coefficients)


WAYS = {
    "`Reweighted`": lambda events: events.reweighted(),
    "`Combination`": lambda events: events.combination(),
    "without a covariance": fully_correlated,
}


def experiment(name, seed):
    """For each way, the truth's plain and debiased p-values, and the debiased error."""
    setup = SETUPS[name]
    rng = np.random.default_rng([list(SETUPS).index(name), seed])
    events = setup.draw(rng, rng.poisson(setup.events))
    events = events._replace(weights=events.weights * setup.weight)
    data = rng.poisson(true_rates(name)), *events.edges
    tested = next(iter(setup.truth))
    point = {tested: setup.truth[tested]}
    found = np.full((len(WAYS), 3), np.nan)
    for row, make in zip(found, WAYS.values(), strict=True):
        m = fm.fit(fm.EffectiveBinnedNLL(data, make(events)), **setup.truth)
        try:
            row[0] = fm.pvalue(m, point)
            row[1] = fm.pvalue(m, point, method="debiased")
            row[2] = fm.debias(m).errors[tested]
        except RuntimeError:
            continue
    return found


def rows(name, found):
    def covered(pvalues):
        return " / ".join(f"{100 * np.mean(pvalues > 1 - cl):.1f}" for cl in LEVELS)

    for way, (plain, debiased, errors) in zip(
        WAYS, np.moveaxis(found, 0, -1), strict=True
    ):
        yield (
            name,
            way,
            covered(plain),
            covered(debiased),
            f"{np.nanmedian(errors):.3g}",
        )


if __name__ == "__main__":
    seeds = range(int(sys.argv[1]) if sys.argv[1:] else 400)
    table = []
    with pool() as executor:
        for name in SETUPS:
            run = functools.partial(experiment, name)
            table += rows(name, np.array(list(executor.map(run, seeds, chunksize=20))))
    print(markdown(["set-up", "model", "plain", "debiased", "median error"], table))
