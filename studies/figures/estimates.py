"""The toy's spectra with their best fits, and the table of estimates."""

import matplotlib.pyplot as plt
import numpy as np
from common import markdown

import finitemc as fm

LIKELIHOODS = {"Poisson": fm.PoissonBinnedNLL, "Effective": fm.EffectiveBinnedNLL}


def cost_of(kind, mc_events):
    """The same data for every size, and the same MC for every likelihood."""
    experiment = fm.paper.Experiment(mc_events=mc_events)
    return kind(experiment.data(0), experiment.model(mc_events), empty="skip")


def draw_truth(ax):
    experiment, energy = fm.paper.Experiment(), np.linspace(100, 160, 601)
    omega, phi = experiment.truth.values()
    background = (
        experiment.background * energy**-3.07 / np.trapezoid(energy**-3.07, energy)
    )
    peak = phi * np.exp(-0.5 * ((energy - omega) / 2) ** 2) / (2 * np.sqrt(2 * np.pi))
    ax.plot(energy, background + peak, color="C1", label="Total")
    ax.plot(energy, background, color="C0", label="Background")
    ax.set(
        xlabel="True energy [GeV]",
        ylabel="Events / GeV",
        xlim=(100, 160),
        ylim=(0, None),
        title="Before smearing",
    )
    ax.legend()


def results(size, executor):
    figure, axes = plt.subplots(2, 2, figsize=(11, 8.5))
    draw_truth(axes.flat[0])
    rows = []
    for ax, events in zip(axes.flat[1:], size.mc_events, strict=True):
        rows.append([f"{events:,}"])
        for kind in LIKELIHOODS.values():
            cost = cost_of(kind, events)
            m = fm.fit(cost)
            rows[-1] += [
                f"{m.values[p]:.{n}f} ± {m.errors[p]:.{n}f}"
                for p, n in (("omega", 2), ("phi", 0))
            ]
        plt.sca(ax)
        cost.visualize(m.values)
        ax.set_title(f"{events:,} MC events")
    yield "spectra", figure
    header = [f"{name} {symbol}" for name in LIKELIHOODS for symbol in "ΩΦ"]
    yield "estimates", markdown(["MC events", *header], rows)
