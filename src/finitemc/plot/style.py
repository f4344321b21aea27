"""Colours, and text that stays text."""

import itertools
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from finitemc._arguments import wrong
from finitemc._messages import require

if TYPE_CHECKING:
    from matplotlib import pyplot
else:
    pyplot = require("matplotlib.pyplot", "plot")

__all__ = ["pyplot"]

# Petroff's ten colours for colour-blind readers, arXiv:2107.02270.
COLOURS = (
    "#3f90da", "#ffa90e", "#bd1f01", "#94a4a2", "#832db6",
    "#a96b59", "#e76300", "#b9ac70", "#717581", "#92dadd",
)  # fmt: skip
DELTA = r"$-2\,\Delta\ln L$"


def colours() -> Iterator[str]:
    """As many colours as are needed."""
    return itertools.cycle(COLOURS)


def axes_or_current(ax: Any) -> Any:
    """The axes to draw on, with ticks as particle physicists like them."""
    ax = pyplot.gca() if ax is None else ax
    if not hasattr(ax, "minorticks_on"):
        raise wrong("ax", "one of matplotlib's Axes", ax)
    ax.minorticks_on()
    ax.tick_params(which="both", direction="in", top=True, right=True)
    return ax


def panels(count: int, size: tuple[float, float]) -> tuple[Any, list[Any]]:
    """A new figure with so many axes of this size in inches, at most three in a row."""
    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    figure = pyplot.figure(
        figsize=(size[0] * columns, size[1] * rows), layout="constrained"
    )
    places = range(1, count + 1)
    return figure, [
        axes_or_current(figure.add_subplot(rows, columns, i)) for i in places
    ]


def literal(text: str) -> str:
    """A name, kept from being read as mathtext."""
    return text.replace("$", r"\$")


def axis_title(text: str) -> str:
    """A histogram's label, which may be mathtext if it parses."""
    from matplotlib.mathtext import MathTextParser

    try:
        MathTextParser("path").parse(text)
    except ValueError:
        return literal(text)
    return text


def legend(
    ax: Any, handles: Sequence[Any], labels: Sequence[str], **options: Any
) -> None:
    """A legend that also shows labels which start with an underscore."""
    made = ax.legend(
        handles, [f" {label}" for label in labels], frameon=False, **options
    )
    for text, label in zip(made.get_texts(), labels, strict=True):
        text.set_text(label)


def percent(cl: float) -> str:
    """A confidence level, as in 68.3% or 95%."""
    return f"{100 * cl:.3g}%" if cl < 0.999 else f"{100 * cl:.6g}%"
