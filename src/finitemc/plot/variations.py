"""What one parameter does to a prediction."""

from typing import Any

import numpy as np

from finitemc.plot import style
from finitemc.plot.bins import label_bins
from finitemc.plot.spectrum import split


def draw_variations(ax: Any, title: str, spectrum: Any, sides: dict[str, Any]) -> Any:
    """The nominal sumw with its MC error, the others beside it, and below them their ratios."""
    ax, ratio_ax = split(style.axes_or_current(ax))
    edges, (nominal, variance) = label_bins(spectrum.grid, ax, ratio_ax), spectrum.total
    error, divisor = np.sqrt(variance), np.where(nominal > 0, nominal, np.nan)
    band = {"fill": True, "color": "0.85", "linewidth": 0}
    entries = [(ax.stairs(nominal, edges, baseline=None, color="k"), "Nominal")]
    if error.any():
        shade = ax.stairs(
            nominal + error, edges, baseline=nominal - error, zorder=0, **band
        )
        entries.append((shade, "MC uncertainty"))
        share = np.nan_to_num(error / divisor)
        ratio_ax.stairs(1 + share, edges, baseline=1 - share, **band)
    ratio_ax.axhline(1, color="k", linewidth=1)
    reach = 0.01
    for (label, values), colour in zip(
        sides.items(), style.COLOURS[2::-2], strict=False
    ):
        entries.append(
            (
                ax.stairs(values, edges, baseline=None, color=colour, linewidth=1.5),
                style.literal(label),
            )
        )
        ratio_ax.stairs(
            values / divisor, edges, baseline=None, color=colour, linewidth=1.5
        )
        reach = np.nanmax([reach, *np.abs(values / divisor - 1)])
    heights = np.array([nominal + error, *sides.values()])
    top = heights.max() or 1.0
    least = 0.2 * max(nominal[nominal > 0].min(initial=top), 1e-7 * top)
    style.limits(
        ax, 1.1 * min(heights.min(), 0), 1.4 * top, least, top * (top / least) ** 0.4
    )
    ax.set(xlim=edges[[0, -1]], ylabel="Events / bin")
    ax.set_title(
        style.literal(title),
        loc="left",
        fontsize="medium",
        pad=6 + 12 * (len(spectrum.grid.axes) - 1),
    )
    ratio_ax.set(
        ylim=(1 - 1.3 * min(reach, 1), 1 + 1.3 * min(reach, 1)), ylabel="Ratio"
    )
    style.add_to_legend(ax, entries, loc="upper right", ncols=2, fontsize="small")
    return ax
