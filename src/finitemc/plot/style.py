"""Colours, axes and legends for all plots, and escaping of users' names."""

import contextlib
import math
from collections.abc import Container, Iterable, Iterator, Sequence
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

#: The handles and labels of a legend.
Entries = list[tuple[Any, str]]

#: The colours come in sets of so many, and each set is used up before the next.
_COLOURS_PER_SET = 10
#: From this confidence level on, three digits would round to 100%.
_NEARLY_CERTAIN = 0.999

#: The index in ``COLOURS`` of every sample that has been drawn.
_given: dict[str, int] = {}


def sample_colours(names: Iterable[str]) -> dict[str, str]:
    """Return a colour for each sample of one figure.

    A sample keeps its colour from earlier figures, unless another sample here has that too.
    """
    names = list(dict.fromkeys(names))
    taken: dict[int, str] = {}
    for name in names:
        if name in _given:
            taken.setdefault(_given[name], name)
    for name in names:
        if name not in taken.values():
            _given[name] = _free_colour(taken)
            taken[_given[name]] = name
    return {name: COLOURS[_given[name]] for name in names}


def _free_colour(taken: Container[int]) -> int:
    """Return a colour's index from the earliest set, the least used by other figures."""
    indices = range(len(COLOURS))
    free = [i for i in indices if i not in taken] or indices
    used = list(_given.values())
    return min(free, key=lambda i: (i // _COLOURS_PER_SET, used.count(i)))


def next_colour(ax: Any) -> str:
    """Return the first colour that no line on the axes has."""
    used = [line.get_color() for line in ax.lines if line.get_gid() != "guide"]
    return next((each for each in COLOURS if each not in map(str, used)), "k")


def axes_or_current(ax: Any) -> Any:
    """Return ``ax`` or the current axes, with inward ticks on all four sides."""
    ax = pyplot.gca() if ax is None else ax
    if not hasattr(ax, "minorticks_on"):
        raise wrong("ax", "one of matplotlib's Axes", ax)
    ax.minorticks_on()
    ax.tick_params(which="both", direction="in", top=True, right=True)
    return ax


def axes_or_new(ax: Any, size: tuple[float, float]) -> Any:
    """Return ``ax``, or the axes of a new figure of this size in inches."""
    if ax is not None:
        return axes_or_current(ax)
    _, (new,) = panels(1, size)
    return new


def panels(
    count: int, size: tuple[float, float], figure: Any = None
) -> tuple[Any, list[Any]]:
    """Return a new or cleared figure, and ``count`` axes on it of this size in inches."""
    columns = 2 if count == 4 else min(count, max(3, round(math.sqrt(count))))
    rows = math.ceil(count / columns)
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
    """A replacement for an Axes' ``set_yscale`` that also switches the vertical range.

    The linear range begins at zero, so it would be useless on a logarithmic scale.
    """

    def __init__(
        self, ax: Any, linear: tuple[float, float], log: tuple[float, float]
    ) -> None:
        self._ax = ax
        self._linear = linear
        self._log = log

    def __call__(self, value: Any, **options: Any) -> None:
        set_by_user = self._ax.get_ylim() not in (self._linear, self._log)
        type(self._ax).set_yscale(self._ax, value, **options)
        if not set_by_user:
            self.apply()

    def apply(self) -> None:
        self._ax.set_ylim(self._log if self._ax.get_yscale() == "log" else self._linear)


def set_y_range(
    ax: Any, low: float, high: float, least: float, most: float | None = None
) -> None:
    """Set the vertical range. On a logarithmic scale, now or later, it is ``least`` to ``most``."""
    ax.set_yscale = _Rescaling(ax, (low, high), (least, most or high))
    ax.set_yscale.apply()


def literal(text: str) -> str:
    """Escape a name, so that it is not read as mathtext."""
    return text.replace("$", r"\$")


def axis_title(text: str) -> str:
    """Return a histogram's label as it is if it is valid mathtext, and else escaped."""
    from matplotlib.mathtext import MathTextParser

    try:
        MathTextParser("path").parse(text)
    except ValueError:
        return literal(text)
    return text


def has_legend(ax: Any) -> bool:
    """Return true if one of finitemc's plots has already put a legend on the axes."""
    return hasattr(ax.get_legend(), "finitemc_entries")


def add_to_legend(ax: Any, entries: Sequence[tuple[Any, str]], **options: Any) -> None:
    """Add handles and labels to the legend, after those of earlier calls."""
    entries = [*getattr(ax.get_legend(), "finitemc_entries", ()), *entries]
    labels = [label for _, label in entries]
    # Matplotlib hides labels that start with an underscore, so they get a space at first.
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
    """Format a number, which may be infinite, for a legend."""
    return f"{value:.3g}".replace("inf", "∞")


def percent(cl: float) -> str:
    """Format a confidence level, as in 68.3% or 95%."""
    return f"{100 * cl:.3g}%" if cl < _NEARLY_CERTAIN else f"{100 * cl:.6g}%"
