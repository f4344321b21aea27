"""CLs against the signal's strength."""

from typing import Any

import numpy as np

from finitemc.plot import style

# The customary green and yellow, in Petroff's and CMS's shades for colour-blind readers.
_BANDS = "#607641", "#f5bb54"


def draw_cls(ax: Any, limit: Any, label: str | None, color: Any) -> Any:
    """Alone, with the bands. With a label or a colour, as two lines that others can join."""
    ax, (x, observed, expected) = style.axes_or_current(ax), limit.curve
    alone = label is None and color is None
    color = "k" if alone else color or style.next_colour(ax)
    name = "" if label is None else f"{style.literal(label)}, "
    entries = []
    if not np.isnan(observed).all():
        (line,) = ax.plot(x, observed, color=color, zorder=4)
        entries.append((line, f"{name}observed: {style.number(limit.observed)}"))
    (line,) = ax.plot(x, expected[2], "--", color=color, zorder=3)
    entries.append((line, f"{name}expected: {style.number(limit.expected[2])}"))
    for sigmas, shade in zip((1, 2), _BANDS, strict=True) if alone else ():
        band = ax.fill_between(
            x,
            expected[2 - sigmas],
            expected[2 + sigmas],
            color=shade,
            linewidth=0,
            zorder=2 - sigmas / 4,
        )
        entries.append((band, f"expected ±{sigmas}σ"))
    ax.axhline(1 - limit.cl, color=style.COLOURS[2], linewidth=1, zorder=3, gid="guide")
    ax.margins(x=0)
    ax.set(xlabel=style.literal(limit.parameter), ylabel=r"$\mathrm{CL}_s$")
    style.limits(ax, 0, 1.02, least=(1 - limit.cl) / 50)
    style.add_to_legend(
        ax, entries, loc="upper right", title=f"{style.percent(limit.cl)} upper limits"
    )
    return ax
