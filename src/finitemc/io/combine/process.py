"""One column of a datacard as a sample."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from finitemc._typing import Floats
from finitemc.description.histogram import Histogram
from finitemc.description.modifiers.combine_shape import CombineShape
from finitemc.description.modifiers.log_normal import LogNormalFactor
from finitemc.description.modifiers.norm_factor import NormFactor
from finitemc.description.morphing import CombineMorphing
from finitemc.description.sample import Sample
from finitemc.io.combine.card import Card, Line, is_absent
from finitemc.io.combine.parameters import LEAST_POSITIVE, CardParameters
from finitemc.io.combine.shapes import Shapes, StoredHistogram
from finitemc.io.combine.words import name_in_combine

# Relative, or in events below one: how far a rate may be from its histogram's total, and from
# the count times the factor of a gmN. Both are Combine's.
_RATE_TOLERANCE = 0.01
_GAMMA_TOLERANCE = 0.05
# The least entry of a shape line, and the largest logarithm of its change of the total.
_LEAST_STRENGTH = 1e-6
_LARGEST_LOG_FACTOR = 100


class StatisticsLine(NamedTuple):
    """The numbers of an ``autoMCStats`` line."""

    threshold: float
    includes_signal: bool
    #: Whether a variation's change of the total is a factor of its own, as with hist-mode 1.
    splits_norm: bool


class _Entry(NamedTuple):
    """What a nuisance's line says in one column."""

    line: Line
    word: str


