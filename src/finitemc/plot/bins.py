"""Where a spectrum's bins stand along x, and what they are called."""

import itertools
import math
from typing import Any

import numpy as np

from finitemc._typing import Floats
from finitemc.plot import style

_MOST_SLICES, _MOST_SLICED_BINS = 8, 160


def fits_in_slices(grid: Any) -> bool:
    """Whether several axes can be drawn side by side, and still be read."""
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
        names = [*["other"] * grid.leading[0], *axis.categories, "other"][: grid.size]
        crowded = sum(map(len, names)) > 45
        look = {
            "rotation": 45 if len(names) < 20 else 90,
            "ha": "right",
            "va": "center" if len(names) >= 20 else "top",
            "rotation_mode": "anchor",
        }
        lower.set_xticks(
            np.arange(grid.size) + 0.5,
            list(map(style.literal, names)),
            **look if crowded else {},
        )
    else:
        edges: Floats = grid.edges()[0] if grid.flow == "keep" else axis.edges
        if _is_even(edges):
            return edges
        if edges[0] > 0 and edges[-1] < math.inf and _is_even(np.log(edges)):
            lower.set_xscale("log")
            return edges
        # One very wide bin would squeeze the others, so draw them all equally wide.
        shown = np.arange(0, len(edges), -(-len(edges) // 10))
        lower.set_xticks(
            shown, [f"{edge:.4g}".replace("inf", "∞") for edge in edges[shown]]
        )
    lower.set_xticks([], minor=True)
    return np.arange(grid.size + 1.0)


def _is_even(edges: Floats) -> bool:
    widths = np.diff(edges)
    return bool(widths.max() < 20 * widths.min())


def _label_slices(grid: Any, upper: Any, lower: Any) -> Floats:
    *outer, inner = grid.axes
    width, places = (
        grid.shape[-1],
        list(itertools.product(*map(range, grid.shape[:-1]))),
    )
    ticks: dict[float, str] = {}
    for number, place in enumerate(places):
        parts = (
            f"{axis.name or axis.label} {axis.describe(i - first) if grid.has_edges else i}".strip()
            for axis, i, first in zip(outer, place, grid.leading, strict=False)
        )
        upper.annotate(
            style.literal("\n".join(parts)),
            ((number + 0.5) * width, 1),
            (0, 2),
            xycoords=("data", "axes fraction"),
            textcoords="offset points",
            ha="center",
            va="bottom",
            fontsize="small" if len(places) < 5 else "xx-small",
        )
        for ax in (upper, lower) if number else ():
            ax.axvline(number * width, color="0.4", linewidth=0.8, linestyle=":")
        for i in range(0, inner.size, -(-inner.size * len(places) // 12)):
            at = number * width + grid.leading[-1] + i
            if inner.categories or not grid.has_edges:
                ticks[at + 0.5] = (
                    style.literal(inner.categories[i]) if inner.categories else str(i)
                )
            elif inner.size - i > inner.size * len(places) / 18:
                ticks[at] = f"{inner.edges[i]:.3g}"
    lower.set_xticks(list(ticks), list(ticks.values()))
    lower.set_xticks([], minor=True)
    title = style.axis_title(inner.label or inner.name)
    lower.set_xlabel(title or "Bin along the last axis")
    return np.arange(grid.size + 1.0)
