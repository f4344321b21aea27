"""One sample as a workspace has it, with its modifiers of one parameter."""

import math
from typing import Any

from finitemc._typing import Bools
from finitemc.description.analysis import Description
from finitemc.description.constraints import Gaussian
from finitemc.description.modifiers.base import Factor, Modifier
from finitemc.description.modifiers.bin_parameters import BinParameters
from finitemc.description.modifiers.combine_shape import CombineShape
from finitemc.description.modifiers.histosys import HistoSys
from finitemc.description.modifiers.log_normal import LogNormalFactor, log_normal_factor
from finitemc.description.modifiers.morph import MorphShape
from finitemc.description.modifiers.norm_factor import FormulaFactor, NormFactor
from finitemc.description.modifiers.normsys import NormSys
from finitemc.description.modifiers.variation import Variation
from finitemc.description.sample import Sample
from finitemc.io.differences import (
    Differences,
    factor_at,
    interpolations_differ,
    may_turn_negative,
)
from finitemc.model.lowering import cropped

Json = dict[str, Any]
#: By parameter, what it is used as: "scale", "lumi" or "systematic".
Uses = dict[str, set[str]]


def modifier_json(name: str, kind: str, data: Any) -> Json:
    """One entry of a sample's modifiers."""
    return {"name": name, "type": kind, "data": data}


