"""Coverage and pulls of toys."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from finitemc._typing import Floats
from finitemc.plot import style

_MOST_PULLS = 8
# A histogram of pulls covers this fraction of them. Outliers go into its outer bins.
_COVERED = 0.99


def draw_toys(
    axes: Any,
    title: str,
    levels: Floats,
    coverage: Sequence[Any],
    pulls: Mapping[str, Floats],
) -> Any:
    """Draw the coverage against the nominal level, and up to eight parameters' pulls."""
    shown = list(pulls.items())[:_MOST_PULLS]
    if axes is None:
        _, axes = style.panels(1 + len(shown), (4.4, 3.9))
    first, *rest = map(style.axes_or_current, np.ravel(axes))
    found = np.array(coverage)
    errors = np.array([each.error for each in coverage])
    first.plot([0, 1], [0, 1], "k--", linewidth=1)
    first.fill_between(
        levels, found - errors, found + errors, color=style.COLOURS[0], alpha=0.3, lw=0
    )
    first.plot(levels, found, color=style.COLOURS[0])
    first.set(
        xlim=(0, 1), ylim=(0, 1), xlabel="Nominal level", ylabel="Coverage", title=title
    )
    for ax, (name, values) in zip(rest, shown, strict=False):
        _draw_pulls(ax, name, values[np.isfinite(values)])
    return first.figure


def _draw_pulls(ax: Any, name: str, pulls: Floats) -> None:
    ax.set(xlabel=f"Pull of {style.literal(name)}", ylabel="Toys / bin")
    if not len(pulls):
        return
    reach = max(4.0, 1.2 * np.quantile(abs(pulls), _COVERED))
    edges = np.linspace(-reach, reach, 33)
    counts = np.histogram(pulls.clip(-reach, reach), edges)[0]
    x = np.linspace(-reach, reach, 400)
    normal = (
        len(pulls) * (edges[1] - edges[0]) * np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)
    )
    handles = [ax.stairs(counts, edges, fill=True, color=style.COLOURS[0])]
    handles += ax.plot(x, normal, "k--", linewidth=1)
    ax.set(xlim=(-reach, reach))
    top = max(counts.max(), normal.max())
    style.set_y_range(ax, 0, 1.35 * top, 0.3, 10 * top)
    labels = [f"Mean {pulls.mean():.2f}, width {pulls.std():.2f}", "Unit Gaussian"]
    style.add_to_legend(
        ax, list(zip(handles, labels, strict=True)), loc="upper right", fontsize="small"
    )
