"""Profile scans with their confidence levels."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from finitemc._typing import Floats
from finitemc.plot import style


def draw_line_scan(
    ax: Any,
    name: str,
    grid: Floats,
    delta: Floats,
    best: float,
    marks: Mapping[float, tuple[Floats, Any]],
) -> Any:
    """A profile. ``marks`` holds the thresholds and the interval of each level."""
    ax = style.axes_or_current(ax)
    ax.plot(grid, delta, color="k", zorder=3)
    handles = ax.plot([best], [0], "ko", clip_on=False, zorder=4)
    labels = [f"Best fit: {best:.4g}"]
    highest = 1.0
    for (cl, (threshold, interval)), colour in zip(
        marks.items(), style.colours(), strict=False
    ):
        handles += ax.plot(grid, threshold, "--", color=colour)
        labels.append(f"{style.percent(cl)}: {interval[0]:.4g} to {interval[1]:.4g}")
        known = np.isfinite(threshold)
        highest = threshold[known].max(initial=highest)
        for low, high in np.clip(interval.pieces, grid[0], grid[-1]):
            x = np.linspace(low, high, 100)
            top = (
                np.interp(x, grid[known], threshold[known]) if known.any() else highest
            )
            ax.fill_between(
                x, top, color=colour, alpha=0.25, linewidth=0, zorder=2 - cl
            )
    if (failed := np.isnan(delta)).any():
        handles += ax.plot(
            grid[failed], 0 * grid[failed], "x", color="#bd1f01", clip_on=False
        )
        labels.append("Failed fit")
    ax.margins(x=0)
    ax.set(xlabel=style.literal(name), ylabel=style.DELTA, ylim=(0, 2.3 * highest))
    style.legend(ax, handles, labels, loc="upper center")
    return ax


def draw_plane_scan(
    ax: Any,
    names: Sequence[str],
    grid: tuple[Floats, Floats],
    delta: Floats,
    best: Floats,
    contours: Mapping[float, Sequence[Floats]],
) -> Any:
    """Contours over a map of the profile."""
    ax = style.axes_or_current(ax)
    shown = np.ma.masked_invalid(delta.T.clip(max=1e6))
    mesh = ax.pcolormesh(
        *grid, shown, shading="gouraud", cmap="Blues_r", vmin=-3, vmax=14
    )
    bar = ax.figure.colorbar(mesh, ax=ax, label=style.DELTA)
    bar.ax.set_ylim(0, 14)
    handles, labels = (
        ax.plot(*best, "*", color="w", mec="k", markersize=13),
        ["Best fit"],
    )
    for i, (cl, lines) in enumerate(contours.items()):
        look = {"color": "k", "linestyle": ("-", "--", ":", "-.")[i % 4]}
        for line in lines:
            ax.plot(*line.T, **look)
        handles += ax.plot([], [], **look)
        labels.append(style.percent(cl))
    rows, columns = np.nonzero(np.isnan(delta))
    if len(rows):
        handles += ax.plot(
            grid[0][rows], grid[1][columns], "x", color="#bd1f01", markersize=4
        )
        labels.append("Failed fit")
    ax.set(xlabel=style.literal(names[0]), ylabel=style.literal(names[1]))
    ax.set(xlim=grid[0][[0, -1]], ylim=grid[1][[0, -1]])
    style.legend(ax, handles, labels)
    return ax
