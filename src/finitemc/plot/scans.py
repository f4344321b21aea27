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


def draw_line_scan(
    ax: Any,
    scan: Any,
    marks: Mapping[float, tuple[Floats, Any]],
    label: str | None,
    color: Any,
) -> Any:
    """A profile. ``marks`` holds the thresholds and the interval of each level.

    Alone, it shades its intervals. With a label, a colour or another scan there, it is one line.
    """
    ax, name, grid = style.axes_or_current(ax), scan.parameters[0], scan.grid
    before = getattr(ax.get_legend(), "finitemc_entries", None) is not None
    alone, best = label is None and color is None and not before, scan.best[name]
    color = "k" if alone else color or style.next_colour(ax)
    (line,) = ax.plot(grid, scan.delta, color=color, zorder=3)
    (dot,) = ax.plot([best], [0], "o", color=color, clip_on=False, zorder=4)
    spans = [
        f"{style.percent(cl)}: {low:.4g} to {high:.4g}"
        for cl, (_, (low, high)) in marks.items()
    ]
    text = ", ".join(
        [f"{best:.4g}" if label is None else style.literal(label), *spans[:1]]
    )
    entries, highest = [(dot, f"Best fit: {best:.4g}") if alone else (line, text)], 1.0
    for (cl, (threshold, interval)), span, shade in zip(
        marks.items(), spans, itertools.cycle(style.COLOURS)
    ):
        known = np.isfinite(threshold)
        highest = threshold[known].max(initial=highest)
        if alone:
            entries.append(
                (ax.plot(grid, threshold, "--", color=shade, gid="guide")[0], span)
            )
            _shade(ax, grid, threshold, interval.pieces, shade, 2 - cl)
        elif np.ptp(threshold[known] if known.any() else 0) > 0:
            ax.plot(grid, threshold, ":", color=color, linewidth=1)
        elif known.any() and highest not in [
            each.get_ydata()[0] for each in ax.lines if each.get_gid()
        ]:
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
    if (failed := np.isnan(scan.delta)).any():
        entries.append(
            (ax.plot(grid[failed], 0 * grid[failed], **_FAILED)[0], "Failed fit")
        )
    ax.margins(x=0)
    ax.set(xlabel=style.literal(name), ylabel=style.DELTA)
    style.limits(ax, 0, max(2.3 * highest, before * ax.get_ylim()[1]), least=0.01)
    style.add_to_legend(
        ax, entries, loc="upper center", fontsize=None if alone else "small"
    )
    return ax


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
    """Contours. Alone, they lie over a map of the profile."""
    ax, (x, y) = style.axes_or_current(ax), scan.grid
    before = getattr(ax.get_legend(), "finitemc_entries", None) is not None
    alone, box = (
        label is None and color is None and not before,
        [*ax.get_xlim(), *ax.get_ylim()],
    )
    color = "k" if alone else color or style.next_colour(ax)
    if alone:
        shown = np.ma.masked_invalid(scan.delta.T.clip(max=1e6))
        mesh = ax.pcolormesh(
            x, y, shown, shading="gouraud", cmap="Blues_r", vmin=-3, vmax=14
        )
        ax.figure.colorbar(mesh, ax=ax, label=style.DELTA).ax.set_ylim(0, 14)
    best = [scan.best[name] for name in scan.parameters]
    (star,) = ax.plot(
        *best,
        "*",
        color="w" if alone else color,
        mec=color,
        markersize=13 if alone else 9,
    )
    entries, name = (
        [(star, "Best fit")] * alone,
        "" if label is None else f"{style.literal(label)}, ",
    )
    for (cl, lines), dash in zip(contours.items(), itertools.cycle(_DASHES)):
        for line in lines:
            ax.plot(*line.T, color=color, linestyle=dash)
        entries.append(
            (ax.plot([], [], color=color, linestyle=dash)[0], name + style.percent(cl))
        )
    rows, columns = np.nonzero(np.isnan(scan.delta))
    if len(rows):
        entries.append(
            (ax.plot(x[rows], y[columns], markersize=4, **_FAILED)[0], "Failed fit")
        )
    xs, ys = (
        [*grid[[0, -1]], *ends * before] for grid, ends in ((x, box[:2]), (y, box[2:]))
    )
    ax.set(
        xlabel=style.literal(scan.parameters[0]),
        ylabel=style.literal(scan.parameters[1]),
    )
    ax.set(xlim=(min(xs), max(xs)), ylim=(min(ys), max(ys)))
    style.add_to_legend(ax, entries, fontsize=None if alone else "small")
    return ax
