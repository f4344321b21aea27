"""The ranking of nuisances."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from finitemc.plot import style


def draw_impacts(ax: Any, parameter: str, rows: Sequence[tuple[str, Any]]) -> Any:
    """Draw impacts as bars on the upper scale, and pulls as points on the lower one."""
    longest_name = max(len(name) for name, _ in rows)
    ax = style.axes_or_new(ax, (6.0 + 0.06 * longest_name, 2.0 + 0.3 * len(rows)))
    y = np.arange(len(rows))
    pull, width, up, down = np.array(
        [(each.pull, each.constraint, each.up, each.down) for _, each in rows]
    ).T
    bars = ax.twiny()
    entries = [
        (bars.barh(y, up, 0.75, color=style.COLOURS[0]), "+1σ"),
        (bars.barh(y, down, 0.55, color=style.COLOURS[1]), "−1σ"),
    ]
    reach = 1.1 * np.nan_to_num(np.abs([up, down])).max() or 1.0
    bars.set(xlim=(-reach, reach), xlabel=f"Impact on {style.literal(parameter)}")

    ax.set_zorder(bars.get_zorder() + 1)
    ax.patch.set_visible(False)
    points = ax.errorbar(pull, y, xerr=width, fmt="ko", markersize=4, linewidth=1)
    entries.append((points, "Pull"))
    for x in (-1, 1):
        ax.axvline(x, color="0.4", linestyle=":", linewidth=1)
    reach = max(2.0, 1.1 * np.nan_to_num(abs(pull) + width).max())
    ax.set(xlim=(-reach, reach), ylim=(len(rows) + 0.7, -0.7), xlabel="Pull")
    ax.set_yticks(y, [style.literal(name) for name, _ in rows])
    ax.tick_params(axis="y", which="both", left=False, right=False)
    ax.tick_params(axis="x", which="both", top=False)
    style.add_to_legend(ax, entries, loc="lower center", ncols=3)
    return ax