class Process:
    """``sample`` is ``None`` if the column has no events, and ``stored`` if it has no histogram."""

    def __init__(
        self,
        card: Card,
        number: int,
        shapes: Shapes,
        declared: CardParameters,
        statistics: StatisticsLine | None,
    ) -> None:
        self.column = card.columns[number]
        self.sample: Sample | None = None
        self.stored: StoredHistogram | None = None
        self._shapes = shapes
        self._slips = card.slips
        self._statistics = statistics
        self._rates = card.header["rate"][0]
        self._title = f"{self.column.process!r} in channel {self.column.channel!r}"
        entries = _entries(card, number)
        gammas = [each for each in entries if each.line.words[1] == "gmN"]
        if self.column.rate == 0 and not gammas:
            return
        self._line = shapes.line(*self.column[:2])
        if self._line is not None:
            self.stored = shapes.read(self._line, *self.column[:2])
        if self.column.rate is None and self.stored and not self.stored.values.any():
            return
        nominal = self._nominal()
        constant = self._constant(float(nominal.sumw.sum()), gammas)
        self.sample = self._sample(nominal, constant, entries, declared)
        self._note_negative_yield(nominal.sumw)

    @property
    def lacks_variances(self) -> bool:
        """Whether its histogram has no Sumw2, and holds something other than counts."""
        stored = self.stored
        return (
            stored is not None
            and stored.variances is None
            and bool((stored.values % 1).any())
        )

    def _nominal(self) -> Histogram:
        rate, stored = self.column.rate, self.stored
        if stored is None:
            if rate is None:
                self._rates.fail(
                    f"{self._title} has no histogram to take its rate from."
                )
            return Histogram.of([rate or 1.0], [0.0])
        self._check_total(stored.values)
        # Without Sumw2, ROOT takes the contents as the variances.
        variances = (
            np.abs(stored.values) if stored.variances is None else stored.variances
        )
        return Histogram.of(stored.values, variances)

    def _check_total(self, values: Floats) -> None:
        rate, total = self.column.rate, float(values.sum())
        if (
            rate is not None
            and rate > 0
            and abs(total - rate) > _RATE_TOLERANCE * max(rate, 1.0)
        ):
            self._rates.fail(
                f"{self._title} has the rate {rate:g}, but its histogram has {total:g} events. "
                "They must agree; -1 takes the histogram's."
            )
        # Without autoMCStats, the positive bins are the shape that the rate is spread over.
        if total == 0 or (self._statistics is None and not (values > 0).any()):
            self._rates.fail(
                f"the histogram of {self._title} has {total:g} events, and so gives it no shape. "
                "Set its rate to 0, or merge it with another process."
            )

    def _note_negative_yield(self, nominal: Floats) -> None:
        rate = self.column.rate
        lowest = min(float(nominal.sum()), rate or 0.0)
        if lowest >= 0:
            return
        text = f"{self._title} has the negative rate {lowest:.4g}"
        if self.stored is not None and self._statistics is not None:
            text += f", but under autoMCStats only its positive bins count, with {nominal.clip(min=0).sum():.4g} events"
        self._slips.note("negative rate", self._rates.number, f"{text}.")

    def _constant(self, total: float, gammas: Sequence[_Entry]) -> float:
        """The factor that takes the nominal histogram to the yield that Combine gives it."""
        rate = self.column.rate
        # With autoMCStats, Combine goes by the histogram, and otherwise by the card.
        by_histogram = self.stored is not None and self._statistics is not None
        wanted = total if by_histogram or rate is None else rate
        if not gammas:
            return wanted / total
        for line, word in gammas[1:]:
            line.fail(f"{self._title} has a second gmN, of {word}. Remove one.")
        line, word = gammas[0]
        count, alpha = line.real(line.words[2]), line.real(word)
        stated = 0.0 if rate == 0 else wanted
        if abs(alpha * count - stated) > max(
            _GAMMA_TOLERANCE * max(wanted, 1.0), alpha
        ):
            line.fail(
                f"{count:g} × {alpha:g} is not the rate {wanted:g} of {self._title}."
            )
        # The parameter is the count, so the sample is the yield of one such event.
        return 1 / max(count, 1.0) if by_histogram else alpha / total

    def _sample(
        self,
        nominal: Histogram,
        constant: float,
        entries: Sequence[_Entry],
        declared: CardParameters,
    ) -> Sample:
        modifiers, parameters = declared.rates_of(self.column)
        shape_entries = []
        for entry in entries:
            if self._is_shape(entry.line):
                shape_entries.append(entry)
                continue
            factor = _factor(entry)
            if factor is not None:
                modifiers.append(factor)
                parameters[factor.parameter] = declared.declared[factor.parameter]
        morphing = self._morphing(shape_entries)
        shapes = (
            [] if morphing is None else self._shape_modifiers(shape_entries, morphing)
        )
        # The order of the parameters is public: those that change the total come first.
        changing = [each for each in shapes if each.changes_total(nominal.sumw)]
        for shape in changing + shapes:
            parameters[shape.parameter] = declared.declared[shape.parameter]
        name = self.column.process
        return Sample(
            name,
            nominal,
            (*modifiers, *shapes),
            parameters,
            constant,
            morphing=morphing,
        )

    def _is_shape(self, line: Line) -> bool:
        name, kind = line.words[:2]
        if not kind.startswith("shape"):
            return False
        return not kind.endswith("?") or self._has_variation(self._stored_name(name))

    def _stored_name(self, name: str) -> str:
        """A nuisance's name in the keys of histograms: Combine's, or else the card's own."""
        renamed = name_in_combine(name)
        return renamed if renamed != name and self._has_variation(renamed) else name

    def _has_variation(self, name: str) -> bool:
        """Whether either side has a histogram."""
        if self._line is None:
            return False
        return any(
            self._shapes.has(self._line, *self.column[:2], name + side)
            for side in ("Up", "Down")
        )

    def _read(self, variation: str) -> StoredHistogram:
        assert self._line is not None
        return self._shapes.read(self._line, *self.column[:2], variation)

    def _morphing(self, entries: Sequence[_Entry]) -> CombineMorphing | None:
        if self.stored is None:
            for line, _ in entries:
                text = f"{self._title} has no histograms, so {line.words[0]!r} does not act on it."
                self._slips.note("shape without histograms", line.number, text)
            return None
        strengths = [line.real(word, _LEAST_STRENGTH) for line, word in entries]
        return CombineMorphing(
            logarithmic=bool(entries) and "N" in entries[0].line.words[1],
            has_statistics_line=self._statistics is not None,
            splits_norm=self._statistics is None or self._statistics.splits_norm,
            smooth_range=min([1.0, *strengths]),
        )

    def _shape_modifiers(
        self, entries: Sequence[_Entry], morphing: CombineMorphing
    ) -> list[CombineShape]:
        shapes: dict[str, CombineShape] = {}
        for line, word in entries:
            name, kind = line.words[:2]
            if ("N" in kind) != morphing.logarithmic or name in shapes:
                line.fail(
                    f"{self._title} can have shape or shapeN, not both, and each name once."
                )
            key = self._stored_name(name)
            up, down = (self._variation(line, key + side) for side in ("Up", "Down"))
            shapes[name] = CombineShape(name, up, down, line.real(word), morphing)
            self._check_sign(line, morphing)
            if morphing.splits_norm:
                self._check_totals(line, shapes[name])
        return list(shapes.values())

    def _variation(self, line: Line, variation: str) -> Histogram:
        assert self.stored is not None
        found = self._read(variation)
        if len(found.values) != len(self.stored.values):
            line.fail(
                f"{variation!r} of {self._title} has {len(found.values)} bins, and not "
                f"{len(self.stored.values)}."
            )
        return Histogram.of(found.values, found.variances)

    def _check_sign(self, line: Line, morphing: CombineMorphing) -> None:
        """Morphing crops at zero and takes ratios of totals, so it needs a positive yield."""
        assert self.stored is not None
        needs_total = morphing.splits_norm or morphing.logarithmic
        rate = 0.0 if morphing.has_statistics_line else self.column.rate or 0.0
        if rate < 0 or (needs_total and self.stored.values.sum() < 0):
            line.fail(
                f"{self._title} has a negative total, which {line.words[0]!r} cannot morph. Make "
                "its rate and histograms positive, and scale it by a rateParam of -1 in [-1,-1]."
            )

    def _check_totals(self, line: Line, shape: CombineShape) -> None:
        assert self.stored is not None
        ratios = shape.total_ratios(self.stored.values)
        if min(ratios) > 0:
            largest_log = shape.strength * max(abs(math.log(ratio)) for ratio in ratios)
            if largest_log <= _LARGEST_LOG_FACTOR:
                return
        line.fail(
            f"the variations {shape.parameter!r} of {self._title} have {np.array(ratios)} times "
            "its events."
        )


def _entries(card: Card, number: int) -> list[_Entry]:
    """The entries of one column that have an effect."""
    entries = []
    for line in card.effects:
        first = 3 if line.words[1] == "gmN" else 2
        word = line.words[first + number]
        if not is_absent(word) and ("/" in word or line.real(word, 0)):
            entries.append(_Entry(line, word))
    return entries


def _factor(entry: _Entry) -> NormFactor | LogNormalFactor | None:
    """The modifier of an entry that acts on the rate alone, or ``None`` for a factor of 1."""
    line, word = entry
    name, kind = line.words[:2]
    if kind in ("gmN", "gmM"):
        line.real(word)
        return NormFactor(name)
    factors = [line.real(each, LEAST_POSITIVE) for each in word.split("/", 1)]
    down, up = factors if len(factors) > 1 else (1 / factors[0], factors[0])
    return None if down == up == 1 else LogNormalFactor(name, up, down)
