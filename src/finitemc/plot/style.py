"""Colours, axes, legends, and text that stays text."""

import contextlib
import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from finitemc._arguments import wrong
from finitemc._messages import require

if TYPE_CHECKING:
    from matplotlib import pyplot
else:
    pyplot = require("matplotlib.pyplot", "plot")

__all__ = ["pyplot"]

# Petroff's ten colours for colour-blind readers, arXiv:2107.02270, and twenty that differ from them.
COLOURS = (
    "#3f90da", "#ffa90e", "#bd1f01", "#94a4a2", "#832db6",
    "#a96b59", "#e76300", "#b9ac70", "#717581", "#92dadd",
    "#2e8b57", "#f4a6c6", "#1b3a73", "#f5e663", "#a6d96a",
    "#c9b3ea", "#d6338a", "#00726f", "#5b3415", "#fdd0a2",
    "#6b7f00", "#00c2a8", "#5a5fe0", "#ff7f7f", "#d9d9d9",
    "#4d004b", "#c7e9c0", "#c49a00", "#003c1f", "#bcd4f6",
)  # fmt: skip
DELTA = r"$-2\,\Delta\ln L$"

_given: dict[str, int] = {}


def sample_colours(names: Iterable[str]) -> dict[str, str]:
    """Each name keeps its colour in all figures, unless another here has the same."""
    names, taken = list(dict.fromkeys(names)), dict[int, str]()
    for name in (each for each in names if each in _given):
        taken.setdefault(_given[name], name)
    for name in (each for each in names if each not in taken.values()):
        free = [i for i in range(len(COLOURS)) if i not in taken] or range(len(COLOURS))
        # Among the first ten, prefer one that no other figure's sample has.
        _given[name] = min(
            free, key=lambda i: (i // 10, list(_given.values()).count(i))
        )
        taken[_given[name]] = name
    return {name: COLOURS[_given[name]] for name in names}


def next_colour(ax: Any) -> str:
    """The first colour that no line on the axes has."""
    used = [line.get_color() for line in ax.lines if line.get_gid() != "guide"]
    return next((each for each in COLOURS if each not in map(str, used)), "k")


def axes_or_current(ax: Any) -> Any:
    """The axes to draw on, with ticks as particle physicists like them."""
    ax = pyplot.gca() if ax is None else ax
    if not hasattr(ax, "minorticks_on"):
        raise wrong("ax", "one of matplotlib's Axes", ax)
    ax.minorticks_on()
    ax.tick_params(which="both", direction="in", top=True, right=True)
    return ax


def axes_or_new(ax: Any, size: tuple[float, float]) -> Any:
    """The same, or those of a new figure."""
    return panels(1, size)[1][0] if ax is None else axes_or_current(ax)


def panels(
    count: int, size: tuple[float, float], figure: Any = None
) -> tuple[Any, list[Any]]:
    """A figure, new or cleared, with so many axes of this size in inches."""
    columns = 2 if count == 4 else min(count, max(3, round(math.sqrt(count))))
    rows = -(-count // columns)
    figure = pyplot.figure() if figure is None else figure
    figure.clear()
    figure.set_size_inches(size[0] * columns, size[1] * rows)
    figure.set_layout_engine("constrained")
    cells = figure.add_gridspec(rows, columns)
    return figure, [axes_or_current(figure.add_subplot(cells[i])) for i in range(count)]


@contextlib.contextmanager
def saving(figure: Any, path: Path) -> Iterator[None]:
    """Write the figure once it is drawn, and close it in any case."""
    try:
        yield
        figure.savefig(path, format=path.suffix[1:] or "png")
    finally:
        pyplot.close(figure)


class _Rescaling:
    """Stands in for ``set_yscale``. A range that begins at zero has no logarithm."""

    def __init__(
        self, ax: Any, linear: tuple[float, float], log: tuple[float, float]
    ) -> None:
        self._ax, self._linear, self._log = ax, linear, log

    def __call__(self, value: Any, **options: Any) -> None:
        own = self._ax.get_ylim() in (self._linear, self._log)
        type(self._ax).set_yscale(self._ax, value, **options)
        if own:
            self.apply()

    def apply(self) -> None:
        self._ax.set_ylim(self._log if self._ax.get_yscale() == "log" else self._linear)


def limits(
    ax: Any, low: float, high: float, least: float, most: float | None = None
) -> None:
    """Set the vertical range. On a logarithmic scale, now or later, it is ``least`` to ``most``."""
    ax.set_yscale = _Rescaling(ax, (low, high), (least, most or high))
    ax.set_yscale.apply()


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


def add_to_legend(ax: Any, entries: Sequence[tuple[Any, str]], **options: Any) -> None:
    """Extend the legend of earlier calls. It also shows labels that start with an underscore."""
    entries = [*getattr(ax.get_legend(), "finitemc_entries", ()), *entries]
    labels = [label for _, label in entries]
    made = ax.legend(
        [each for each, _ in entries],
        [f" {x}" for x in labels],
        frameon=False,
        **options,
    )
    made.finitemc_entries = entries
    for text, label in zip(made.get_texts(), labels, strict=True):
        text.set_text(label)


def number(value: float) -> str:
    """A limit or a bound, for a legend."""
    return f"{value:.3g}".replace("inf", "∞")


def percent(cl: float) -> str:
    """A confidence level, as in 68.3% or 95%."""
    return f"{100 * cl:.3g}%" if cl < 0.999 else f"{100 * cl:.6g}%"
