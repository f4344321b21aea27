"""Figures that summarise a fit: each channel's spectrum, with pulls or scans."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from finitemc.plot import style
from finitemc.plot.parameters import draw_pulls
from finitemc.plot.spectrum import draw_spectra

_MOST_PANELS = 24
_MOST_PULLS = 18


def draw_fit(
    spectra: Sequence[Any],
    priors: Mapping[str, tuple[float, float]],
    values: Mapping[str, float],
    others: int = 0,
) -> list[Any]:
    """Fill the current figure with the spectra and pulls, and return ``others`` empty axes.

    ``priors`` has each constraint's centre and width. The pulls are drawn without errors.
    """
    pulls = {
        name: ((values[name] - centre) / width, math.nan)
        for name, (centre, width) in priors.items()
    }
    spare = others + 1 if pulls else others
    axes = draw_spectra(
        spectra, None, log=False, figure=style.pyplot.gcf(), spare=spare
    )
    if pulls:
        draw_pulls(axes.pop(), pulls, _MOST_PULLS, label=None, color=None)
    return axes[len(axes) - others :]


def save_summary(
    path: Path, spectra: Sequence[Any], scans: Sequence[Any], title: str
) -> None:
    """Write the spectra and scans as one figure. Scans beyond two dozen panels are left out."""
    scans = scans[: max(_MOST_PANELS - len(spectra), 1)]
    figure = style.pyplot.figure()
    with style.saving(figure, path):
        for ax, scan in zip(draw_fit(spectra, {}, {}, len(scans)), scans, strict=True):
            scan.plot(ax=ax)
        figure.suptitle(title, fontsize="medium")
