"""Are goodness-of-fit p-values uniform if the model is right?

Each experiment draws its data and its two templates from the same true rates.
"""

import functools
import sys

import numpy as np
from common import markdown, percent, pool
from scipy import stats

import finitemc as fm

EXPERIMENTS, TOYS = 1000, 199
X = np.linspace(0, 1, 20)
SHAPES = {"peak": np.exp(-0.5 * ((X - 0.4) / 0.15) ** 2), "slope": 1 - 0.5 * X}
CASES = [
    (fm.EffectiveBinnedNLL, 8),
    (fm.EffectiveBinnedNLL, 200),
    (fm.BarlowBeestonNLL, 8),
    (fm.BarlowBeestonNLL, 200),
    (fm.ConwayChi2, 200),
    (fm.PoissonBinnedNLL, 200),
]


def test(kind, events, seed):
    rng = np.random.default_rng([events, seed])
    data = rng.poisson(100 * sum(SHAPES.values()))
    mc = {name: rng.poisson(events * shape) for name, shape in SHAPES.items()}
    m = fm.fit(kind(data, mc, empty="skip"), **dict.fromkeys(mc, 100 / events))
    toys = (
        TOYS
        if events < 10 or kind in (fm.EffectiveBinnedNLL, fm.PoissonBinnedNLL)
        else None
    )
    result = fm.goodness_of_fit(m, toys=toys, seed=seed)
    # Toys give multiples of 1/(n + 1), which a uniform shift makes continuous.
    return result - bool(result.toys) * rng.random() / (
        result.toys + 1
    ), result.toys > 0


def main():
    rows, least = [], 1.0
    with pool() as executor:
        for kind, events in CASES:
            task = functools.partial(test, kind, events)
            pvalues, by_toys = np.transpose(
                list(executor.map(task, range(EXPERIMENTS), chunksize=20))
            )
            uniformity = stats.kstest(pvalues, "uniform").pvalue
            least = min(least, uniformity)
            shares = percent(pvalues < 0.05), percent(pvalues < 0.5)
            rows.append(
                [
                    kind.__name__,
                    events,
                    f"{by_toys.mean():.0%}",
                    *shares,
                    f"{uniformity:.2g}",
                ]
            )
    print(
        markdown(
            ["cost", "MC events", "by toys", "p < 0.05", "p < 0.5", "Kolmogorov p"],
            rows,
        )
    )
    return 0 if least > 0.01 / len(CASES) else "The p-values are not uniform."


if __name__ == "__main__":
    sys.exit(main())
