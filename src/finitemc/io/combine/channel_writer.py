"""One channel as a datacard has it."""

from dataclasses import replace

import numpy as np

from finitemc._typing import Floats
from finitemc.description.analysis import ChannelDescription, Description
from finitemc.description.histogram import Histogram
from finitemc.description.sample import Sample
from finitemc.description.statistics import AutoMCStats, BinFactors
from finitemc.io.combine.column_writer import ColumnWriter
from finitemc.io.combine.parameter_writer import ParameterWriter
from finitemc.io.combine.words import checked_name, number
from finitemc.io.differences import Differences, may_turn_negative


class ChannelWriter:
    """A channel's data, its columns and its ``autoMCStats`` line."""

    def __init__(
        self,
        description: Description,
        key: str,
        position: int,
        parameters: ParameterWriter,
        differences: Differences,
    ) -> None:
        self._differences = differences
        channel = description.channels[key]
        self.name = f"ch{position + 1}" if channel.grid.name is None else key
        self._subject = f"channel {self.name!r}"
        checked_name(self.name, "channel", differences)
        self.edges, self.label = _axis(channel)
        factors = channel.solved_factors + channel.factors_as_parameters
        for each in factors:
            self._check_factors(each, channel)
        self._has_free_factors = any(each.free.any() for each in factors)
        channel = self._without_masked_bins(channel)
        self.counts = channel.counts
        self.columns = [
            ColumnWriter(self.name, channel, sample, parameters.scale_kind, differences)
            for sample in channel.samples
            if self._has_events(sample)
        ]
        if not self.columns:
            differences.refuse(f"{self._subject}, which has no events", "Leave it out.")
        #: Whether it is one bin that needs no histograms.
        self.is_counting_channel = len(self.counts) == 1 and not any(
            each.variations or each.nominal.has_errors or each.sample.morphing
            for each in self.columns
        )
        for column in self.columns:
            column.check_negative_yields(self.is_counting_channel)
        if self.name[0].isdigit() and not self.is_counting_channel:
            differences.refuse(
                f"the name {self.name!r} of a channel with shapes, which Combine would change",
                "Start it with a letter.",
            )
        self.statistics_line = (
            None if self.is_counting_channel else self._statistics_line(channel)
        )
        if channel.other_likelihood is not None:
            differences.note(
                "has Combine's likelihood, and not that of {}, so Combine's results differ. "
                'fm.from_datacard(path, "native") gives them',
                channel.other_likelihood,
            )

    def _without_masked_bins(self, channel: ChannelDescription) -> ChannelDescription:
        if channel.masked is None:
            return channel
        kept = ~channel.masked
        samples = []
        for sample in channel.samples:
            is_cropped = sample.morphing and (sample.histogram.sumw < 0).any()
            if sample.variations or is_cropped:
                self._differences.refuse(
                    f"the mask of {self._subject}, since Combine normalises the shapes of "
                    f"{sample.name!r} over the bins that it has",
                    "Remove the mask, or those bins from the histograms.",
                )
            samples.append(
                replace(
                    sample, nominal=Histogram.of(*sample.histogram.moments[:, kept])
                )
            )
        return replace(channel, counts=channel.counts[kept], samples=tuple(samples))

    def _has_events(self, sample: Sample) -> bool:
        """A sample that is zero everywhere is left out, as Combine would skip it."""
        histograms = [
            sample.histogram,
            *(h for each in sample.variations for h in (each.up, each.down)),
        ]
        if sample.constant and any(each.sumw.any() for each in histograms):
            return True
        if sample.constant and sample.histogram.has_errors:
            self._differences.note(
                "leaves out {}, and its MC errors, as it has no yield",
                f"sample {sample.name!r} of {self._subject}",
            )
        return False

    def _statistics_line(self, channel: ChannelDescription) -> str | None:
        morphings = [
            each.morphing for each in channel.samples if each.morphing is not None
        ]
        mode = "" if all(each.splits_norm for each in morphings) else " 2"
        for each in channel.statistics:
            if isinstance(each, AutoMCStats):
                numbers = f"{number(each.threshold)} {int(each.includes_signal)}{mode}"
                self._note_other_signals(each)
                return f"{self.name} autoMCStats {numbers}"
        if self._has_free_factors:
            self._note_other_cropping(channel)
            return f"{self.name} autoMCStats 0 1{mode}"
        if not morphings:
            return f"{self.name} autoMCStats 0 1" if channel.uses_sumw2 else None
        # It came from a card, whose line decides how shapes are cropped even without nuisances.
        if not morphings[0].has_statistics_line:
            return None
        return f"{self.name} autoMCStats -1 0{mode}"

    def _note_other_cropping(self, channel: ChannelDescription) -> None:
        for sample in channel.samples:
            morphing = sample.morphing
            if morphing is None or morphing.has_statistics_line or morphing.logarithmic:
                continue
            if may_turn_negative(sample):
                self._differences.note(
                    "has autoMCStats, with which Combine no longer keeps the total of {} when "
                    "it crops its bins",
                    f"sample {sample.name!r} of {self._subject}",
                )

    def _note_other_signals(self, statistics: AutoMCStats) -> None:
        signals = {each.process for each in self.columns if each.is_signal}
        if not statistics.includes_signal and signals != statistics.signals:
            self._differences.note(
                "has other signals than before, which changes the autoMCStats of {}",
                self._subject,
            )

    def _check_factors(self, factors: BinFactors, channel: ChannelDescription) -> None:
        subject = f"the {factors.kind} {factors.name!r} of {self._subject}"
        nominal = np.where(factors.free, factors.centre, factors.low)
        if factors.kind == "shapefactor" or (nominal != 1).any():
            self._differences.refuse(
                subject, "Its only factors in each bin are autoMCStats' around 1."
            )
        has_errors = np.any(list(factors.errors.values()), axis=0)
        samples = [each for each in channel.samples if each.name in factors.errors]
        has_yield = np.any([each.histogram.sumw for each in samples], axis=0)
        if (factors.free & has_yield & ~has_errors).any():
            self._differences.refuse(
                f"{subject}, since its samples have no errors where it has a width",
                "State that width as errors of the samples.",
            )
        if factors.free.any() and channel.other_likelihood is None:
            self._differences.note(
                "has autoMCStats in place of the staterror or shapesys of {}. That is one Gaussian "
                "in each bin, whose width comes from the histograms' errors and follows the fit",
                self._subject,
            )


def _axis(channel: ChannelDescription) -> tuple[Floats, str]:
    """The edges and label of its histograms. Several axes, or masked bins, make them plain numbers."""
    grid = channel.grid
    size = (
        grid.size if channel.masked is None else int(np.count_nonzero(~channel.masked))
    )
    axis = grid.axes[0]
    if (
        len(grid.axes) == 1
        and size == axis.size == grid.size
        and np.isfinite(axis.edges).all()
    ):
        return np.array(axis.edges, np.float64), axis.label
    return np.arange(size + 1.0), ""