class SampleWriter:
    """``json`` is the sample, in the bins that are ``kept``."""

    def __init__(
        self,
        description: Description,
        channel: str,
        sample: Sample,
        kept: Bools,
        differences: Differences,
    ) -> None:
        self._description = description
        self._channel = description.channels[channel]
        self._subject = f"sample {sample.name!r} of channel {channel!r}"
        self._kept = kept
        self._differences = differences
        self.sample = sample
        self.uses: Uses = {}
        self.modifiers: list[Json] = []
        self._log_normals: dict[str, tuple[float, float]] = {}
        self._is_linear = not sample.variations

        self._constrained = self._constrained_scales()
        # A constrained scale is written relative to its centre.
        centres = [float(each.centre[0]) for each in self._constrained.values()]
        self._constant = sample.constant * math.prod(centres)
        #: The factor from its histogram's errors to those that are written.
        self.unit = abs(self._constant)
        sumw = sample.histogram.sumw
        if self._is_linear and sample.morphing is not None:
            sumw = cropped(sumw, sample.morphing.keeps_total)
        #: Its yields as they are written.
        self.yields = (self._constant * sumw)[kept]

        for modifier in sample.modifiers:
            self._add(modifier)
        self._add_log_normals()
        self._note_morphing()
        self.json: Json = {
            "name": sample.name,
            "data": self.yields.tolist(),
            "modifiers": self.modifiers,
        }

    def _constrained_scales(self) -> dict[str, Gaussian]:
        """The scales with a Gaussian constraint that pyhf has no modifier for."""
        found = {}
        for modifier in self.sample.modifiers:
            if isinstance(modifier, NormFactor):
                constraint = self._description.parameters[modifier.parameter].constraint
                if not isinstance(constraint, Gaussian):
                    continue
                if not (modifier.parameter == "lumi" and constraint.is_symmetric):
                    found[modifier.parameter] = constraint
        return found

    def _append(self, name: str, use: str, kind: str, data: Any) -> None:
        self.uses.setdefault(name, set()).add(use)
        self.modifiers.append(modifier_json(name, kind, data))

    def _add(self, modifier: Modifier) -> None:
        if isinstance(modifier, NormFactor):
            self._add_scale(modifier.parameter)
        elif isinstance(modifier, NormSys):
            factors = {"hi": modifier.up, "lo": modifier.down}
            self._append(modifier.parameter, "systematic", "normsys", factors)
        elif isinstance(modifier, LogNormalFactor):
            self._gather_log_normal(modifier.parameter, modifier.up, modifier.down)
        elif isinstance(modifier, HistoSys | MorphShape | CombineShape):
            self._add_variation(modifier)
        elif isinstance(modifier, FormulaFactor):
            self._differences.refuse(
                f"the formula {modifier.names[0]!r} of {self._subject}",
                "It has only products of parameters.",
            )
        elif not isinstance(modifier, BinParameters):  # BinFactorWriter adds those
            self._differences.refuse_modifier(modifier, self._subject)

    def _add_scale(self, name: str) -> None:
        if name in self._constrained:
            self._add_constrained_scale(name, self._constrained[name])
        elif isinstance(self._description.parameters[name].constraint, Gaussian):
            self._append(name, "lumi", "lumi", None)
        else:
            self._append(name, "scale", "normfactor", None)

    def _add_constrained_scale(self, name: str, constraint: Gaussian) -> None:
        """A scale c + σθ. A histosys is exactly that if it is the sample's only shape."""
        centre = float(constraint.centre[0])
        below, above = constraint.widths[:, 0].tolist()
        if name == self._description.poi or not centre > (
            0 if self._is_linear else below
        ):
            self._differences.refuse(
                f"the Gaussian constraint on the scale {name!r}",
                "Leave it out, or state it as a LogNormal.",
            )
        up, down = 1 + above / centre, 1 - below / centre
        self._differences.note(
            "has no Gaussian constraint for a scale, so {} becomes a nuisance that counts in "
            "widths from the constraint's centre",
            repr(name),
        )
        if not self._is_linear or below != above:
            self._differences.note(
                "follows the scale {} exactly only at its centre and at ±1σ", repr(name)
            )
        if self._is_linear:
            sides = {
                "hi_data": (up * self.yields).tolist(),
                "lo_data": (down * self.yields).tolist(),
            }
            self._append(name, "scale", "histosys", sides)
            self._is_linear = False
        else:
            self._append(name, "scale", "normsys", {"hi": up, "lo": down})

    def _add_variation(self, modifier: Variation) -> None:
        nominal = self.sample.histogram.sumw
        for effect in modifier.effects(nominal):
            if isinstance(effect, Factor):
                factors = factor_at(effect, 1.0), factor_at(effect, -1.0)
                self._gather_log_normal(modifier.parameter, *factors)
        if (
            isinstance(modifier, CombineShape)
            and modifier.strength != modifier.morphing.smooth_range
        ):
            self._differences.note(
                "smooths the shape {} within ±1σ, where Combine takes a narrower range",
                repr(modifier.parameter),
            )
        up, down = modifier.shapes(nominal)
        sides = {
            "hi_data": (self._constant * up)[self._kept].tolist(),
            "lo_data": (self._constant * down)[self._kept].tolist(),
        }
        self._append(modifier.parameter, "systematic", "histosys", sides)

    def _gather_log_normal(self, name: str, up: float, down: float) -> None:
        """A sample can have one normsys of each name, and log-normal factors multiply exactly."""
        earlier_up, earlier_down = self._log_normals.get(name, (1.0, 1.0))
        self._log_normals[name] = earlier_up * up, earlier_down * down

    def _add_log_normals(self) -> None:
        for name, (up, down) in self._log_normals.items():
            self._append(name, "systematic", "normsys", {"hi": up, "lo": down})
            (written,) = NormSys(name, up, down).effects(self.yields)
            assert isinstance(written, Factor)
            if interpolations_differ(
                written, log_normal_factor(name, up, down), self._channel
            ):
                self._differences.note(
                    "interpolates the normalisation of {} within ±1σ by pyhf's polynomial, and "
                    "not as Combine and LogNormal do",
                    repr(name),
                )

    def _note_morphing(self) -> None:
        morphing = self.sample.morphing
        if morphing is None or not self.sample.variations:
            return
        if morphing.logarithmic:
            self._differences.note(
                "interpolates the shapes of {} linearly between their values at ±1σ, and not in "
                "their logarithm",
                self._subject,
            )
        is_negative = (self.sample.histogram.sumw < 0).any()
        if is_negative or (not morphing.logarithmic and may_turn_negative(self.sample)):
            self._differences.note(
                "lets the shapes of {} take a bin below zero, where Combine crops it",
                self._subject,
            )
