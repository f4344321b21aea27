"""Do debiased intervals cover, and does the fit warn where plain ones do not?

Each experiment has new data and new MC. A failed fit counts as not covered, and as a warning.
"""

import functools
import sys
import warnings
from pathlib import Path

import numpy as np
from common import markdown, pool
from setups import HELD_OUT, SEARCHES, SEEN, TUNING

import finitemc as fm

LEVELS = 0.6827, 0.95
SETUPS = TUNING | SEEN | HELD_OUT
FIGURE = Path(__file__).parent.parent / "build" / "coverage.png"


def or_nan(call):
    try:
        return float(call())
    except RuntimeError:
        return np.nan


def fitted(setup, cost, seed):
    with warnings.catch_warnings(record=True, action="always") as caught:
        m = fm.fit(setup.draw(np.random.default_rng([seed, 11]), cost))
    return m, not m.valid or any("fm.debias" in str(each.message) for each in caught)


def experiment(key, cost, seed):
    """The truth's plain and debiased p-values, the estimate, its error, and the warning."""
    setup = SETUPS[key]
    m, warned = fitted(setup, cost, seed)
    point, name = {each: setup.truth[each] for each in setup.tested}, setup.tested[-1]
    result = fm.debias(m)
    return (
        or_nan(lambda: fm.pvalue(m, point)) if m.valid else np.nan,
        or_nan(lambda: fm.pvalue(m, point, method="debiased")),
        result.values[name],
        result.errors[name],
        warned,
    )


def searched(key, cost, seed):
    """By each method: whether the limit covers, and whether there is a 2σ claim."""
    m, truth = fitted(SEARCHES[key], cost, seed)[0], SEARCHES[key].truth["s"]
    return [
        (
            or_nan(lambda how=how: fm.upper_limit(m, "s", method=how).observed)
            >= truth,
            not or_nan(lambda how=how: fm.significance(m, "s", method=how)) < 2,
        )
        for how in ("likelihood", "debiased")
    ]


def draw(found):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(2, figsize=(8, 5), sharex=True, layout="constrained")
    for ax, cl, band, rows in zip(
        axes,
        LEVELS,
        [(64.3, 72.3), (93, 97.5)],
        np.transpose(list(found.values())),
        strict=True,
    ):
        ax.axhspan(*band, color="0.9")
        ax.axhline(100 * cl, color="0.4", linewidth=0.8)
        ax.axvline(len(SETUPS) - len(HELD_OUT) - 0.5, color="0.4", linestyle=":")
        ax.plot(list(found), rows[0], "x", color="C3", label="likelihood")
        ax.plot(list(found), rows[1], "o", color="C0", label="debiased")
        ax.set(ylabel=f"coverage at {cl:.0%}, in %", ylim=(0, 102))
    axes[1].set_xlabel("set-up; those right of the dotted line were held out")
    axes[1].legend(loc="lower right")
    FIGURE.parent.mkdir(exist_ok=True)
    figure.savefig(FIGURE, dpi=110)


def main(experiments="2000", likelihood="EffectiveBinnedNLL"):
    seeds, cost = range(int(experiments)), getattr(fm, likelihood)
    rows, found, missed, searches = [], {}, [], []
    with pool() as executor:
        for key, setup in SETUPS.items():
            task = functools.partial(experiment, key, cost)
            *pvalues, values, errors, warned = np.transpose(
                list(executor.map(task, seeds, chunksize=25))
            )
            found[key] = plain, ours = [
                [100 * np.mean(p > 1 - cl) for cl in LEVELS] for p in pvalues
            ]
            spread = np.ptp(np.quantile(values, [0.1587, 0.8413])) / 2
            width = np.median(errors) / spread
            pairs = ("{:.1f} / {:.1f}".format(*each) for each in found[key])
            rows.append(
                [key, setup.title, *pairs, f"{width:.2f}", f"{warned.mean():.1%}"]
            )
            print(key, *rows[-1][2:], file=sys.stderr)
            holds = abs(ours[0] - 68.3) <= 4 and 93 <= ours[1] <= 97.5 and width <= 1.25
            missed += [key] * bool(not holds or (plain[0] < 45 and warned.mean() < 0.9))
        for key, setup in SEARCHES.items():
            task = functools.partial(searched, key, cost)
            plain, ours = np.mean(list(executor.map(task, seeds, chunksize=25)), axis=0)
            searches.append([key, setup.title, *(f"{x:.1%}" for x in (*plain, *ours))])
            error = 2 * np.sqrt(0.05 / len(seeds))
            missed += [key] * bool(
                ours[0] < 0.95 - error
                or (not setup.truth["s"] and ours[1] > 0.023 + error)
            )
    print(
        markdown(
            ["", "set-up", "likelihood", "debiased", "error / spread", "warned"], rows
        )
    )
    print(
        markdown(
            ["", "set-up", "limit covers", "2σ", "debiased: limit covers", "2σ"],
            searches,
        )
    )
    draw(found)
    return f"Out of bounds: {', '.join(missed)}" if missed else 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
