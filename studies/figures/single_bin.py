"""L_Eff of one bin with 100 events: its contours, and two slices."""

import matplotlib.pyplot as plt
import numpy as np

import finitemc as fm


def deviance(mu, sigma):
    return -2 * fm.likelihoods.effective(100, mu, sigma**2)


def contours():
    mu, sigma = np.meshgrid(np.linspace(1, 220, 400), np.linspace(0, 100, 300))
    figure, ax = plt.subplots(figsize=(6.4, 4.4))
    lines = ax.contour(
        mu,
        sigma,
        deviance(mu, sigma),
        [7, 8, 9, 10, 11, 12, 15, 20, 40],
        cmap="viridis",
        norm="log",
    )
    ax.clabel(lines, fmt="%g")
    edge = np.array([0, 220])
    ax.fill_between(
        edge, edge / 5, edge, color="0.9", zorder=0, label="Open to 25 positive weights"
    )
    ax.set(
        xlabel="μ",
        ylabel="σ",
        xlim=(0, 220),
        ylim=(0, 100),
        title=r"$-2 \ln L_\mathrm{Eff}$ for k = 100",
    )
    ax.legend(loc="upper left", frameon=True)
    return figure


def slices():
    mu = np.linspace(0.5, 300, 6000)
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True)
    cases = ("σ", np.linspace(0, 60, 61), 1), ("σ/μ", np.linspace(0, 1, 61), mu)
    for ax, (name, held, factor) in zip(axes, cases, strict=True):
        values = deviance(mu, held[:, None] * factor)
        inside = np.where(values < values.min(axis=1, keepdims=True) + 1, mu, np.nan)
        ax.fill_between(
            held,
            np.nanmin(inside, 1),
            np.nanmax(inside, 1),
            alpha=0.25,
            lw=0,
            label="Within 1 of the minimum",
        )
        ax.plot(held, mu[values.argmin(axis=1)], label="Minimum")
        ax.axhline(
            100, color="k", linestyle="--", linewidth=1, label="Poisson best fit"
        )
        ax.set(xlabel=f"{name}, held fixed", xlim=held[[0, -1]], ylim=(0, 200))
    axes[0].set_ylabel("μ")
    axes[1].legend()
    return figure


def results(size, executor):
    yield "contours", contours()
    yield "slices", slices()
