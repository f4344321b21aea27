"""The staterrors, shapesys and shapefactors of a workspace that is being written."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from finitemc._typing import Bools, Floats
from finitemc.description.analysis import ChannelDescription, Description
from finitemc.description.constraints import Gaussian
from finitemc.description.statistics import AutoMCStats, BinFactors
from finitemc.io.differences import Differences
from finitemc.io.histfactory.sample_writer import Json, SampleWriter, modifier_json

# Relative: a number this close to pyhf's default needs no setting.
_ROUNDING = 1e-12
# JSON has no infinity.
_UNBOUNDED = 1e100


class _WrittenFactors(NamedTuple):
    """One name in one channel: its factors, and those that pyhf would make without settings."""

    channel: str
    wanted: BinFactors
    default: BinFactors


class BinFactorWriter:
    """It adds these modifiers to the samples, and then gives the measurement's settings for them."""

    def __init__(self, description: Description, differences: Differences) -> None:
        self._description = description
        self._differences = differences
        self._written: dict[str, list[_WrittenFactors]] = {}

    def add_channel(
        self, name: str, samples: Mapping[str, SampleWriter], kept: Bools
    ) -> None:
        """Add the factors of one channel to its samples."""
        channel = self._description.channels[name]
        if channel.other_likelihood is not None:
            self._differences.note(
                "has HistFactory's likelihood, and not that of {}, so pyhf's results differ. "
                'fm.from_pyhf(workspace, "native") gives them',
                channel.other_likelihood,
            )
        solved = channel.solved_factors
        if not solved and self._needs_staterror(name, channel):
            solved = _staterror_of_sumw2(channel)
        for factors in solved:
            self._add(name, self._named(factors, name), samples, kept)
        for factors in channel.factors_as_parameters:
            if not kept.all():
                self._differences.refuse(
                    f"the {factors.kind} {factors.name!r} in the masked channel {name!r}",
                    "Remove the mask.",
                )
            self._add(name, self._with_present_centres(factors), samples, kept)

    def _needs_staterror(self, name: str, channel: ChannelDescription) -> bool:
        rules = (each for each in channel.statistics if isinstance(each, AutoMCStats))
        if channel.uses_sumw2 or not any(each.threshold >= 0 for each in rules):
            return channel.uses_sumw2
        self._differences.note(
            "has a staterror in place of the autoMCStats of {}. That is one Gaussian factor in "
            "each bin, whose relative error does not follow the fit",
            f"channel {name!r}",
        )
        return True

    def _named(self, factors: BinFactors, channel: str) -> BinFactors:
        """The factors under a name that pyhf does not join with any others by mistake."""
        earlier = self._written.get(factors.name, [])
        continues = (
            factors.kind == "staterror"
            and not factors.poisson
            and all(each.wanted.first != factors.first for each in earlier)
        )
        is_free = factors.name and factors.name not in self._description.parameters
        if is_free and (not earlier or continues):
            return factors
        name = f"{factors.name or factors.kind}_{channel}"
        while name in self._written or name in self._description.parameters:
            name += "_"
        return replace(factors, name=name, first=0)

    def _with_present_centres(self, factors: BinFactors) -> BinFactors:
        """Factors that are parameters have their constraints in the sum, where Asimov data move them."""
        centre = factors.centre.copy()
        for i, name in enumerate(factors.parameter_names()):
            constraint = (
                None if name is None else self._description.parameters[name].constraint
            )
            if constraint is not None:
                is_gaussian = isinstance(constraint, Gaussian)
                centre[i] = np.ravel(constraint.centre)[0]
                if is_gaussian and factors.kind == "shapefactor":
                    self._differences.refuse(
                        f"a constraint on {name!r}", "Leave it out."
                    )
        return replace(factors, centre=centre)

    def _add(
        self,
        channel: str,
        factors: BinFactors,
        samples: Mapping[str, SampleWriter],
        kept: Bools,
    ) -> None:
        factors = self._with_constraint_of_pyhf(factors.in_bins(kept))
        errors = {
            name: own * samples[name].unit for name, own in factors.errors.items()
        }
        for name, own in errors.items():
            data = None if factors.kind == "shapefactor" else own.tolist()
            samples[name].modifiers.append(
                modifier_json(factors.name, factors.kind, data)
            )
        nominal: Any = sum(samples[name].yields for name in errors)
        default = BinFactors.of_errors(
            factors.name, factors.kind, errors, nominal, factors.poisson
        )
        # Where the yield is zero, γ has no effect, so it is fixed at 1 as in pyhf.
        idle = (nominal == 0) & ~default.free & factors.free
        if idle.any() and not factors.free.all():
            low, high = (
                np.where(idle, 1.0, factors.low),
                np.where(idle, 1.0, factors.high),
            )
            factors = replace(factors, low=low, high=high)
        self._written.setdefault(factors.name, []).append(
            _WrittenFactors(channel, factors, default)
        )

    def _with_constraint_of_pyhf(self, factors: BinFactors) -> BinFactors:
        """pyhf has a Poisson constraint only on a single sample."""
        if factors.kind != "staterror" or not factors.poisson:
            return factors
        if len(factors.errors) == 1 and factors.name not in self._written:
            return replace(factors, kind="shapesys", first=0)
        self._differences.note(
            "cannot say that {} has a Poisson constraint, so pyhf takes a Gaussian. "
            'fm.from_pyhf(workspace, "native", staterror="poisson") restores it',
            repr(factors.name),
        )
        return replace(factors, poisson=False)

    def settings(self) -> list[Json]:
        """The measurement's entries. Each has only what differs from pyhf's defaults."""
        return [self._setting(name, uses) for name, uses in self._written.items()]

    def _setting(self, name: str, uses: list[_WrittenFactors]) -> Json:
        # pyhf numbers a staterror's bins in the order of the channels' names.
        uses = sorted(uses, key=lambda use: use.channel)
        first = uses[0].wanted
        if first.kind == "shapefactor":
            uses = uses[:1]

        def joined(field: str) -> tuple[Any, Any]:
            wanted = np.concatenate([getattr(use.wanted, field) for use in uses])
            return wanted, np.concatenate([getattr(use.default, field) for use in uses])

        setting: Json = {"name": name}
        free, default_free = joined("free")
        error, default_error = joined("relative_error")
        error = np.where(free, error, default_error)
        centre = joined("centre")[0]
        has_own_errors = _differs(error, default_error)
        if first.kind == "shapesys" and (has_own_errors or _differs(centre, 1.0)):
            setting["factors"] = (error**-2.0).tolist()
            setting["auxdata"] = (centre * error**-2.0).tolist()
        if first.kind == "staterror" and has_own_errors:
            setting["sigmas"] = error.tolist()
        if first.kind == "staterror" and _differs(centre, 1.0):
            setting["auxdata"] = centre.tolist()

        start = np.where(free, joined("start")[0], joined("low")[0])
        if _differs(start, 1.0):
            setting["inits"] = start.tolist()
        if not free.any():
            if default_free.any():
                setting["fixed"] = True
        elif (free & ~default_free).any():
            setting["fixed"] = False
        # Where the settings so far fix a factor, its bounds only need to contain its start.
        moves = (
            np.full(len(free), not setting["fixed"])
            if "fixed" in setting
            else default_free
        )
        lowest, highest = first.default_bounds
        low = np.where(moves, joined("low")[0], np.minimum(lowest, start))
        high = np.where(moves, joined("high")[0], np.maximum(highest, start))
        if _differs(low, lowest) or _differs(high, highest):
            setting["bounds"] = (
                np.transpose([low, high]).clip(-_UNBOUNDED, _UNBOUNDED).tolist()
            )
        return setting


def _staterror_of_sumw2(channel: ChannelDescription) -> list[BinFactors]:
    """One staterror on all samples that have MC errors."""
    noisy = [each for each in channel.samples if each.histogram.has_errors]
    if not noisy:
        return []
    errors = {each.name: np.sqrt(each.histogram.moments[1]) for each in noisy}
    scaled = {each.name: abs(each.constant) * errors[each.name] for each in noisy}
    nominal: Any = sum(each.constant * each.histogram.sumw for each in noisy)
    factors = BinFactors.of_errors("", "staterror", scaled, nominal, poisson=False)
    return [replace(factors, errors=errors)]


def _differs(found: Floats, default: Floats | float) -> bool:
    return not np.allclose(found, default, rtol=_ROUNDING, atol=0)
