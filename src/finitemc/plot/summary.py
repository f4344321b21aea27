"""The command line's figure: each channel's spectrum, and each parameter's scan."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from finitemc._typing import Floats
from finitemc.plot import style

_COLUMNS = 3
_MOST_PANELS = 24


def save_summary(
    path: Path, spectra: Sequence[tuple[Any, Floats]], scans: Sequence[Any]
) -> None:
    """Write one figure. Scans beyond two dozen panels are left out."""
    scans = scans[: max(_MOST_PANELS - len(spectra), 1)]
    panels = len(spectra) + len(scans)
    columns = 2 if panels == 4 else min(panels, _COLUMNS)
    rows = -(-panels // columns)
    figure = style.pyplot.figure(
        figsize=(6 * columns, 4.8 * rows), layout="constrained"
    )
    try:
        for place, (cost, values) in enumerate(spectra, start=1):
            figure.add_subplot(rows, columns, place)
            cost.visualize(values)
        for place, scan in enumerate(scans, start=len(spectra) + 1):
            scan.plot(ax=figure.add_subplot(rows, columns, place))
        figure.savefig(path, format=path.suffix[1:] or "png")
    finally:
        style.pyplot.close(figure)
