"""Do calibrated L_Eff regions cover where MC is scarce?

Each experiment has new data and new MC, and calibrates itself from what it has.
"""

import functools
import sys

import numpy as np
from common import markdown, percent, pool
from scipy import stats

import finitemc as fm

TOYS = 99
LEVELS = 0.683, 0.95


def templates(rng):
    """A peak on a flat background that has ten MC events in each of 40 bins."""
    peak = 2000 * np.diff(stats.beta.cdf(np.linspace(0, 1, 41), 8, 4))
    events = rng.poisson(10, 40)
    background = fm.Template(25 * events, variance=25**2 * events)
    model = {"s": rng.poisson(peak), "b": background}
    return fm.EffectiveBinnedNLL(rng.poisson(peak + 250), model, empty="skip")


def paper(bins):
    experiment = fm.paper.Experiment(mc_events=1000, bins=bins)
    return experiment, experiment.truth


SETUPS = {
    "The paper's toy, 30 bins": paper(30),
    "The paper's toy, 60 bins": paper(60),
    "Two templates": (templates, {"s": 1.0, "b": 1.0}),
}


def pvalues(experiment, truth, seed):
    """Of the truth: by Wilks' theorem, a plain bootstrap, and calibration."""
    cost = experiment(np.random.default_rng(seed))
    m = fm.fit(cost)
    observed = 2 * (cost(*truth.values()) - m.fval)
    plain = fm.toys(cost, truth, n=TOYS, seed=seed).delta
    bootstrap = (1 + np.count_nonzero(~(plain < observed))) / (1 + TOYS)
    return fm.pvalue(m, truth), bootstrap, fm.pvalue(m, truth, toys=TOYS, seed=seed)


def main(experiments=1000):
    rows, covers = [], True
    with pool() as executor:
        for title, setup in SETUPS.items():
            task = functools.partial(pvalues, *setup)
            found = np.transpose(
                list(executor.map(task, range(experiments), chunksize=10))
            )
            for cl in LEVELS:
                hits = found > 1 - cl + 1e-9
                rows.append([title, f"{cl:.1%}", *map(percent, hits)])
                covers &= hits[-1].mean() > cl - 2 * np.sqrt(
                    cl * (1 - cl) / experiments
                )
    print(markdown(["set-up", "level", "Wilks", "plain bootstrap", "calibrated"], rows))
    return 0 if covers else "Calibrated regions undercover by more than two errors."


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
