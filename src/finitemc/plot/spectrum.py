"""Data over stacked samples, with an uncertainty band and a pull panel."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from finitemc._messages import require
from finitemc._typing import Bools, Floats
from finitemc.plot import style
from finitemc.plot.bins import fits_in_slices, label_bins

_BAND = {"facecolor": "none", "edgecolor": "0.25", "hatch": "/////", "linewidth": 0}
#: The width and height of one spectrum, in inches.
_SIZE = 6.0, 4.8
#: A logarithmic axis ignores bins below this fraction of the highest.
_LEAST_ON_LOG_AXIS = 1e-7
#: The total gets a line of its own if negative yields exceed this fraction of the stack.
_VISIBLY_NEGATIVE = 1e-3
#: With more bins than this, the data's markers are small.
_MOST_LARGE_MARKERS = 60
#: The quantiles of a Gaussian at −1σ and +1σ.
_LOWER_QUANTILE, _UPPER_QUANTILE = 0.158655, 0.841345
#: The gamma quantile is undefined for a count of zero, so counts are raised to this.
_LEAST_COUNT = 1e-9


def views_of(spectrum: Any) -> list[Any]:
    """Return the spectra to draw: this one, or its projections if it has too many slices."""
    if spectrum.projections and not fits_in_slices(spectrum.grid):
        return list(spectrum.projections)
    return [spectrum]


def draw_spectra(
    spectra: Sequence[Any], axes: Any, log: bool, figure: Any = None, spare: int = 0
) -> list[Any]:
    """Draw a panel for each view of each spectrum. Return all axes, ``spare`` empty ones last."""
    views = [view for each in spectra for view in views_of(each)]
    style.sample_colours(name for each in spectra for name in each.samples)
    if axes is None:
        _, axes = style.panels(len(views) + spare, _SIZE, figure)
    axes = list(np.ravel(axes))
    if len(axes) < len(views):
        raise ValueError(
            f"There are {len(views)} spectra, and only {len(axes)} axes. Pass more, or none."
        )
    for ax, view in zip(axes, views, strict=False):
        draw_spectrum(ax, view, log)
    return list(axes)


def draw_spectrum(ax: Any, spectrum: Any, log: bool = False) -> Any:
    """Draw a spectrum over its pulls, and return the upper axes.

    Several views are drawn side by side, and the axes of the first are returned.
    """
    ax = style.axes_or_current(ax)
    views = views_of(spectrum)
    if len(views) > 1:
        pairs = zip(_beside(ax, len(views)), views, strict=True)
        drawn = [draw_spectrum(each, view, log) for each, view in pairs]
        return drawn[0]
    ax, pull_ax = split(ax)
    edges = label_bins(spectrum.grid, ax, pull_ax)
    entries, bottom, top = _draw_stack(ax, edges, spectrum)
    data, highest = _draw_data(ax, edges, spectrum)
    entries = data + entries
    columns = _legend_columns(len(entries))
    ax.set(xlim=edges[[0, -1]], ylabel="Events / bin")
    if log:
        ax.set_yscale("log")
    legend_rows = math.ceil(len(entries) / columns)
    _set_range(ax, spectrum, bottom, max(top, highest) or 1.0, legend_rows)
    size = "small" if columns < 3 else "x-small"
    style.add_to_legend(
        ax, entries, loc="upper right", ncols=columns, fontsize=size, columnspacing=1.0
    )
    if spectrum.grid.name is not None:
        pad = 6 + 12 * (len(spectrum.grid.axes) - 1)
        ax.set_title(
            style.literal(spectrum.grid.name), loc="left", fontsize="medium", pad=pad
        )
    _draw_pulls(pull_ax, edges, spectrum)
    if getattr(ax.figure.canvas, "manager", None):
        style.pyplot.sca(ax)
    return ax


def _legend_columns(entries: int) -> int:
    if entries <= 4:
        return 1
    return 2 if entries <= 12 else 3


def _set_range(
    ax: Any, spectrum: Any, bottom: float, top: float, legend_rows: int
) -> None:
    """Set the vertical range, with space for the legend above the highest bin."""
    legend_fraction = min(0.16 + 0.07 * legend_rows, 0.55)
    filled = 1 - legend_fraction
    heights = np.concatenate([spectrum.total[0], spectrum.counts])
    lowest = heights[heights > 0].min(initial=top / 100)
    log_bottom = 0.1 * max(lowest, _LEAST_ON_LOG_AXIS * top)
    log_top = log_bottom * (top / log_bottom) ** (1 / filled)
    style.set_y_range(ax, 1.1 * bottom, top / filled, log_bottom, log_top)


def _draw_stack(
    ax: Any, edges: Floats, spectrum: Any
) -> tuple[style.Entries, float, float]:
    """Stack the samples. Return the legend's entries, and the lowest and highest point.

    Small samples go to the bottom, where a logarithmic scale shows them. Negative yields hang
    below zero.
    """
    entries: style.Entries = []
    sumw, variance = spectrum.total
    colours = style.sample_colours(spectrum.samples)
    above, below = np.zeros(len(sumw)), np.zeros(len(sumw))
    yields = {name: values for name, (values, _) in spectrum.samples.items()}
    for name in sorted(yields, key=lambda name: yields[name].sum()):
        values = yields[name]
        base = np.where(values < 0, below, above)
        patch = ax.stairs(
            base + values, edges, baseline=base, fill=True, color=colours[name]
        )
        entries.insert(0, (patch, style.literal(name)))
        above = above + values.clip(min=0)
        below = below + values.clip(max=0)
    if below.min() < -_VISIBLY_NEGATIVE * above.max():
        entries.append((ax.stairs(sumw, edges, baseline=None, color="0.15"), "Total"))
    error = np.sqrt(variance)
    if error.any():
        band = ax.stairs(sumw + error, edges, baseline=sumw - error, fill=True, **_BAND)
        entries.append((band, spectrum.band))
    return entries, below.min(), max((sumw + error).max(), above.max())


def _draw_data(ax: Any, edges: Floats, spectrum: Any) -> tuple[style.Entries, float]:
    """Draw the data with error bars. Return the legend's entries, and the highest point."""
    mplhep = require("mplhep", "plot")
    blind = np.isnan(spectrum.counts)
    counts = np.where(blind, 0.0, spectrum.counts)
    entries = []
    bars = _poisson_bars(counts * spectrum.scale) / spectrum.scale
    for shown, colour, label in (
        (spectrum.fitted, "k", "Data"),
        (~spectrum.fitted & (counts != 0), "0.6", "Not fitted"),
    ):
        if shown.any():
            drawn = mplhep.histplot(
                np.where(shown, counts, np.nan),
                edges,
                yerr=bars,
                histtype="errorbar",
                color=colour,
                markersize=8 if len(counts) <= _MOST_LARGE_MARKERS else 3,
                flow="none",
                ax=ax,
            )
            entries.append((drawn[0].errorbar, label))
    return entries, np.where(blind, 0.0, counts + bars[1]).max()


