"""A debiased interval beside a plain one, and the fit's check of the MC's noise."""

from functools import partial

import numpy as np
from measure import duration, report, seconds
from problems import pair

import finitemc as fm
from finitemc.debiasing.noise_check import warn_of_noise
from finitemc.solver.problem import Problem


def interval(m, name, method):
    return fm.profile(m, name, method=method).interval()


def row(title, cost, name):
    m = fm.fit(cost)
    problem, covariance = Problem.of(m), np.array(m.covariance)
    plain, ours, fit, check = seconds(
        *(partial(interval, m, name, how) for how in ("likelihood", "debiased")),
        partial(fm.fit, cost),
        partial(warn_of_noise, problem, problem.values, covariance),
        rounds=3,
    )
    slower = f"{ours / plain:.1f}×" + " (target 5×)" * (ours > 5 * plain)
    return [
        title,
        duration(plain),
        duration(ours),
        slower,
        f"{check / (fit - check):.0%}",
    ]


def rows():
    for bins, samples in ((15, 2), (100, 3), (1000, 3), (10_000, 3), (1000, 10)):
        yield row(f"{bins:,} bins × {samples} templates", pair(bins, samples)[0], "x0")
    for events in (1000, 10_000, 100_000):
        cost = fm.paper.Experiment(mc_events=events, bins=60)(1)
        yield row(f"{events:,} reweighted events", cost, "phi")


if __name__ == "__main__":
    report(
        "Intervals",
        ["model", "plain", "debiased", "slower by", "the check adds to a fit"],
        rows(),
    )
