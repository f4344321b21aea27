"""Do limits and p-values from toys equal exact Poisson sums, within their stated errors?"""

import sys
from pathlib import Path

import numpy as np
from common import markdown

import finitemc as fm

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from poisson_sums import Counting, at_sigmas, with_warning

TOYS = 2000
SEEDS = int(sys.argv[1]) if len(sys.argv) > 1 else 30
LIMITS = [
    *(Counting(0, 1, b) for b in (0.5, 6, 12)),
    Counting(30, 1, 50),
    *(at_sigmas(b, z) for b in (20, 400) for z in (-4, -2.3, 0, 2, 4)),
    Counting([0, 4], [1, 0.3], [3, 14]),
    Counting([9, 12], [1, 0.3], [2, 10]),
]
#: The experiment, the tested strength, and the side of the test.
PVALUES = [
    *((at_sigmas(b, z), 0, 1) for b in (0.5, 20, 400) for z in (1, 2.5, 4)),
    *((at_sigmas(60, z), 30, 0) for z in (-2, 0, 2, 7)),
    (Counting([9, 12], [1, 0.3], [2, 10]), 0, 1),
]
#: Of the results without a warning, at most this share may be over three errors off.
TOLERATED_SHARE = 0.02


def summary(title, results, exact):
    """A row on the results without a warning, and how far off each is, in its own errors."""
    silent = [found for found, warned in results if not warned]
    if not silent:
        return [title, f"{exact:.4g}", "100%", "", "", ""], []
    pulls = np.array([(found - exact) / found.error for found in silent])
    row = [
        title,
        f"{exact:.4g}",
        f"{1 - len(silent) / len(results):.0%}",
        f"{np.mean(silent) / exact - 1:+.2%}",
        f"{np.median([found.error for found in silent]) / exact:.2%}",
        f"{np.sqrt(np.mean(pulls**2)):.2f}",
    ]
    return row, list(pulls)


def limit_rows(case):
    m = case.fit()
    runs = [
        with_warning(fm.upper_limit, m, "s", toys=TOYS, seed=seed)
        for seed in range(SEEDS)
    ]
    titles = ["observed", "−2σ", "−1σ", "median", "+1σ", "+2σ"]
    for i, (title, exact) in enumerate(zip(titles, case.limits(), strict=True)):
        results = [([x.observed, *x.expected][i], warned) for x, warned in runs]
        yield summary(f"{case}: {title} limit", results, exact)


def pvalue_row(case, strength, side):
    m = case.fit()

    def run(seed):
        if side:
            return fm.significance(m, "s", toys=TOYS, seed=seed).pvalue
        return fm.pvalue(m, {"s": strength}, toys=TOYS, seed=seed)

    results = [with_warning(run, seed) for seed in range(SEEDS)]
    return summary(f"{case}: p of {strength}", results, case.pvalue(strength, side))


def main():
    found = [each for case in LIMITS for each in limit_rows(case)]
    found += [pvalue_row(*case) for case in PVALUES]
    header = ["", "exact", "warned", "bias", "stated error", "RMS in errors"]
    print(markdown(header, [row for row, _ in found]))
    pulls = np.abs(np.concatenate([each for _, each in found]))
    share = np.mean(~(pulls < 3))
    print(f"{share:.2%} of {len(pulls):,} silent results are over three errors off.")
    return 0 if share < TOLERATED_SHARE else "The stated errors do not hold."


if __name__ == "__main__":
    sys.exit(main())
