"""The positions and labels of a spectrum's bins along the x axis."""

import math
from typing import Any

import numpy as np

from finitemc._typing import Floats
from finitemc.plot import style

# A histogram in several dimensions is drawn as slices side by side, up to these sizes.
_MOST_SLICES = 8
_MOST_SLICED_BINS = 160
# Bins are drawn to scale unless one is so many times as wide as another.
_MOST_WIDTH_RATIO = 20
# The names of categories are slanted beyond so many characters in all, and upright from so
# many names on.
_MOST_LEVEL_CHARACTERS = 45
_LEAST_UPRIGHT_NAMES = 20
# About so many ticks are labelled along one axis, and along all slices together.
_TICKS = 10
_SLICED_TICKS = 12
# A tick within this fraction of the plot's width of the next slice would run into its label.
_TICK_CLEARANCE = 1 / 18


def fits_in_slices(grid: Any) -> bool:
    """Return true if a grid's slices can be drawn side by side, and still be read."""
    return bool(
        math.prod(grid.shape[:-1]) <= _MOST_SLICES and grid.size <= _MOST_SLICED_BINS
    )


def label_bins(grid: Any, upper: Any, lower: Any) -> Floats:
    """Label the x axis, and return the edges to draw with."""
    if len(grid.axes) > 1:
        return _label_slices(grid, upper, lower)
    axis = grid.axes[0]
    if not grid.has_edges:
        lower.set_xlabel("Bin")
        lower.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
        lower.set_xticks([], minor=True)
        return np.arange(grid.size + 1) - 0.5
    lower.set_xlabel(style.axis_title(axis.label or axis.name))
    if axis.categories is not None:
        _label_categories(grid, lower)
    else:
        edges: Floats = grid.edges()[0] if grid.flow == "keep" else axis.edges
        if _is_even(edges):
            return edges
        if edges[0] > 0 and edges[-1] < math.inf and _is_even(np.log(edges)):
            lower.set_xscale("log")
            return edges
        # One very wide bin would squeeze the others, so draw them all equally wide.
        shown = np.arange(0, len(edges), math.ceil(len(edges) / _TICKS))
        labels = [f"{edge:.4g}".replace("inf", "∞") for edge in edges[shown]]
        lower.set_xticks(shown, labels)
    lower.set_xticks([], minor=True)
    return np.arange(grid.size + 1.0)


def _is_even(edges: Floats) -> bool:
    widths = np.diff(edges)
    return bool(widths.max() < _MOST_WIDTH_RATIO * widths.min())


def _label_categories(grid: Any, ax: Any) -> None:
    names = list(grid.axes[0].categories)
    if grid.leading[0]:
        names.insert(0, "other")
    if len(names) < grid.size:
        names.append("other")
    look = {}
    if sum(map(len, names)) > _MOST_LEVEL_CHARACTERS:
        upright = len(names) >= _LEAST_UPRIGHT_NAMES
        look = {
            "rotation": 90 if upright else 45,
            "ha": "right",
            "va": "center" if upright else "top",
            "rotation_mode": "anchor",
        }
    ax.set_xticks(np.arange(grid.size) + 0.5, list(map(style.literal, names)), **look)


def _slice_title(grid: Any, index: tuple[int, ...]) -> str:
    """Return a line for each axis but the last, with the slice's bin on that axis."""
    lines = []
    for axis, i, leading in zip(grid.axes, index, grid.leading, strict=False):
        where = axis.describe(i - leading) if grid.has_edges else i
        lines.append(f"{axis.name or axis.label} {where}".strip())
    return "\n".join(lines)


def _slice_ticks(grid: Any, slices: int) -> dict[float, str]:
    """Return the labels of one slice's ticks, by their position within the slice."""
    axis = grid.axes[-1]
    all_bins = axis.size * slices
    ticks = {}
    for i in range(0, axis.size, math.ceil(all_bins / _SLICED_TICKS)):
        at = grid.leading[-1] + i
        if axis.categories:
            ticks[at + 0.5] = style.literal(axis.categories[i])
        elif not grid.has_edges:
            ticks[at + 0.5] = str(i)
        elif axis.size - i > _TICK_CLEARANCE * all_bins:
            ticks[at] = f"{axis.edges[i]:.3g}"
    return ticks


def _label_slices(grid: Any, upper: Any, lower: Any) -> Floats:
    """Label slices along the last axis that stand side by side, and return their edges."""
    inner = grid.axes[-1]
    width = grid.shape[-1]
    slices = list(np.ndindex(grid.shape[:-1]))
    own_ticks = _slice_ticks(grid, len(slices))
    ticks: dict[float, str] = {}
    for number, index in enumerate(slices):
        start = number * width
        upper.annotate(
            style.literal(_slice_title(grid, index)),
            (start + width / 2, 1),
            (0, 2),
            xycoords=("data", "axes fraction"),
            textcoords="offset points",
            ha="center",
            va="bottom",
            fontsize="small" if len(slices) < 5 else "xx-small",
        )
        if number:
            for ax in (upper, lower):
                ax.axvline(start, color="0.4", linewidth=0.8, linestyle=":")
        ticks |= {start + at: label for at, label in own_ticks.items()}
    lower.set_xticks(list(ticks), list(ticks.values()))
    lower.set_xticks([], minor=True)
    title = style.axis_title(inner.label or inner.name)
    lower.set_xlabel(title or "Bin along the last axis")
    return np.arange(grid.size + 1.0)
