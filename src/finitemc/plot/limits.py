"""CLs against the signal's strength."""

from typing import Any

import numpy as np

from finitemc._typing import Floats
from finitemc.plot import style

# The customary green and yellow, in Petroff's and CMS's shades for colour-blind readers.
_BANDS = "#607641", "#f5bb54"


def draw_cls(ax: Any, limit: Any, label: str | None, color: Any) -> Any:
    """Draw the observed and the expected CLs.

    The bands are left out if a label or a colour is given, so that several limits can share
    the axes.
    """
    ax = style.axes_or_current(ax)
    x, observed, expected = limit.curve
    alone = label is None and color is None
    color = "k" if alone else color or style.next_colour(ax)
    name = "" if label is None else f"{style.literal(label)}, "
    entries = []
    if not np.isnan(observed).all():
        (line,) = ax.plot(x, observed, color=color, zorder=4)
        entries.append((line, f"{name}observed: {style.number(limit.observed)}"))
    (line,) = ax.plot(x, expected[2], "--", color=color, zorder=3)
    entries.append((line, f"{name}expected: {style.number(limit.expected[2])}"))
    if alone:
        entries += _draw_bands(ax, x, expected)
    ax.axhline(1 - limit.cl, color=style.COLOURS[2], linewidth=1, zorder=3, gid="guide")
    ax.margins(x=0)
    ax.set(xlabel=style.literal(limit.parameter), ylabel=r"$\mathrm{CL}_s$")
    style.set_y_range(ax, 0, 1.02, least=(1 - limit.cl) / 50)
    style.add_to_legend(
        ax, entries, loc="upper right", title=f"{style.percent(limit.cl)} upper limits"
    )
    return ax


def _draw_bands(ax: Any, x: Floats, expected: Floats) -> style.Entries:
    """Shade ±1σ and ±2σ. The rows of ``expected`` run from −2σ to +2σ."""
    entries = []
    for sigmas, shade in enumerate(_BANDS, start=1):
        low, high = expected[2 - sigmas], expected[2 + sigmas]
        band = ax.fill_between(
            x, low, high, color=shade, linewidth=0, zorder=2 - sigmas / 4
        )
        entries.append((band, f"expected ±{sigmas}σ"))
    return entries
