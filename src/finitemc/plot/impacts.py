"""The ranking of nuisances."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from finitemc.plot import style


def draw_impacts(ax: Any, parameter: str, rows: Sequence[tuple[str, Any]]) -> Any:
    """Impacts as bars on the upper scale, and pulls as points on the lower one."""
    ax = style.axes_or_new(
        ax, (6.0 + 0.06 * max(len(name) for name, _ in rows), 2.0 + 0.3 * len(rows))
    )
    y = np.arange(len(rows))
    pull, width, up, down = np.array(
        [(each.pull, each.constraint, each.up, each.down) for _, each in rows]
    ).T
    bars = ax.twiny()
    handles = [
        bars.barh(y, shifts, height, color=colour)
        for shifts, height, colour in zip(
            (up, down), (0.75, 0.55), style.COLOURS, strict=False
        )
    ]
    reach = 1.1 * np.nan_to_num(np.abs([up, down])).max() or 1.0
    bars.set(xlim=(-reach, reach), xlabel=f"Impact on {style.literal(parameter)}")

    ax.set_zorder(bars.get_zorder() + 1)
    ax.patch.set_visible(False)
    handles.append(
        ax.errorbar(pull, y, xerr=width, fmt="ko", markersize=4, linewidth=1)
    )
    for x in (-1, 1):
        ax.axvline(x, color="0.4", linestyle=":", linewidth=1)
    reach = max(2.0, 1.1 * np.nan_to_num(abs(pull) + width).max())
    ax.set(xlim=(-reach, reach), ylim=(len(rows) + 0.7, -0.7), xlabel="Pull")
    ax.set_yticks(y, [style.literal(name) for name, _ in rows])
    ax.tick_params(axis="y", which="both", left=False, right=False)
    ax.tick_params(axis="x", which="both", top=False)
    style.add_to_legend(
        ax,
        list(zip(handles, ["+1σ", "−1σ", "Pull"], strict=True)),
        loc="lower center",
        ncols=3,
    )
    return ax
