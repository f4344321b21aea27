"""Data over stacked samples, with an uncertainty band and a pull panel."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from finitemc._messages import require
from finitemc._typing import Floats
from finitemc.plot import style
from finitemc.plot.bins import fits_in_slices, label_bins

_BAND = {"facecolor": "none", "edgecolor": "0.25", "hatch": "/////", "linewidth": 0}
_SIZE = 6.0, 4.8

Entries = list[tuple[Any, str]]


def views_of(spectrum: Any) -> list[Any]:
    """Itself, unless it has too many bins in several dimensions; then its projections."""
    whole = not spectrum.projections or fits_in_slices(spectrum.grid)
    return [spectrum] if whole else list(spectrum.projections)


def draw_spectra(
    spectra: Sequence[Any], axes: Any, log: bool, figure: Any = None, spare: int = 0
) -> list[Any]:
    """One panel for each view of each. Returns all axes, with ``spare`` empty ones at the end."""
    views = [view for each in spectra for view in views_of(each)]
    style.sample_colours(name for each in spectra for name in each.samples)
    if axes is None:
        axes = style.panels(len(views) + spare, _SIZE, figure)[1]
    elif len(axes := list(np.ravel(axes))) < len(views):
        raise ValueError(
            f"There are {len(views)} spectra, and only {len(axes)} axes. Pass more, or none."
        )
    for ax, view in zip(axes, views, strict=False):
        draw_spectrum(ax, view, log)
    return axes  # type: ignore[no-any-return]


def draw_spectrum(ax: Any, spectrum: Any, log: bool = False) -> Any:
    """On one pair of axes. Of several views, it draws all side by side, and returns the first."""
    ax = style.axes_or_current(ax)
    if len(views := views_of(spectrum)) > 1:
        pairs = zip(_beside(ax, len(views)), views, strict=True)
        drawn = [draw_spectrum(each, view, log) for each, view in pairs]
        return drawn[0]
    ax, pull_ax = split(ax)
    edges = label_bins(spectrum.grid, ax, pull_ax)
    entries, bottom, top = _draw_stack(ax, edges, spectrum)
    data, highest = _draw_data(ax, edges, spectrum)
    entries, top = data + entries, max(top, highest) or 1.0
    columns = 1 + (len(entries) > 4) + (len(entries) > 12)
    room = min(0.16 + 0.07 * -(-len(entries) // columns), 0.55)
    heights = np.concatenate([spectrum.total[0], spectrum.counts])
    least = 0.1 * max(heights[heights > 0].min(initial=top / 100), 1e-7 * top)
    ax.set(xlim=edges[[0, -1]], ylabel="Events / bin")
    if log:
        ax.set_yscale("log")
    style.limits(
        ax,
        1.1 * bottom,
        top / (1 - room),
        least,
        least * (top / least) ** (1 / (1 - room)),
    )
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


def _draw_stack(ax: Any, edges: Floats, spectrum: Any) -> tuple[Entries, float, float]:
    """Small samples go to the bottom, where a logarithmic scale shows them. Negative parts hang below."""
    entries: Entries = []
    (sumw, variance), colours = spectrum.total, style.sample_colours(spectrum.samples)
    above, below = np.zeros(len(sumw)), np.zeros(len(sumw))
    for name, (values, _) in sorted(
        spectrum.samples.items(), key=lambda pair: pair[1][0].sum()
    ):
        base = np.where(values < 0, below, above)
        patch = ax.stairs(
            base + values, edges, baseline=base, fill=True, color=colours[name]
        )
        entries.insert(0, (patch, style.literal(name)))
        above, below = above + values.clip(min=0), below + values.clip(max=0)
    if below.min() < -1e-3 * above.max():
        entries.append((ax.stairs(sumw, edges, baseline=None, color="0.15"), "Total"))
    if (error := np.sqrt(variance)).any():
        band = ax.stairs(sumw + error, edges, baseline=sumw - error, fill=True, **_BAND)
        entries.append((band, spectrum.band))
    return entries, below.min(), max((sumw + error).max(), above.max())


def _draw_data(ax: Any, edges: Floats, spectrum: Any) -> tuple[Entries, float]:
    mplhep, blind = require("mplhep", "plot"), np.isnan(spectrum.counts)
    counts, entries = np.where(blind, 0.0, spectrum.counts), []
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
                markersize=8 if len(counts) <= 60 else 3,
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
    pulls = np.where(known, spectrum.counts - sumw, 0.0) / np.sqrt(
        np.where(known, variance, 1.0)
    )
    ax.axhspan(-1, 1, color="0.9", linewidth=0, zorder=0)
    ax.stairs(pulls, edges, fill=True, color="0.35")
    reach = max(2.9, 1.15 * np.abs(pulls).max())
    ax.set(ylim=(-reach, reach), ylabel="Pull")
    blind = np.r_[False, np.isnan(spectrum.counts), False]
    for first, stop in np.flatnonzero(blind[1:] != blind[:-1]).reshape(-1, 2):
        ax.axvspan(edges[first], edges[stop], color="0.75", linewidth=0)
        ends = ax.xaxis.get_transform().transform(edges[[first, stop]])
        middle = ax.xaxis.get_transform().inverted().transform([ends.mean()])[0]
        narrow = stop - first < len(pulls) / 8
        ax.text(
            middle,
            0,
            "blind",
            ha="center",
            va="center",
            rotation=90 * narrow,
            fontsize="small",
        )


def _poisson_bars(counts: Floats) -> Floats:
    """Garwood's central 68.3% intervals, as distances down and up."""
    from scipy.special import gammaincinv

    counts = counts.clip(min=0)
    low = np.where(counts > 0, gammaincinv(counts.clip(min=1e-9), 0.158655), 0.0)
    return np.stack([counts - low, gammaincinv(counts + 1, 0.841345) - counts]).clip(
        min=0
    )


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
    """The axes' place, shared out. A figure that holds nothing else grows for it."""
    figure, place = ax.figure, ax.get_subplotspec()
    if place is None:
        return [ax, *(ax.inset_axes((1.2 * i, 0, 1, 1)) for i in range(1, count))]
    if len(figure.axes) == 1 and hasattr(figure, "set_layout_engine"):
        figure.set_figwidth(max(figure.get_figwidth(), _SIZE[0] * count))
        figure.set_layout_engine("constrained")
    cells = place.subgridspec(
        1, count, wspace=0.05 if figure.get_constrained_layout() else 0.3
    )
    ax.set_subplotspec(cells[0])
    return [ax, *(figure.add_subplot(cells[i]) for i in range(1, count))]
