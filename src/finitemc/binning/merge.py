"""Wider bins where MC is scarce."""

from typing import Any

import numpy as np

from finitemc._arguments import real
from finitemc._typing import Floats
from finitemc.binning.contents import by_name, read
from finitemc.binning.layout import grid_for
from finitemc.binning.moments import effective_counts, simulated

#: A bin may fall short of ``min_events`` by this fraction, since sumw²/sumw2 is rounded.
_ROUNDING = 1e-12


def merge_bins(mc: Any, min_events: float = 10.0, *, axis: int | str = 0) -> Floats:
    """Edges that leave every bin with at least ``min_events`` effective MC events.

    Bins are joined from the left, and what remains joins the last one. The data play no
    part, so the choice does not bias a fit.

    Parameters
    ----------
    mc
        A histogram, or a mapping or ``hist.Stack`` of them, which are added up.
        ``cost.components(args)`` gives that for any model.
    min_events
        The least sumw²/sumw2 of a bin.
    axis
        The axis to merge along, by position or name. The others stay as they are.

    Returns
    -------
    A subset of the axis' edges, for ``h[hist.rebin(edges=...)]``.

    Examples
    --------
    >>> merge_bins(([20, 3, 4, 5, 1], [0, 1, 2, 3, 4, 5]), 10)
    array([0., 1., 5.])
    """
    if not real("min_events", min_events) > 0:
        raise ValueError(f"min_events must be positive, not {min_events}.")
    samples = {
        f"sample {name!r}": read(sample, f"sample {name!r}")
        for name, sample in by_name(mc).items()
    }
    grid = grid_for(next(iter(samples.values())), list(samples.values()), "drop")
    position = grid.position(axis)
    if grid.axes[position].categories is not None:
        raise ValueError(f"Axis {axis!r} holds categories. Merge along one with edges.")
    total = np.sum(
        [simulated(each, grid, name) for name, each in samples.items()], axis=0
    )
    slices = np.moveaxis(total.reshape(2, *grid.shape), position + 1, 0)

    def enough(moments: Floats) -> bool:
        return bool(np.all(effective_counts(*moments) >= min_events * (1 - _ROUNDING)))

    cuts = [0]
    pending = np.zeros_like(slices[0])
    for index, moments in enumerate(slices, start=1):
        pending += moments
        if enough(pending):
            cuts.append(index)
            pending[...] = 0
    # Join the remainder to the last bin. With negative weights, that may need further bins.
    while cuts and not enough(slices[cuts[-1] :].sum(axis=0)):
        cuts.pop()
    if not cuts:
        least = effective_counts(*slices.sum(axis=0)).min()
        raise ValueError(
            f"Even a single bin along axis {axis!r} has only {least:.3g} effective MC "
            f"events. Ask for fewer than {min_events}, or simulate more."
        )
    return grid.axes[position].edges[[*cuts, len(slices)]]
