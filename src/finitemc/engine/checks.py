"""The rules for awkward bins, and their messages."""

from collections.abc import Sequence

import numpy as np

from finitemc._messages import listing, warn
from finitemc._typing import Bools, Floats
from finitemc.binning.grid import Grid
from finitemc.likelihoods.blocks import FLOOR
from finitemc.model.component import Source
from finitemc.model.model import Model
from finitemc.model.pseudo_events import PseudoEvents

#: In χ²: what a bin must be spared to count as escaped.
LEAST_EXCUSE = 6.0
_EMPTY_REMEDY = (
    "Merge bins (fm.merge_bins), simulate more events, or choose empty='skip' or "
    "empty='pseudo_event'."
)


def apply_empty_rule(rule: str, model: Model, counts: Floats, grid: Grid) -> Model:
    """The model to fit."""
    if (
        rule in ("warn", "skip")
        or not (without_mc := ~model.occupied & (counts > 0)).any()
    ):
        return model
    if rule == "raise":
        raise ValueError(refusal_of(grid, counts, without_mc))
    if (donor := donor_of(model)) is None:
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
    """Why bins with data and no MC cannot be fitted."""
    bins = grid.list_bins(without_mc, counts)
    return f"There are data but no sample has MC in {bins}. {_EMPTY_REMEDY}"


def notice_of(grid: Grid, counts: Floats, without_mc: Bools) -> str:
    """That such bins are left out."""
    return (
        f"No sample has MC in {grid.list_bins(without_mc, counts, ' events')}. The fit "
        f"leaves out these {counts[without_mc].sum():.8g} events. {_EMPTY_REMEDY}"
    )


def warn_left_out(grid: Grid, counts: Floats, active: Bools) -> None:
    """Tell of data that the fit does not see."""
    without_mc = ~active & (counts > 0)
    if without_mc.any():
        warn(notice_of(grid, counts, without_mc))


def warn_inert(names: Sequence[str]) -> None:
    """Tell of parameters that nothing can determine."""
    if names:
        warn(
            f"Parameter {listing(map(repr, names))} has no effect on this cost, because "
            "its sample is empty in all fitted bins. Fix it, or leave the sample out."
        )


def not_positive(counts: Floats, sumw: Floats, sumw2: Floats) -> Bools:
    """The bins without a likelihood. Predicting and seeing nothing is not among them."""
    return (sumw < 0) | ((sumw < FLOOR) & ((counts > 0) | (sumw2 > FLOOR)))


def warn_of_escape(
    grid: Grid, counts: Floats, start: Floats, now: Floats, active: Bools, where: str
) -> None:
    """Tell of bins that a fit has silenced with their MC variance. Both moments are scaled as the counts."""
    (before, known), (sumw, sumw2) = start, now
    with np.errstate(all="ignore"):
        kept, square = known * (sumw / before) ** 2, (counts - sumw) ** 2
        excused = square / (sumw + kept) - square / (sumw + sumw2) > LEAST_EXCUSE
        inflated = (
            (known > 0) & (sumw2 > 9 * np.maximum(kept, known)) & (sumw2 > 2 * sumw)
        )
    if (bad := active & excused & inflated & is_no_closer(counts, before, sumw)).any():
        warn(
            f"At {where}, the fit escapes the data of {grid.list_bins(bad, sumw2 / np.where(bad, known, 1), '×')} "
            "by inflating the MC's variance, so the result ignores them. Compare with "
            'mc_variance="relative" or "frozen", and for a workspace or card with cost="native".'
        )


def is_no_closer(counts: Floats, before: Floats, now: Floats) -> Bools:
    """Where a prediction is about as far from the data as it began, or further."""
    return np.abs(counts - now) > 0.8 * np.abs(counts - before)


def warn_not_positive(
    grid: Grid, counts: Floats, sumw: Floats, sumw2: Floats, active: Bools, where: str
) -> None:
    """Tell of bins where a wall stands in for the likelihood."""
    bad = active & not_positive(counts, sumw, sumw2)
    if bad.any():
        warn(
            f"At {where}, the total prediction is not positive in "
            f"{grid.list_bins(bad, sumw)}. Below {FLOOR:g}, the cost is a wall that turns the fit "
            "back, not a likelihood. Merge or mask these bins, or limit the parameters; "
            "cost.diagnose(args) names the samples."
        )
