"""The time of one call for a single bin, with every weight changing at each call."""

import itertools
import timeit

import matplotlib.pyplot as plt
import numpy as np

import finitemc as fm

LIKELIHOODS = {
    "Poisson": fm.PoissonBinnedNLL,
    "Modified χ²": fm.ModifiedChi2,
    "Barlow–Beeston": fm.BarlowBeestonNLL,
    "Convolution": fm.ConvolutionNLL,
    "Effective": fm.EffectiveBinnedNLL,
}


def reweighted(events=1000, count=100):
    weights = np.random.default_rng(0).uniform(0, 2 * count / events, events)
    columns = {"x": np.zeros(events), "w": weights}
    return ([count], [-1, 1]), fm.Reweighted(columns, lambda w, *, s=1.0: s * w, "x")


def templates(components):
    rates = np.random.default_rng(0).uniform(0, 200 / components, components)
    return [100], {
        f"c{i}": fm.Template([[w, w * w / 10]], "s") for i, w in enumerate(rates)
    }


def seconds(cost):
    scales = itertools.cycle([1.0, 1.001, 1.002])
    timer = timeit.Timer(lambda: cost(next(scales)))
    calls = max(1, int(0.02 / min(timer.repeat(2, 1))))
    return min(timer.repeat(5, calls)) / calls


def results(size, executor):
    panels = {
        "MC events": ((100, size.mc_events[-1]), reweighted),
        "Components, as templates": ((1, 1000), templates),
        "Data events": ((10, 10**4), lambda count: reweighted(count=count)),
    }
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.8), sharey=True)
    for ax, (title, (ends, build)) in zip(axes, panels.items(), strict=True):
        sizes = np.geomspace(*ends, size.timing_points).round().astype(int).tolist()
        for (name, kind), marker in zip(LIKELIHOODS.items(), "osv^.", strict=True):
            ax.loglog(
                sizes,
                [seconds(kind(*build(n))) for n in sizes],
                marker=marker,
                fillstyle="none",
                label=name,
            )
        ax.set_xlabel(title)
    axes[0].set_ylabel("Seconds per call")
    axes[1].legend()
    yield "run_time", figure
