"""One sample as a column of a datacard."""

from collections.abc import Callable
from enum import Enum, auto
from typing import NoReturn

from finitemc.description.analysis import ChannelDescription
from finitemc.description.constraints import PoissonCount
from finitemc.description.histogram import Histogram
from finitemc.description.modifiers.base import Factor, Modifier
from finitemc.description.modifiers.bin_parameters import BinParameters
from finitemc.description.modifiers.combine_shape import LEAST_NORM_CHANGE, CombineShape
from finitemc.description.modifiers.histosys import HistoSys
from finitemc.description.modifiers.log_normal import LogNormalFactor, log_normal_factor
from finitemc.description.modifiers.morph import MorphShape
from finitemc.description.modifiers.norm_factor import FormulaFactor, NormFactor
from finitemc.description.modifiers.normsys import NormSys
from finitemc.description.modifiers.variation import Variation
from finitemc.description.parameters import Parameter
from finitemc.description.sample import Sample
from finitemc.io.combine.words import checked_name, name_in_combine
from finitemc.io.differences import (
    Differences,
    factor_at,
    interpolations_differ,
    matters,
    may_turn_negative,
)


class ScaleKind(Enum):
    """What a card makes of a parameter that multiplies samples."""

    STRENGTH = auto()
    RATE_PARAM = auto()
    GM_N = auto()
    GM_M = auto()


