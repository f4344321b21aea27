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
    *((fm.EffectiveBinnedNLL, events, False) for events in (100, 10)),
    (fm.DembinskiAbdelmottelebChi2, 10, True),
    (fm.PoissonBinnedNLL, 100, True),
]


def main():
    rows, agree = [], True
    with pool() as executor:
        for kind, events, free in CASES:
            background = fm.Template(
                BACKGROUND, None if free else 1.0, variance=BACKGROUND * 100 / events
            )
            m = fm.fit(kind(BACKGROUND.round(), {"s": SIGNAL, "b": background}))
            with warnings.catch_warnings(record=True, action="always") as asked:
                asymptotic = fm.upper_limit(m, "s").expected[1:4]
            toys = fm.upper_limit(
                m, "s", toys=3000, seed=events, executor=executor
            ).expected[1:4]
            pairs = list(zip(toys, asymptotic, strict=True))
            agree &= bool(asked) or all(
                abs(t - a) < 0.03 * a + 3 * t.error for t, a in pairs
            )
            ratios = (f"{t / a:.2f} ± {t.error / a:.2f}" for t, a in pairs)
            rows.append(
                [
                    kind.__name__,
                    events,
                    "free" if free else "fixed",
                    "yes" if asked else "no",
                    *ratios,
                ]
            )
    print(
        markdown(
            [
                "cost",
                "MC events",
                "background",
                "asks for toys",
                "−1σ",
                "median",
                "+1σ",
            ],
            rows,
        )
    )
    return 0 if agree else "An expected limit differs from toys without a warning."


if __name__ == "__main__":
    sys.exit(main())
