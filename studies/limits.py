"""Do asymptotic expected limits agree with toys, wherever they do not ask for them?"""

import sys
import warnings

import numpy as np
from common import markdown, pool

import finitemc as fm

X = np.linspace(0, 1, 20)
SIGNAL = fm.Template(10 * np.exp(-0.5 * ((X - 0.4) / 0.12) ** 2), variance="zero")
BACKGROUND = 140 - 80 * X
#: The cost, the background's MC events a bin, and whether its scale is free.
CASES = [
    *((fm.EffectiveBinnedNLL, events, True) for events in (2000, 100, 10)),
    (fm.EffectiveBinnedNLL, 10, False),
    (fm.PoissonBinnedNLL, 100, True),
]


def compare(m, toys, method):
    """The ratios at −1σ, the median and +1σ, and whether they are 1 or come with a warning."""
    with warnings.catch_warnings(record=True, action="always") as asked:
        asymptotic = fm.upper_limit(m, "s", method=method).expected[1:4]
    pairs = list(zip(toys, asymptotic, strict=True))
    agree = bool(asked) or all(abs(t - a) < 0.03 * a + 3 * t.error for t, a in pairs)
    return ", ".join(f"{t / a:.2f}" for t, a in pairs) + " \\*" * bool(asked), agree


def main():
    rows, agree, rng = [], True, np.random.default_rng(0)
    with pool() as executor:
        for kind, events, free in CASES:
            weight = 100 / events
            sumw = weight * rng.poisson(BACKGROUND / weight)
            background = fm.Template(
                sumw, None if free else 1.0, variance=weight * sumw
            )
            m = fm.fit(kind(rng.poisson(BACKGROUND), {"s": SIGNAL, "b": background}))
            toys = fm.upper_limit(
                m, "s", toys=1000, seed=events, executor=executor
            ).expected[1:4]
            texts, holds = zip(
                *(compare(m, toys, how) for how in ("likelihood", "debiased")),
                strict=True,
            )
            rows.append([kind.__name__, events, "free" if free else "fixed", *texts])
            agree &= all(holds)
    header = [
        "cost",
        "MC events",
        "background",
        "likelihood: −1σ, median, +1σ",
        "debiased",
    ]
    print(markdown(header, rows))
    return 0 if agree else "An expected limit differs from toys without a warning."


if __name__ == "__main__":
    sys.exit(main())
