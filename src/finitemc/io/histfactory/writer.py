"""Writing pyhf workspaces."""

import math
from typing import Any

import numpy as np

from finitemc._typing import Bools
from finitemc.description.analysis import ChannelDescription, Description
from finitemc.description.constraints import Gaussian, PoissonCount, has_unit_width
from finitemc.description.parameters import Parameter
from finitemc.io.bounds import finite_bounds
from finitemc.io.differences import Differences
from finitemc.io.from_cost import describe
from finitemc.io.histfactory.bin_factor_writer import BinFactorWriter
from finitemc.io.histfactory.measurement import DEFAULTS
from finitemc.io.histfactory.sample_writer import (
    Json,
    SampleWriter,
    Uses,
    modifier_json,
)

# In σ: the bounds that are written for a nuisance without any.
_WRITTEN_REACH = 10.0


def to_pyhf(cost: Any, poi: str | None = None) -> dict[str, Any]:
    """The model and data of a cost as a pyhf workspace. It does not need pyhf.

    What a workspace cannot hold is an error that names it. What it holds only nearly gives a
    warning that says how it differs. A workspace has no choice of likelihood, so only
    `HistFactoryChi2` with its Gaussian staterror, `PoissonBinnedNLL` and a workspace's native
    cost are kept exactly.

    Parameters
    ----------
    cost
        A cost or a sum, with its constraints. Its samples must be templates.
    poi
        The parameter of interest. The default is ``cost.poi``, if it has one.

    Returns
    -------
    A dict for ``json.dump``, ``pyhf.Workspace`` or `from_pyhf`. Bins are numbered flat, and
    masked ones are left out.

    Examples
    --------
    >>> import finitemc as fm
    >>> cost = fm.HistFactoryChi2([110], {"s": fm.Template([10], variance="zero"), "b": fm.Template([100], 1.0)})
    >>> workspace = fm.to_pyhf(cost, poi="s")
    >>> workspace["channels"][0]["samples"][1]["modifiers"]
    [{'name': 'staterror_0', 'type': 'staterror', 'data': [10.0]}]
    """
    differences = Differences("workspace")
    workspace = _WorkspaceWriter(
        describe(cost, poi, differences), differences
    ).workspace()
    differences.warn()
    return workspace


class _WorkspaceWriter:
    def __init__(self, description: Description, differences: Differences) -> None:
        self._description = description
        self._differences = differences
        self._uses: Uses = {}
        self._bin_factors = BinFactorWriter(description, differences)
        self._channels: list[Json] = []
        self._observations: list[Json] = []

    def workspace(self) -> Json:
        for name, channel in self._description.channels.items():
            self._add_channel(name, channel)
        settings = [self._setting(name, kinds) for name, kinds in self._uses.items()]
        settings += self._bin_factors.settings()
        poi = self._description.poi
        if poi is not None and poi not in self._uses:
            self._differences.refuse(
                f"{poi!r} as its parameter of interest", "Name a scale."
            )
        config = {
            "poi": poi or "",
            "parameters": [each for each in settings if len(each) > 1],
        }
        return {
            "channels": self._channels,
            "observations": self._observations,
            "measurements": [{"name": "measurement", "config": config}],
            "version": "1.0.0",
        }

    def _add_channel(self, name: str, channel: ChannelDescription) -> None:
        kept: Bools = np.ones(channel.grid.size, bool)
        if channel.masked is not None:
            kept = ~channel.masked
        samples = {
            sample.name: SampleWriter(
                self._description, name, sample, kept, self._differences
            )
            for sample in channel.samples
        }
        for sample in samples.values():
            for parameter, kinds in sample.uses.items():
                self._uses.setdefault(parameter, set()).update(kinds)
        self._bin_factors.add_channel(name, samples, kept)
        self._add(
            name,
            [each.json for each in samples.values()],
            channel.counts[kept].tolist(),
        )

    def _add(self, name: str, samples: list[Json], counts: list[float]) -> None:
        self._channels.append({"name": name, "samples": samples})
        self._observations.append({"name": name, "data": counts})

    def _setting(self, name: str, kinds: set[str]) -> Json:
        """The measurement's entry for one parameter. It has only what differs from pyhf's defaults."""
        parameter = self._description.parameters[name]
        if len(kinds) > 1:
            self._differences.refuse(
                f"{name!r} both as a scale and as a systematic",
                "Give each its own name.",
            )
        (kind,) = kinds
        if kind == "systematic":
            return self._systematic_setting(name, parameter)
        constraint = parameter.constraint
        bounds = finite_bounds(self._description, name)
        if isinstance(constraint, PoissonCount):
            self._add_count(name, constraint)
        if not isinstance(constraint, Gaussian):
            return _ranges(name, parameter, bounds, DEFAULTS["normfactor"])
        centre = float(constraint.centre[0])
        if kind == "lumi":
            gaussian = {"auxdata": [centre], "sigmas": [constraint.width]}
            return _ranges(name, parameter, bounds, None) | gaussian
        # SampleWriter has made it a nuisance in units of its width.
        start, low, high = map(constraint.pull, (parameter.initial, *bounds))
        bounds = (
            max(low, min(-_WRITTEN_REACH, start)),
            min(high, max(_WRITTEN_REACH, start)),
        )
        return _ranges(name, Parameter(start, low, high), bounds, DEFAULTS["normsys"])

    def _systematic_setting(self, name: str, parameter: Parameter) -> Json:
        constraint = parameter.constraint
        if not has_unit_width(constraint):
            self._differences.refuse(
                f"the systematic {name!r}, whose constraint is no Gaussian of width 1",
                "Give it one, and scale its variations to match.",
            )
        centre = float(constraint.centre[0])
        low = (
            parameter.low
            if math.isfinite(parameter.low)
            else min(centre, 0) - _WRITTEN_REACH
        )
        high = (
            parameter.high
            if math.isfinite(parameter.high)
            else max(centre, 0) + _WRITTEN_REACH
        )
        setting = _ranges(name, parameter, (low, high), DEFAULTS["normsys"])
        return setting | {"auxdata": [centre]} if centre else setting

    def _add_count(self, parameter: str, constraint: PoissonCount) -> None:
        """A Poisson constraint is exactly a channel of one bin."""
        name = f"constraint_{parameter}"
        while name in self._description.channels:
            name += "_"
        modifiers = [modifier_json(parameter, "normfactor", None)]
        sample = {"name": name, "data": [constraint.rate], "modifiers": modifiers}
        self._add(name, [sample], [constraint.count])


def _ranges(
    name: str,
    parameter: Parameter,
    bounds: tuple[float, float],
    default: Parameter | None,
) -> Json:
    setting: Json = {"name": name}
    start = float(parameter.initial)
    if parameter.low == parameter.high:
        setting["fixed"] = True
        usual = default or DEFAULTS["lumi"]
        bounds = min(usual.low, start), max(usual.high, start)
    if default is None or start != default.initial:
        setting["inits"] = [start]
    if default is None or bounds != (default.low, default.high):
        setting["bounds"] = [[float(end) for end in bounds]]
    return setting
