"""The command line's figure: each channel's spectrum, and each parameter's scan."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from finitemc._typing import Floats
from finitemc.plot import style

_MOST_PANELS = 24


def save_summary(
    path: Path, spectra: Sequence[tuple[Any, Floats]], scans: Sequence[Any]
) -> None:
    """Write one figure. Scans beyond two dozen panels are left out."""
    scans = scans[: max(_MOST_PANELS - len(spectra), 1)]
    figure, axes = style.panels(len(spectra) + len(scans), (6.0, 4.8))
    try:
        for ax, (channel, values) in zip(axes, spectra, strict=False):
            channel.draw(values, None, ax)
        for ax, scan in zip(axes[len(spectra) :], scans, strict=True):
            scan.plot(ax=ax)
        figure.savefig(path, format=path.suffix[1:] or "png")
    finally:
        style.pyplot.close(figure)
