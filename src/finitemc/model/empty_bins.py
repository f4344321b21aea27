"""The rules for bins that have data and no MC, and their messages."""

import numpy as np

from finitemc._messages import warn
from finitemc._typing import Bools, Floats
from finitemc.binning.grid import Grid
from finitemc.model.model import Model
from finitemc.model.pseudo_events import PseudoEvents
from finitemc.model.source import Source

_EMPTY_REMEDY = (
    "Merge bins (fm.merge_bins), simulate more events, or choose empty='skip' or "
    "empty='pseudo_event'."
)


def apply_empty_rule(rule: str, model: Model, counts: Floats, grid: Grid) -> Model:
    """The model to fit under the argument ``empty``, with any pseudo-events."""
    if rule in ("warn", "skip"):
        return model
    without_mc = ~model.occupied & (counts > 0)
    if not without_mc.any():
        return model
    if rule == "raise":
        raise ValueError(refusal_of(grid, counts, without_mc))
    donor = donor_of(model)
    if donor is None:
        raise ValueError(
            "empty='pseudo_event' needs a sample with MC variance and a positive total at "
            "the start values, and there is none. Choose empty='skip', or merge bins."
        )
    return Model([*model.sources, PseudoEvents(donor, without_mc)])


def donor_of(model: Model) -> Source | None:
    """The largest simulated sample, whose mean weight pseudo-events take."""
    totals = np.array([moments[0].sum(axis=1) for moments in model.each(model.start)])
    yields = np.where(totals[:, 1] > 0, totals[:, 0], 0.0)
    return model.sources[yields.argmax()] if yields.max() > 0 else None


def refusal_of(grid: Grid, counts: Floats, without_mc: Bools) -> str:
    """The error for bins with data and no MC."""
    bins = grid.list_bins(without_mc, counts)
    return f"There are data but no sample has MC in {bins}. {_EMPTY_REMEDY}"


def notice_of(grid: Grid, counts: Floats, without_mc: Bools) -> str:
    """The warning that such bins are left out."""
    return (
        f"No sample has MC in {grid.list_bins(without_mc, counts, ' events')}. The fit "
        f"leaves out these {counts[without_mc].sum():.8g} events. {_EMPTY_REMEDY}"
    )


def warn_left_out(grid: Grid, counts: Floats, active: Bools) -> None:
    """Tell of data that the fit does not see."""
    without_mc = ~active & (counts > 0)
    if without_mc.any():
        warn(notice_of(grid, counts, without_mc))
