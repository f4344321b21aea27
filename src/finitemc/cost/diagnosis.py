"""A table that shows whether each bin has enough MC, with advice."""

import numpy as np

from finitemc._messages import listing
from finitemc._reports import Report, Table, paragraphs
from finitemc._typing import Bools, Floats
from finitemc.binning.moments import effective_counts
from finitemc.engine.channel import Channel
from finitemc.engine.checks import not_positive

# In effective MC events. A bin with fewer gets a note, though no number makes intervals safe.
_SCARCE = 10.0
# Of a bin's variance. A smaller share of the MC widens an error by less than 3%.
_NOTICEABLE_SHARE = 0.05
# A longer table would not fit on a screen.
_MOST_ROWS = 40


class Diagnosis(Report):
    """The MC's quality in each bin. Arrays have the data's shape.

    Attributes
    ----------
    data, sumw, sumw2
        The observed counts, which are NaN where blind, and the total prediction.
    effective_events
        sumw²/sumw2, the number of unweighted events with the same relative error.
    mc_share
        sumw2/(sumw + sumw2), the part of the variance that comes from the MC.
    empty, negative
        Where no sample has MC, and where the total prediction is not positive.
    advice
        Sentences on what to do, about the bins that are not masked.
    """

    def __init__(self, channel: Channel, x: Floats) -> None:
        grid = channel.grid
        self._grid = grid
        self._unmasked = channel.selected
        self._blind = channel.blind
        self._likelihood = channel.likelihood
        self._title = channel.title

        samples = channel.by_sample(x)
        counts = np.where(channel.blind, np.nan, channel.counts)
        self._below_zero = {name: moments[0] < 0 for name, moments in samples.items()}
        sumw, sumw2 = np.sum(list(samples.values()), axis=0)
        variance = np.maximum(sumw, 0) + sumw2
        share = np.divide(sumw2, variance, out=np.zeros(grid.size), where=variance > 0)
        self.data = counts.reshape(grid.shape).copy()
        self.sumw = sumw.reshape(grid.shape)
        self.sumw2 = sumw2.reshape(grid.shape)
        self.effective_events = effective_counts(self.sumw, self.sumw2)
        self.mc_share = share.reshape(grid.shape)
        self.empty = ~channel.samples.occupied.reshape(grid.shape)
        self.negative = ~self.empty & not_positive(self.data, self.sumw, self.sumw2)
        self.advice = self._advise()

    def _advise(self) -> list[str]:
        def bins(chosen: Bools, values: Floats) -> str:
            return self._grid.list_bins(chosen.ravel() & self._unmasked, values.ravel())

        advice = []
        if where := bins(self.empty & (self.data > 0), self.data):
            advice.append(
                f"There are data but no MC in {where}. Merge bins (fm.merge_bins) or "
                "simulate more events."
            )
        if where := bins(self.negative, self.sumw):
            advice.append(
                f"The total prediction is not positive in {where}, so the cost is a penalty "
                "there and not a likelihood. Merge or mask these bins."
            )
        share = self.mc_share.ravel()[self._unmasked].max(initial=0.0)
        if share > _NOTICEABLE_SHARE:
            advice.append(
                f"The MC makes up to {share:.0%} of a bin's variance. {self._advice_on_likelihood()}"
            )
        scarce = (
            (self.sumw > 0)
            & (self.effective_events < _SCARCE)
            & self._unmasked.reshape(self.sumw.shape)
        )
        if share > _NOTICEABLE_SHARE or scarce.any():
            advice.append(
                "Any likelihood can be shifted or too narrow, since the MC's noise adds up "
                "over bins. No number of events a bin is safe. fm.fit warns where it "
                'matters, and fm.debias and method="debiased" cure it.'
            )
        return advice or [
            "The MC is ample in each bin. fm.fit warns if its noise still adds up over the bins."
        ]

    def _advice_on_likelihood(self) -> str:
        """Say how the cost's likelihood treats the MC's variance."""
        if not self._likelihood.sees_mc_variance:
            return (
                f"{self._title} takes the MC as exact, so its intervals are too narrow. Use "
                "EffectiveBinnedNLL or ConwayChi2."
            )
        if self._likelihood.saturates:
            return f"{self._title} allows for that."
        return (
            f"{self._title} allows for that, but is not χ²-distributed, and is biased on Asimov "
            "data. Test the fit with fm.goodness_of_fit."
        )

    def _note(self, i: int) -> str:
        """List what is remarkable about the bin with the flat index ``i``."""
        notes = {
            "masked": not self._unmasked[i],
            "blind": self._blind[i],
            "empty": self.empty.flat[i],
            "not positive": self.negative.flat[i],
            "scarce": 0 < self.effective_events.flat[i] < _SCARCE,
        }
        for name, below_zero in self._below_zero.items():
            notes[f"negative {name}"] = below_zero[i]
        return listing(note for note, applies in notes.items() if applies)

    def _row(self, i: int) -> list[str]:
        return [
            self._grid.describe(i),
            "" if self._blind[i] else f"{self.data.flat[i]:.6g}",
            f"{self.sumw.flat[i]:.5g}",
            f"{self.effective_events.flat[i]:.4g}",
            f"{self.mc_share.flat[i]:.0%}",
            self._note(i),
        ]

    def _parts(self) -> list[str | Table]:
        # If not all bins fit, show the fitted ones with the least MC.
        harmless = (self.empty & (self.data == 0)).ravel() | ~self._unmasked
        order = np.lexsort([self.effective_events.ravel(), harmless])
        rows = [self._row(i) for i in np.sort(order[:_MOST_ROWS])]
        name = self._grid.name or ""
        header = [name, "data", "prediction", "MC events", "MC share", ""]
        lines: list[str | Table] = [Table(header, rows)]
        if len(order) > _MOST_ROWS:
            lines.append(f"(the {_MOST_ROWS} of {len(order)} bins with the least MC)")
        return [*lines, "", *paragraphs(self.advice)]