class ColumnWriter:
    """A column's rate and histograms, and its entries by the name of each parameter."""

    def __init__(
        self,
        channel_name: str,
        channel: ChannelDescription,
        sample: Sample,
        scale_kind: Callable[[str], tuple[ScaleKind, Parameter]],
        differences: Differences,
    ) -> None:
        self.channel = channel_name
        self.process = checked_name(sample.name, "sample", differences)
        self.sample = sample
        self._channel = channel
        self._scale_kind = scale_kind
        self._differences = differences
        self._subject = f"sample {sample.name!r} of channel {channel_name!r}"
        self._constant = sample.constant
        self.is_signal = False
        #: The names of its rateParams, and its formulas.
        self.rate_params: list[str] = []
        self.formula: FormulaFactor | None = None
        #: By name, the factors at +1σ and at −1σ; and each shape.
        self.norms: dict[str, tuple[float, float]] = {}
        self.shapes: dict[str, Variation] = {}
        #: The name of its gmN, and those of its gmM.
        self.gmn_parameter: str | None = None
        self._count = 1.0
        self.gammas: list[str] = []
        for modifier in sample.modifiers:
            self._add(modifier)

        #: The yield of one counted event, if it has a gmN, and else its whole yield.
        self.unit_yield = self._constant * float(sample.histogram.sumw.sum())
        if self.unit_yield == 0 or (self.unit_yield < 0 and self.gmn_parameter):
            self._refuse_total()
        count = self._count
        self.rate = self.unit_yield * count
        scale = self._constant * max(count, 1.0)
        self.nominal = sample.histogram.scaled(scale)
        #: By their keys in the ROOT file.
        self.variations: dict[str, Histogram] = {}
        for name, shape in self.shapes.items():
            self._add_histograms(name, shape, scale)

    def check_negative_yields(self, is_counting_channel: bool) -> None:
        """A counting channel holds a negative rate as it is, but Combine crops histograms."""
        morphing = self.sample.morphing
        if is_counting_channel:
            if self.rate == -1:  # which would leave the rate to a histogram
                self._refuse_total()
        elif morphing is None:
            if self.unit_yield < 0:
                self._refuse_total()
            if (self.nominal.sumw < 0).any() or may_turn_negative(self.sample):
                self._differences.note(
                    "crops {} at zero in any bin that would be negative", self._subject
                )
        elif self.unit_yield < 0 and not morphing.has_statistics_line:
            self._refuse_total()

    def _refuse_total(self) -> NoReturn:
        self._differences.refuse(
            f"{self._subject}, whose total is {self.unit_yield:g}",
            "Merge it with another sample, so that the total is positive.",
        )

    def _add(self, modifier: Modifier) -> None:
        if isinstance(modifier, NormFactor):
            self._add_scale(modifier.parameter)
        elif isinstance(modifier, FormulaFactor):
            self.formula = modifier
        elif isinstance(modifier, LogNormalFactor | NormSys):
            self._add_norm(modifier)
        elif isinstance(modifier, HistoSys | MorphShape | CombineShape):
            self._add_shape(modifier)
        elif not isinstance(modifier, BinParameters):  # ChannelWriter sees to those
            self._differences.refuse_modifier(modifier, self._subject)

    def _add_scale(self, name: str) -> None:
        scale_kind, parameter = self._scale_kind(name)
        if scale_kind is ScaleKind.STRENGTH:
            self.is_signal = True
        elif scale_kind is ScaleKind.RATE_PARAM:
            self.rate_params.append(name)
        elif scale_kind is ScaleKind.GM_M:
            self.gammas.append(name)
        elif self.gmn_parameter is None:
            assert isinstance(parameter.constraint, PoissonCount)
            self.gmn_parameter = name
            self._count = parameter.constraint.count
        else:
            self._differences.refuse(
                f"a second gmN, {name!r}, on {self._subject}", "Remove one."
            )

    def _fixed_value(self, name: str) -> float | None:
        """A card cannot fix a nuisance, so its effect at this value is written in its place."""
        parameter = self._scale_kind(name)[1]
        return parameter.low if parameter.low == parameter.high else None

    def _add_norm(self, modifier: LogNormalFactor | NormSys) -> None:
        name = modifier.parameter
        (factor,) = modifier.effects(self.sample.histogram.sumw)
        assert isinstance(factor, Factor)
        fixed = self._fixed_value(name)
        if fixed is not None:
            self._constant *= factor_at(factor, fixed)
            return
        up, down = self.norms.get(name, (1.0, 1.0))
        self.norms[name] = up * modifier.up, down * modifier.down
        written = log_normal_factor(name, modifier.up, modifier.down)
        if isinstance(modifier, NormSys) and interpolations_differ(
            factor, written, self._channel
        ):
            self._differences.note(
                "interpolates the normalisation of {} within ±1σ as Combine does, and not by "
                "pyhf's polynomial",
                repr(name),
            )

    def _add_shape(self, shape: Variation) -> None:
        name = shape.parameter
        fixed = self._fixed_value(name)
        if fixed is None:
            self.shapes[name] = shape
        elif fixed != 0:
            self._differences.refuse(
                f"the shape {name!r}, fixed at {fixed:g}", "Release it."
            )

    def _add_histograms(self, name: str, shape: Variation, scale: float) -> None:
        factors = 1.0, 1.0
        if not isinstance(shape, CombineShape):
            ratios = shape.total_ratios(self.sample.histogram.sumw)
            if not min(ratios) > 0:
                self._differences.refuse(
                    f"the variation {name!r} of {self._subject}, whose total is not positive",
                    "Merge the sample with another, or remove that variation.",
                )
            # One line of a card has both the change of shape and that of the normalisation.
            factors = self.norms.pop(name, factors)
            self._note_change_of_total(shape, ratios, factors)
        key = name_in_combine(name)
        self.variations[f"{key}Up"] = shape.up.scaled(scale * factors[0])
        self.variations[f"{key}Down"] = shape.down.scaled(scale * factors[1])

    def _note_change_of_total(
        self,
        shape: Variation,
        ratios: tuple[float, float],
        factors: tuple[float, float],
    ) -> None:
        own_change = max(abs(ratio - 1) for ratio in ratios)
        if isinstance(shape, HistoSys) and matters(own_change, self._channel):
            self._differences.note(
                "makes the change of the total in the histosys {} a log-normal factor, and not a "
                "linear one",
                repr(shape.parameter),
            )
        change = max(abs(a * b - 1) for a, b in zip(ratios, factors, strict=True))
        if change < LEAST_NORM_CHANGE and matters(change, self._channel):
            self._differences.note(
                "drops the change of the total under {}, as Combine does below 0.1%",
                repr(shape.parameter),
            )
