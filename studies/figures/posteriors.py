"""Posteriors of Ω and Φ with flat priors, for the fits of ``estimates``."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
from common import markdown
from scipy.ndimage import gaussian_filter

import finitemc as fm
from figures.estimates import LIKELIHOODS, cost_of

TITLES = {"omega": "Ω [GeV]", "phi": "Φ"}
COLOURS = {"Poisson": "C1", "Effective": "C0"}


def chain(size, events, name):
    m = fm.fit(cost_of(LIKELIHOODS[name], events))
    return fm.sample(m, walkers=20, burn=size.burn, steps=size.steps, seed=0)


def draw_regions(ax, samples, colour):
    limits = [each.mean() + each.std() * np.array([-4, 4]) for each in samples]
    counts, *edges = np.histogram2d(*samples, bins=40, range=limits)
    density = gaussian_filter(counts, 1.0)
    ordered = np.sort(density, axis=None)
    levels = ordered[np.searchsorted(ordered.cumsum() / ordered.sum(), [0.05, 0.32])]
    centres = ((each[1:] + each[:-1]) / 2 for each in edges)
    ax.contour(*centres, density.T, levels, colors=colour, linestyles=["--", "-"])


def results(size, executor):
    truth, rows = fm.paper.Experiment().truth, []
    cases = itertools.product(size.mc_events, LIKELIHOODS)
    chains = {case: executor.submit(chain, size, *case) for case in cases}
    figure, axes = plt.subplots(3, 3, figsize=(11, 8.5))
    for (*margins, joint), events in zip(axes, size.mc_events, strict=True):
        for name, colour in COLOURS.items():
            found = chains[events, name].result()
            for ax, (parameter, values) in zip(
                margins, found.samples.items(), strict=True
            ):
                ax.hist(
                    values, 40, density=True, histtype="step", color=colour, label=name
                )
                ax.axvline(truth[parameter], color="k", linestyle="--", linewidth=1)
                ax.set(xlabel=TITLES[parameter], yticks=[])
            draw_regions(joint, list(found.samples.values()), colour)
            pulls = [
                f"{(x.mean() - truth[p]) / x.std():+.1f}"
                for p, x in found.samples.items()
            ]
            rows.append(
                [
                    f"{events:,}",
                    name,
                    *pulls,
                    f"{max(found.autocorrelation_time.values()):.0f}",
                ]
            )
        joint.plot(*truth.values(), "k*", markersize=10)
        joint.set(xlabel=TITLES["omega"], ylabel=TITLES["phi"])
        margins[0].set_ylabel(f"{events:,} MC events")
    for ax in axes.flat:
        ax.locator_params(axis="x", nbins=5)
    axes[0, 0].legend()
    yield "posteriors", figure
    header = [
        "MC events",
        "likelihood",
        "Ω off by (σ)",
        "Φ off by (σ)",
        "autocorrelation time",
    ]
    yield "posteriors", markdown(header, rows)
