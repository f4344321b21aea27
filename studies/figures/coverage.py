"""Coverage of Wilks' regions in (Ω, Φ), for five likelihoods."""

import functools

import matplotlib.pyplot as plt
import numpy as np
from common import markdown

import finitemc as fm

LIKELIHOODS = {
    "Poisson": fm.PoissonBinnedNLL,
    "Modified χ²": fm.ModifiedChi2,
    "Barlow–Beeston": functools.partial(fm.BarlowBeestonNLL, counts="raw"),
    "Mean": fm.MeanBinnedNLL,
    "Effective": fm.EffectiveBinnedNLL,
}
LEVELS = np.linspace(0.001, 0.999, 200)


def results(size, executor):
    figure, axes = plt.subplots(2, 2, figsize=(9, 8), sharex=True, sharey=True)
    setups = (1000, 30), (size.mc_events[-1], 30), (1000, 20), (1000, 60)
    rows = []
    for ax, (events, bins) in zip(axes.flat, setups, strict=True):
        ax.plot([0, 1], [0, 1], "k--", linewidth=1)
        cells, failures = [], 0
        for name, kind in LIKELIHOODS.items():
            experiment = fm.paper.Experiment(mc_events=events, bins=bins, cost=kind)
            toys = fm.toys(
                experiment, experiment.truth, n=size.toys, seed=bins, executor=executor
            )
            ax.plot(LEVELS, [toys.coverage(cl) for cl in LEVELS], label=name)
            cells.append(
                f"{100 * toys.coverage(0.683):.0f} / {100 * toys.coverage(0.95):.0f}"
            )
            failures += toys.failures
        ax.set(
            title=f"{events:,} MC events, {bins} bins",
            xlim=(0, 1),
            ylim=(0, 1),
            xlabel="Nominal level",
            ylabel="Coverage",
        )
        ax.label_outer()
        rows.append((events, bins, *cells, failures))
    axes.flat[0].legend()
    yield "coverage", figure
    rows = [(f"{events:,}", *rest) for events, *rest in sorted(rows)]
    yield "coverage", markdown(["MC events", "bins", *LIKELIHOODS, "failed fits"], rows)
