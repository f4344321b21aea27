"""What one parameter does to a prediction."""

from typing import Any

import numpy as np

from finitemc.plot import style
from finitemc.plot.bins import label_bins
from finitemc.plot.spectrum import split

# The ratio panel shows at least this much on each side of 1.
_LEAST_REACH = 0.01
# A logarithmic axis shows no more than this range below the highest bin.
_LOG_RANGE = 1e-7
# In bin widths from the left edge: where the error bars of the two sides stand.
_BAR_POSITIONS = 0.4, 0.6


def draw_variations(ax: Any, title: str, spectrum: Any, sides: dict[str, Any]) -> Any:
    """Draw the nominal yields with their MC error, the variations, and below them their ratios.

    By its label, each side has its yields, and their errors or ``None``.
    """
    ax, ratio_ax = split(style.axes_or_current(ax))
    edges = label_bins(spectrum.grid, ax, ratio_ax)
    nominal, variance = spectrum.total
    error = np.sqrt(variance)
    divisor = np.where(nominal > 0, nominal, np.nan)
    entries = [(ax.stairs(nominal, edges, baseline=None, color="k"), "Nominal")]
    if error.any():
        band = {"fill": True, "color": "0.85", "linewidth": 0}
        shade = ax.stairs(
            nominal + error, edges, baseline=nominal - error, zorder=0, **band
        )
        entries.append((shade, "MC uncertainty"))
        share = np.nan_to_num(error / divisor)
        ratio_ax.stairs(1 + share, edges, baseline=1 - share, **band)
    ratio_ax.axhline(1, color="k", linewidth=1)

    reach = _LEAST_REACH
    heights = [nominal + error]
    looks = zip(style.COLOURS[2::-2], _BAR_POSITIONS, strict=True)
    for (label, (values, errors)), (colour, position) in zip(
        sides.items(), looks, strict=True
    ):
        line = {"baseline": None, "color": colour, "linewidth": 1.5}
        entries.append((ax.stairs(values, edges, **line), style.literal(label)))
        ratio_ax.stairs(values / divisor, edges, **line)
        if errors is not None:
            x = edges[:-1] + position * np.diff(edges)
            bars = {"fmt": "none", "color": colour, "linewidth": 1}
            ax.errorbar(x, values, errors, **bars)
            ratio_ax.errorbar(x, values / divisor, errors / divisor, **bars)
        reach = np.nanmax([reach, *np.abs(values / divisor - 1)])
        heights.append(values)

    _set_range(ax, nominal, np.array(heights))
    ax.set(xlim=edges[[0, -1]], ylabel="Events / bin")
    pad = 6 + 12 * (len(spectrum.grid.axes) - 1)
    ax.set_title(style.literal(title), loc="left", fontsize="medium", pad=pad)
    margin = 1.3 * min(reach, 1)
    ratio_ax.set(ylim=(1 - margin, 1 + margin), ylabel="Ratio")
    style.add_to_legend(ax, entries, loc="upper right", ncols=2, fontsize="small")
    return ax


def _set_range(ax: Any, nominal: Any, heights: Any) -> None:
    """Leave space for the legend, on a linear and on a logarithmic scale."""
    top = heights.max() or 1.0
    lowest = nominal[nominal > 0].min(initial=top)
    log_bottom = 0.2 * max(lowest, _LOG_RANGE * top)
    log_top = top * (top / log_bottom) ** 0.4
    style.set_y_range(ax, 1.1 * min(heights.min(), 0), 1.4 * top, log_bottom, log_top)