def _draw_pulls(ax: Any, edges: Floats, spectrum: Any) -> None:
    # The model's variance, unlike the data's, also gives empty bins a pull.
    sumw, variance = spectrum.total
    variance = sumw.clip(min=0) / spectrum.scale + variance
    known = spectrum.fitted & (variance > 0)
    residuals = np.where(known, spectrum.counts - sumw, 0.0)
    pulls = residuals / np.sqrt(np.where(known, variance, 1.0))
    ax.axhspan(-1, 1, color="0.9", linewidth=0, zorder=0)
    ax.stairs(pulls, edges, fill=True, color="0.35")
    reach = max(2.9, 1.15 * np.abs(pulls).max())
    ax.set(ylim=(-reach, reach), ylabel="Pull")
    _mark_blind(ax, edges, np.isnan(spectrum.counts))


def _mark_blind(ax: Any, edges: Floats, blind: Bools) -> None:
    """Shade and label each run of blind bins."""
    padded = np.r_[False, blind, False]
    for first, stop in np.flatnonzero(padded[1:] != padded[:-1]).reshape(-1, 2):
        ax.axvspan(edges[first], edges[stop], color="0.75", linewidth=0)
        scale = ax.xaxis.get_transform()  # the axis may be logarithmic
        ends = scale.transform(edges[[first, stop]])
        middle = scale.inverted().transform([ends.mean()])[0]
        narrow = stop - first < len(blind) / 8
        ax.text(
            middle,
            0,
            "blind",
            ha="center",
            va="center",
            rotation=90 if narrow else 0,
            fontsize="small",
        )


def _poisson_bars(counts: Floats) -> Floats:
    """Return the lower and upper errors of Garwood's central 68.3% intervals."""
    from scipy.special import gammaincinv

    counts = counts.clip(min=0)
    low = gammaincinv(counts.clip(min=_LEAST_COUNT), _LOWER_QUANTILE)
    low = np.where(counts > 0, low, 0.0)
    high = gammaincinv(counts + 1, _UPPER_QUANTILE)
    return np.stack([counts - low, high - counts]).clip(min=0)


def split(ax: Any) -> tuple[Any, Any]:
    """Give the lower quarter of the axes to a second panel."""
    if ax.get_subplotspec() is None:
        lower = ax.inset_axes((0, -0.33, 1, 0.3), sharex=ax)
    else:
        cells = ax.get_subplotspec().subgridspec(
            2, 1, height_ratios=(3, 1), hspace=0.04
        )
        ax.set_subplotspec(cells[0])
        lower = ax.figure.add_subplot(cells[1], sharex=ax)
    ax.tick_params(labelbottom=False, which="both")
    return ax, style.axes_or_current(lower)


def _beside(ax: Any, count: int) -> list[Any]:
    """Split the axes into ``count`` side by side. A figure with no other axes gets wider."""
    figure = ax.figure
    area = ax.get_subplotspec()
    if area is None:
        return [ax, *(ax.inset_axes((1.2 * i, 0, 1, 1)) for i in range(1, count))]
    if len(figure.axes) == 1 and hasattr(figure, "set_layout_engine"):
        figure.set_figwidth(max(figure.get_figwidth(), _SIZE[0] * count))
        figure.set_layout_engine("constrained")
    cells = area.subgridspec(
        1, count, wspace=0.05 if figure.get_constrained_layout() else 0.3
    )
    ax.set_subplotspec(cells[0])
    return [ax, *(figure.add_subplot(cells[i]) for i in range(1, count))]
