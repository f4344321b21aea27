"""Pulls and correlations of a fit's parameters."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from finitemc._typing import Floats
from finitemc.plot import style


def draw_pulls(
    ax: Any,
    pulls: Mapping[str, tuple[float, float]],
    most: int | None,
    label: str | None,
    color: Any,
) -> Any:
    """Each pull with its error, which may be NaN. On axes that have some already, it joins those."""
    earlier = getattr(ax, "finitemc_pulls", None)
    names = earlier[0] if earlier else _most_telling(pulls, most)
    ax, layer = (
        style.axes_or_new(ax, (6.4, 1.2 + 0.22 * len(names))),
        earlier[1] if earlier else 0,
    )
    ax.finitemc_pulls = names, layer + 1
    pull, width = np.reshape(
        [pulls.get(name, (math.nan,) * 2) for name in names], (-1, 2)
    ).T
    color = color or ("k" if label is None and not layer else style.next_colour(ax))
    y = np.arange(len(names)) + (0, 0.22, -0.22, 0.4, -0.4)[layer % 5]
    drawn = ax.errorbar(
        pull,
        y,
        xerr=np.nan_to_num(width),
        fmt="o",
        color=color,
        markersize=3.5,
        linewidth=1,
    )
    reach = max(
        2.5,
        1.1 * np.nan_to_num(abs(pull) + np.nan_to_num(width)).max(),
        ax.get_xlim()[1] * bool(layer),
    )
    if not layer:
        ax.axvspan(-2, 2, color="0.94", linewidth=0, zorder=0)
        ax.axvspan(-1, 1, color="0.85", linewidth=0, zorder=0)
        ax.axvline(0, color="0.4", linestyle=":", linewidth=1, gid="guide")
        ax.set_yticks(
            np.arange(len(names)), list(map(style.literal, names)), fontsize="small"
        )
        ax.tick_params(axis="y", which="both", left=False, right=False)
        if len(names) < len(pulls):
            ax.set_title(
                f"The {len(names)} largest of {len(pulls)} pulls",
                fontsize="medium",
                loc="left",
            )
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


def _most_telling(
    pulls: Mapping[str, tuple[float, float]], most: int | None
) -> list[str]:
    """Those that the fit has moved or narrowed most."""
    if most is None or len(pulls) <= most:
        return list(pulls)
    sizes = {
        name: abs(pull) + np.nan_to_num(abs(1 - width))
        for name, (pull, width) in pulls.items()
    }
    return sorted(sizes, key=lambda name: -sizes[name])[:most]


def draw_correlations(ax: Any, names: Sequence[str], matrix: Floats) -> Any:
    """A matrix, with its numbers where they fit."""
    side = (
        3.2
        + 0.3 * min(len(names), 25)
        + 0.13 * max(len(names) - 25, 0)
        + 0.05 * max(map(len, names))
    )
    ax = style.axes_or_new(ax, (side + 1, side))
    image = ax.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1)
    ax.figure.colorbar(image, ax=ax, label="Correlation", shrink=0.8)
    labels, places = list(map(style.literal, names)), range(len(names))
    ax.set_xticks(
        places,
        labels,
        rotation=45,
        ha="right",
        rotation_mode="anchor",
        fontsize="small",
    )
    ax.set_yticks(places, labels, fontsize="small")
    ax.tick_params(which="both", length=0)
    for (row, column), value in np.ndenumerate(matrix) if len(names) <= 25 else ():
        if abs(value) >= 0.05:
            text = (
                f"{value:.2f}".replace("0.", ".").replace("1.00", "1").replace("-", "−")
            )
            colour = "w" if abs(value) > 0.6 else "k"
            ax.text(
                column,
                row,
                text,
                ha="center",
                va="center",
                fontsize="x-small",
                color=colour,
            )
    return ax
