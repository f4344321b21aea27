"""Data over stacked samples, with an uncertainty band and a pull panel."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from finitemc._messages import require
from finitemc._typing import Bools, Floats
from finitemc.plot import style

_BAND = {"facecolor": "none", "edgecolor": "0.25", "hatch": "/////", "linewidth": 0}


def draw_spectrum(
    ax: Any,
    grid: Any,
    counts: Floats,
    data_scale: Floats | None,
    samples: Mapping[str, Floats],
    fitted: Bools,
    band_variance: Floats | None,
) -> Any:
    """The band is the MC's, unless ``band_variance`` is given."""
    mplhep = require("mplhep", "plot")
    ax, pull_ax = _split(style.axes_or_current(ax))
    edges = _label_bins(grid, pull_ax)
    sumw, sumw2 = np.sum(list(samples.values()), axis=0)
    scale = np.ones(len(counts)) if data_scale is None else data_scale

    # Small samples go on top, and negative parts hang below the axis.
    handles: list[Any] = []
    labels: list[str] = []
    above, below = np.zeros(len(counts)), np.zeros(len(counts))
    coloured = zip(samples.items(), style.colours(), strict=False)
    for (name, (values, _)), colour in sorted(
        coloured, key=lambda s: -s[0][1][0].sum()
    ):
        base = np.where(values < 0, below, above)
        handles.insert(
            0, ax.stairs(base + values, edges, baseline=base, fill=True, color=colour)
        )
        labels.insert(0, style.literal(name))
        above, below = above + values.clip(min=0), below + values.clip(max=0)
    if below.any():
        handles.append(ax.stairs(sumw, edges, baseline=None, color="0.15"))
        labels.append("Total")
    error = np.sqrt(sumw2 if band_variance is None else band_variance)
    if error.any():
        handles.append(
            ax.stairs(sumw + error, edges, baseline=sumw - error, fill=True, **_BAND)
        )
        labels.append(
            "MC uncertainty" if band_variance is None else "Fit and MC uncertainty"
        )

    bars = _poisson_bars(counts * scale) / scale
    for shown, colour, label in (
        (~fitted & (counts > 0), "0.6", "Not fitted"),
        (fitted, "k", "Data"),
    ):
        if shown.any():
            drawn = mplhep.histplot(
                np.where(shown, counts, np.nan),
                edges,
                yerr=bars,
                histtype="errorbar",
                color=colour,
                markersize=8 if len(counts) <= 60 else 3,
                flow="none",
                ax=ax,
            )
            handles.insert(0, drawn[0].errorbar)
            labels.insert(0, label)
    top = max((counts + bars[1]).max(), (sumw + error).max(), above.max())
    ax.set(
        xlim=edges[[0, -1]], ylim=(1.1 * below.min(), 1.35 * top), ylabel="Events / bin"
    )
    style.legend(ax, handles, labels, ncols=1 + (len(labels) > 4), fontsize="small")

    # The model's variance, unlike the data's, also gives empty bins a pull.
    variance = sumw.clip(min=0) / scale + sumw2
    pulls = (counts - sumw) / np.sqrt(
        np.where(fitted & (variance > 0), variance, np.inf)
    )
    pull_ax.axhspan(-1, 1, color="0.9", linewidth=0, zorder=0)
    pull_ax.stairs(pulls, edges, fill=True, color="0.35")
    reach = max(2.9, 1.15 * np.abs(pulls).max())
    pull_ax.set(ylim=(-reach, reach), ylabel="Pull")
    style.pyplot.sca(ax)
    return ax


def _poisson_bars(counts: Floats) -> Floats:
    """Garwood's central 68.3% intervals, as distances down and up."""
    from scipy.special import gammaincinv

    low = np.where(counts > 0, gammaincinv(counts.clip(min=1e-9), 0.158655), 0.0)
    return np.stack([counts - low, gammaincinv(counts + 1, 0.841345) - counts]).clip(
        min=0
    )


def _split(ax: Any) -> tuple[Any, Any]:
    """Give the lower quarter of the axes to a pull panel."""
    if ax.get_subplotspec() is None:
        lower = ax.inset_axes((0, -0.33, 1, 0.3), sharex=ax)
    else:
        cells = ax.get_subplotspec().subgridspec(
            2, 1, height_ratios=(3, 1), hspace=0.04
        )
        ax.set_subplotspec(cells[0])
        lower = ax.figure.add_subplot(cells[1], sharex=ax)
    ax.tick_params(labelbottom=False)
    return ax, style.axes_or_current(lower)


def _label_bins(grid: Any, ax: Any) -> Floats:
    """Label the x axis, and return the edges to draw with."""
    axis = grid.axes[0]
    if len(grid.axes) > 1 or not grid.has_edges:
        ax.set_xlabel(
            "Bin" if len(grid.axes) == 1 else "Bin, with the last axis running fastest"
        )
        return np.arange(grid.size + 1) - 0.5
    ax.set_xlabel(style.axis_title(axis.label or axis.name))
    if axis.categories is not None:
        names = [*["other"] * grid.leading[0], *axis.categories, "other"][: grid.size]
        ax.set_xticks(np.arange(grid.size) + 0.5, list(map(style.literal, names)))
    else:
        edges: Floats = grid.edges()[0] if grid.flow == "keep" else axis.edges
        widths = np.diff(edges)
        if widths.max() < 20 * widths.min():
            return edges
        # One very wide bin would squeeze the others, so draw them all equally wide.
        shown = np.arange(0, len(edges), -(-len(edges) // 10))
        ax.set_xticks(
            shown, [f"{edge:.4g}".replace("inf", "∞") for edge in edges[shown]]
        )
    ax.set_xticks([], minor=True)
    return np.arange(grid.size + 1.0)
