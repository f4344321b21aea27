"""Profile scans with their confidence levels."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from finitemc._typing import Floats
from finitemc.plot import style

_DASHES = "-", "--", ":", "-."
_FAILED = {
    "marker": "x",
    "linestyle": "",
    "color": "#bd1f01",
    "clip_on": False,
    "gid": "guide",
}
# All of these are in −2 Δln L. A logarithmic axis starts at the first.
_LEAST_ON_LOG_AXIS = 0.01
# The map's colours span this range. It starts below zero, so that the minimum is not dark.
_DARKEST, _LIGHTEST = -3, 14
# Larger values are clipped, so that an infinite one is drawn light and not left out.
_LARGEST_MAPPED = 1e6


def draw_line_scan(
    ax: Any,
    scan: Any,
    marks: Mapping[float, tuple[Floats, Any]],
    label: str | None,
    color: Any,
) -> Any:
    """Draw a profile. ``marks`` has the thresholds and the interval of each confidence level.

    The intervals are shaded, unless there is a label, a colour or another scan on the axes.
    """
    ax = style.axes_or_current(ax)
    name = scan.parameters[0]
    best = scan.best[name]
    grid = scan.grid
    shared = style.has_legend(ax)
    alone = label is None and color is None and not shared
    color = "k" if alone else color or style.next_colour(ax)
    (line,) = ax.plot(grid, scan.delta, color=color, zorder=3)
    (dot,) = ax.plot([best], [0], "o", color=color, clip_on=False, zorder=4)
    if alone:
        entries = [(dot, f"Best fit: {best:.4g}"), *_draw_intervals(ax, grid, marks)]
    else:
        _draw_thresholds(ax, grid, marks, color)
        title = f"{best:.4g}" if label is None else style.literal(label)
        spans = [_span(cl, interval) for cl, (_, interval) in marks.items()]
        entries = [(line, ", ".join([title, *spans[:1]]))]
    failed = grid[np.isnan(scan.delta)]
    if len(failed):
        (crosses,) = ax.plot(failed, np.zeros(len(failed)), **_FAILED)
        entries.append((crosses, "Failed fit"))

    highest = 1.0
    for threshold, _ in marks.values():
        highest = threshold[np.isfinite(threshold)].max(initial=highest)
    ax.margins(x=0)
    ax.set(xlabel=style.literal(name), ylabel=style.DELTA)
    top = 2.3 * highest
    if shared:
        top = max(top, ax.get_ylim()[1])
    style.set_y_range(ax, 0, top, least=_LEAST_ON_LOG_AXIS)
    style.add_to_legend(
        ax, entries, loc="upper center", fontsize=None if alone else "small"
    )
    return ax


def _span(cl: float, interval: Any) -> str:
    low, high = interval
    return f"{style.percent(cl)}: {low:.4g} to {high:.4g}"


def _draw_intervals(
    ax: Any, grid: Floats, marks: Mapping[float, tuple[Floats, Any]]
) -> style.Entries:
    """Draw each level's threshold, and shade its interval."""
    entries = []
    for cl, colour in zip(marks, itertools.cycle(style.COLOURS)):
        threshold, interval = marks[cl]
        (line,) = ax.plot(grid, threshold, "--", color=colour, gid="guide")
        entries.append((line, _span(cl, interval)))
        _shade(ax, grid, threshold, interval.pieces, colour, 2 - cl)
    return entries


def _draw_thresholds(
    ax: Any, grid: Floats, marks: Mapping[float, tuple[Floats, Any]], color: Any
) -> None:
    """Draw the thresholds on shared axes. A constant one is drawn once for all scans."""
    highest = 1.0
    for cl, (threshold, _) in marks.items():
        known = threshold[np.isfinite(threshold)]
        if not len(known):
            continue
        highest = known.max(initial=highest)
        if np.ptp(known) > 0:
            ax.plot(grid, threshold, ":", color=color, linewidth=1)
            continue
        guides = [each.get_ydata()[0] for each in ax.lines if each.get_gid()]
        if highest not in guides:
            ax.axhline(highest, color="0.5", linestyle=":", linewidth=1, gid="guide")
            ax.annotate(
                style.percent(cl),
                (0.99, highest),
                xycoords=("axes fraction", "data"),
                ha="right",
                va="bottom",
                fontsize="small",
                color="0.35",
            )


def _shade(
    ax: Any, grid: Floats, threshold: Floats, pieces: Any, colour: str, zorder: float
) -> None:
    known = np.isfinite(threshold)
    for low, high in np.clip(pieces, grid[0], grid[-1]):
        x = np.linspace(low, high, 100)
        top = np.interp(x, grid[known], threshold[known]) if known.any() else 1.0
        ax.fill_between(x, top, color=colour, alpha=0.25, linewidth=0, zorder=zorder)


def draw_plane_scan(
    ax: Any,
    scan: Any,
    contours: Mapping[float, Sequence[Floats]],
    label: str | None,
    color: Any,
) -> Any:
    """Draw the contours of each confidence level.

    They lie over a map of the profile, unless there is a label, a colour or another scan.
    """
    ax = style.axes_or_current(ax)
    x, y = scan.grid
    shared = style.has_legend(ax)
    alone = label is None and color is None and not shared
    xs, ys = [x[0], x[-1]], [y[0], y[-1]]
    if shared:
        xs += ax.get_xlim()
        ys += ax.get_ylim()
    color = "k" if alone else color or style.next_colour(ax)
    if alone:
        _draw_map(ax, scan)
    best = [scan.best[name] for name in scan.parameters]
    (star,) = ax.plot(
        *best,
        "*",
        color="w" if alone else color,
        mec=color,
        markersize=13 if alone else 9,
    )
    entries = [(star, "Best fit")] if alone else []
    name = "" if label is None else f"{style.literal(label)}, "
    for (cl, lines), dash in zip(contours.items(), itertools.cycle(_DASHES)):
        for line in lines:
            ax.plot(*line.T, color=color, linestyle=dash)
        (handle,) = ax.plot([], [], color=color, linestyle=dash)
        entries.append((handle, name + style.percent(cl)))
    rows, columns = np.nonzero(np.isnan(scan.delta))
    if len(rows):
        (crosses,) = ax.plot(x[rows], y[columns], markersize=4, **_FAILED)
        entries.append((crosses, "Failed fit"))
    ax.set(
        xlabel=style.literal(scan.parameters[0]),
        ylabel=style.literal(scan.parameters[1]),
    )
    ax.set(xlim=(min(xs), max(xs)), ylim=(min(ys), max(ys)))
    style.add_to_legend(ax, entries, fontsize=None if alone else "small")
    return ax


def _draw_map(ax: Any, scan: Any) -> None:
    shown = np.ma.masked_invalid(scan.delta.T.clip(max=_LARGEST_MAPPED))
    mesh = ax.pcolormesh(
        *scan.grid,
        shown,
        shading="gouraud",
        cmap="Blues_r",
        vmin=_DARKEST,
        vmax=_LIGHTEST,
    )
    colour_bar = ax.figure.colorbar(mesh, ax=ax, label=style.DELTA)
    colour_bar.ax.set_ylim(0, _LIGHTEST)
