"""Pulls and correlations of a fit's parameters."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from finitemc._typing import Floats
from finitemc.plot import style

# Fits that share the axes are offset vertically by these fractions of a row, in turn.
_OFFSETS = 0, 0.22, -0.22, 0.4, -0.4
# A share of noise is written from this size on, and the axis is then wider by this factor.
_LEAST_NOISE = 0.1
_ROOM_FOR_NOISE = 1.35
# A matrix shows its numbers for up to so many parameters, and from this size of correlation.
_MOST_NUMBERED = 25
_LEAST_NUMBERED = 0.05
# Beyond this size of correlation, a cell is so dark that its number is white.
_DARK = 0.6


def draw_pulls(
    ax: Any,
    pulls: Mapping[str, tuple[float, float]],
    most: int | None,
    label: str | None,
    color: Any,
    noise: Mapping[str, float] | None = None,
) -> Any:
    """Draw each pull with its error, which may be NaN, and any share of it that is ``noise``.

    On axes that already show pulls, the new ones join those rows.
    """
    earlier = getattr(ax, "finitemc_pulls", None)
    names, layer = earlier or (_most_telling(pulls, most), 0)
    ax = style.axes_or_new(ax, (6.4, 1.2 + 0.22 * len(names)))
    ax.finitemc_pulls = names, layer + 1
    rows = [pulls.get(name, (math.nan, math.nan)) for name in names]
    pull, width = np.reshape(rows, (-1, 2)).T
    width = np.nan_to_num(width, posinf=0.0)
    if not color:
        color = "k" if label is None and not layer else style.next_colour(ax)
    y = np.arange(len(names)) + _OFFSETS[layer % len(_OFFSETS)]
    drawn = ax.errorbar(
        pull, y, xerr=width, fmt="o", color=color, markersize=3.5, linewidth=1
    )
    reach = max(2.5, 1.1 * np.nan_to_num(abs(pull) + width).max())
    if noise and _write_noise(ax, names, noise, color):
        reach *= _ROOM_FOR_NOISE
    if layer:
        reach = max(reach, ax.get_xlim()[1])
    else:
        _draw_rows(ax, names, len(pulls))
    ax.set(
        xlim=(-reach, reach),
        ylim=(len(names) - 0.4, -0.6),
        xlabel="(value − centre) / width",
    )
    if label is not None:
        style.add_to_legend(
            ax, [(drawn, style.literal(label))], loc="upper left", bbox_to_anchor=(1, 1)
        )
    return ax


def _write_noise(
    ax: Any, names: Sequence[str], noise: Mapping[str, float], color: Any
) -> bool:
    """Write the notable shares at the right end of their rows, and return whether there are any."""
    notable = [
        (row, noise[name])
        for row, name in enumerate(names)
        if noise.get(name, 0) >= _LEAST_NOISE
    ]
    look = {"ha": "right", "va": "center", "fontsize": "small", "color": color}
    for row, share in notable:
        ax.text(
            0.975, row, f"{share:.0%} noise", transform=ax.get_yaxis_transform(), **look
        )
    return bool(notable)


def _draw_rows(ax: Any, names: Sequence[str], total: int) -> None:
    """Draw the bands at 1σ and 2σ, and name the rows, which may be fewer than ``total``."""
    ax.axvspan(-2, 2, color="0.94", linewidth=0, zorder=0)
    ax.axvspan(-1, 1, color="0.85", linewidth=0, zorder=0)
    ax.axvline(0, color="0.4", linestyle=":", linewidth=1, gid="guide")
    labels = list(map(style.literal, names))
    ax.set_yticks(np.arange(len(names)), labels, fontsize="small")
    ax.tick_params(axis="y", which="both", left=False, right=False)
    if len(names) < total:
        title = f"The {len(names)} largest of {total} pulls"
        ax.set_title(title, fontsize="medium", loc="left")


def _most_telling(
    pulls: Mapping[str, tuple[float, float]], most: int | None
) -> list[str]:
    """Return the names of the parameters that the fit has moved or narrowed most."""
    if most is None or len(pulls) <= most:
        return list(pulls)
    sizes = {
        name: abs(pull) + np.nan_to_num(abs(1 - width))
        for name, (pull, width) in pulls.items()
    }
    return sorted(sizes, key=lambda name: -sizes[name])[:most]


def draw_correlations(ax: Any, names: Sequence[str], matrix: Floats) -> Any:
    """Draw a correlation matrix, with its numbers if they fit."""
    side = (
        3.2
        + 0.3 * min(len(names), _MOST_NUMBERED)
        + 0.13 * max(len(names) - _MOST_NUMBERED, 0)
        + 0.05 * max(map(len, names))
    )
    ax = style.axes_or_new(ax, (side + 1, side))
    image = ax.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1)
    ax.figure.colorbar(image, ax=ax, label="Correlation", shrink=0.8)
    labels = list(map(style.literal, names))
    ticks = range(len(names))
    ax.set_xticks(
        ticks, labels, rotation=45, ha="right", rotation_mode="anchor", fontsize="small"
    )
    ax.set_yticks(ticks, labels, fontsize="small")
    ax.tick_params(which="both", length=0)
    if len(names) <= _MOST_NUMBERED:
        _write_numbers(ax, matrix)
    return ax


def _write_numbers(ax: Any, matrix: Floats) -> None:
    look = {"ha": "center", "va": "center", "fontsize": "x-small"}
    for (row, column), value in np.ndenumerate(matrix):
        if abs(value) >= _LEAST_NUMBERED:
            text = f"{value:.2f}".replace("0.", ".").replace("1.00", "1")
            colour = "w" if abs(value) > _DARK else "k"
            ax.text(column, row, text.replace("-", "−"), color=colour, **look)
