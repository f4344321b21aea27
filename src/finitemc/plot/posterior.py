"""The corner plot of a chain."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from finitemc._messages import nearest, require
from finitemc._typing import Floats
from finitemc.plot import style


def draw_corner(samples: Mapping[str, Floats], truth: Mapping[str, float]) -> Any:
    """Return a new corner plot, with contours at 68.3% and 95%."""
    for name in truth:
        if name not in samples:
            raise ValueError(
                f"No free parameter is named {name!r}. {nearest(name, samples)}"
            )
    return require("corner", "mcmc").corner(
        np.column_stack(list(samples.values())),
        labels=[style.literal(name) for name in samples],
        truths=[truth.get(name) for name in samples] if truth else None,
        truth_color=style.COLOURS[2],
        color=style.COLOURS[0],
        bins=30,
        smooth=1.0,
        levels=(0.683, 0.95),
        plot_datapoints=False,
        plot_density=False,
        fill_contours=True,
        quiet=True,
    )
