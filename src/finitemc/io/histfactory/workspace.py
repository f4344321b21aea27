"""pyhf workspaces as costs."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from finitemc._messages import nearest, warn
from finitemc._typing import Floats
from finitemc.cost.constraints import constrained
from finitemc.cost.gamma import EffectiveBinnedNLL
from finitemc.cost.hooks import Sum
from finitemc.description.parameters import Parameter
from finitemc.io import channels
from finitemc.io.histfactory import per_bin
from finitemc.io.histfactory.nodes import Node, load
from finitemc.io.histfactory.patches import patched
from finitemc.io.histfactory.per_bin import BinFactors
from finitemc.io.root import rootfile
from finitemc.likelihoods.native import HIGH, LOW
from finitemc.model.templates import systematics
from finitemc.model.templates.modified import ModifiedTemplate

_Fields = Mapping[str, Node]

_NUISANCE = Parameter(0.0, -5.0, 5.0, (0.0, 1.0))
#: pyhf's defaults. Modifiers that share one can share a parameter.
_DEFAULTS = {
    "normfactor": Parameter(1.0, 0.0, 10.0),
    "normsys": _NUISANCE,
    "histosys": _NUISANCE,
    "lumi": Parameter(1.0, 0.0, 10.0, (1.0, np.nan)),
}
_KINDS = *_DEFAULTS, *per_bin.KINDS
_SETTINGS = ("inits", "bounds", "fixed", "auxdata", "sigmas", "factors")


def from_pyhf(
    workspace: rootfile.PathLike | Mapping[str, Any],
    cost: channels.Choice = EffectiveBinnedNLL,
    patch: Any = None,
    *,
    measurement: str | None = None,
    blind: Any = False,
) -> Sum:
    """A constrained cost over all channels of a pyhf workspace. It does not need pyhf.

    Modifiers keep pyhf's default interpolation, limits and start values.

    Parameters
    ----------
    workspace
        A path to a JSON file, or its contents.
    cost
        ``"native"`` is pyhf's own likelihood. Any class of cost takes staterror and shapesys
        as ``sumw2``; ``functools.partial`` gives it options.
    patch
        A JSON patch or its path, a pair ``(patchset, name)``, or a list of those.
    measurement
        The one whose bounds, start values and fixed parameters hold. The default is the
        first. A fixed parameter has equal limits; set ``m.limits`` to release it.
    blind
        The names of channels to blind, or patterns such as ``"SR*"``; or by name, the blind bins.

    Returns
    -------
    A sum with the workspace's ``channels``, which are its first terms, and its ``poi``.
    """
    native, source = channels.is_native(cost), load(workspace)
    top = (source if patch is None else patched(source, patch)).fields(
        "channels", "observations", "measurements", optional=("version", "$schema")
    )
    if "version" in top and not top["version"].text().startswith("1."):
        top["version"].fail(
            f"is {top['version'].value!r}, but only version 1 is known."
        )
    config = _config(top["measurements"], measurement)
    parameters = _Parameters(config["parameters"].named(optional=_SETTINGS))
    listed = top["channels"].named("samples") or top["channels"].fail("is empty.")
    observations, drafts = top["observations"].named("data"), {}
    for name, channel in listed.items():
        if name not in observations:
            top["observations"].fail(
                f"lacks the channel {name!r}. {nearest(name, observations)}"
            )
        data = observations[name]["data"].numbers(signed=False)
        drafts[name] = _Draft(data, channel["samples"], parameters)
    _number_bins(drafts)
    hidden = channels.blinded(blind, drafts)
    costs, constraints = [], list[Any]()
    for name, draft in drafts.items():
        groups = draft.place_factors(native, constraints)
        costs.append(
            channels.channel(name, cost, draft.data, draft.model, groups, hidden[name])
        )
    parameters.warn_unused()
    total = constrained([*costs, *constraints])
    poi = config["poi"].text() if "poi" in config else None
    total.poi = poi if poi in total.start else None  # a background model lacks it
    return total


def _config(measurements: Node, name: str | None) -> dict[str, Node]:
    known = measurements.named("config") or measurements.fail("is empty.")
    if name is not None and str(name) not in known:
        measurements.fail(f"has none named {name!r}. {nearest(name, known)}")
    config = known[next(iter(known)) if name is None else name]["config"]
    return config.fields("parameters", optional=("poi",))


class _Parameters:
    """The parameters of modifiers, with the measurement's settings."""

    def __init__(self, settings: Mapping[str, _Fields]) -> None:
        self.settings = settings
        self._kinds: dict[str, str] = {}
        self._claimed: dict[tuple[str, str], Parameter | None] = {}

    def claim(self, name: str, kind: str, modifier: Node) -> Parameter | None:
        """Note a modifier's use of a name. Returns its parameter, unless it has one per bin."""
        if kind == "shapesys" and (name, kind) in self._claimed:
            modifier.fail(
                f"repeats the shapesys {name!r}, which cannot be shared. Rename one."
            )
        if (name, kind) not in self._claimed:
            self._check_kind(name, kind, modifier)
            scalar = None if kind in per_bin.KINDS else self._scalar(name, modifier)
            self._claimed[name, kind] = scalar
        return self._claimed[name, kind]

    def _check_kind(self, name: str, kind: str, modifier: Node) -> None:
        if kind not in _KINDS:
            modifier.fail(f"has the unknown type {kind!r}. {nearest(kind, _KINDS)}")
        first = self._kinds.setdefault(name, kind)
        if first != kind and {first, kind} != {"normsys", "histosys"}:
            modifier.fail(
                f"makes {name!r} a {kind}, but it is a {first} already. Rename one."
            )

    def _scalar(self, name: str, modifier: Node) -> Parameter:
        """The parameter of a modifier that has one."""
        kind, given = self._kinds[name], self.settings.get(name, {})
        start, low, high, constraint = _DEFAULTS[kind]
        for key in ("factors", *(() if constraint else ("auxdata", "sigmas"))):
            if key in given:
                given[key].fail(f"has no meaning for the {kind} {name!r}. Remove it.")

        def setting(key: str, default: float, positive: bool = False) -> float:
            return (
                given[key].items(1)[0].number(positive=positive)
                if key in given
                else default
            )

        start = setting("inits", start or 0.0)
        if "bounds" in given:
            ends = given["bounds"].items(1)[0].items(2)
            low, high = (end.number(infinite=True) for end in ends)
        if not low <= start <= high:
            given["name"].fail(
                f"is {name!r}, which starts at {start:g}, outside its bounds ({low:g}, "
                f"{high:g}). Change its inits or its bounds."
            )
        if constraint:
            constraint = (
                setting("auxdata", constraint[0]),
                setting("sigmas", constraint[1], True),
            )
            if np.isnan(constraint[1]):
                modifier.fail(
                    f"is a lumi, so the measurement must give {name!r} 'sigmas'."
                )
        if "fixed" in given and given["fixed"].flag():
            low = high = start
        return Parameter(start, low, high, constraint)

    def warn_unused(self) -> None:
        """Tell of settings whose names may be misspelt."""
        for name in self.settings:
            # Conversions from HistFactory set lumi, whether a sample uses it or not.
            if name not in self._kinds and name != "lumi":
                warn(
                    f"The measurement sets {name!r}, but no modifier has that name. "
                    f"{nearest(name, self._kinds)}"
                )


class _Draft:
    """A channel, before its per-bin modifiers are placed."""

    def __init__(self, data: Floats, samples: Node, parameters: _Parameters) -> None:
        self.data, self._parameters = data, parameters
        self.factors: dict[str, BinFactors] = {}
        listed = samples.named("data", "modifiers") or samples.fail("is empty.")
        self.model = {
            name: self._sample(name, fields) for name, fields in listed.items()
        }

    def _sample(self, own_name: str, fields: _Fields) -> ModifiedTemplate:
        bins, seen = len(self.data), set()
        sample = ModifiedTemplate(
            np.array([fields["data"].numbers(bins), np.zeros(bins)])
        )
        for modifier in fields["modifiers"].items():
            name, kind, _ = modifier.values("name", "type", "data")
            if not type(name) is type(kind) is str:
                name, kind = (
                    modifier.member("name").text(),
                    modifier.member("type").text(),
                )
            key, data = (name, kind), modifier.member("data")
            if key in seen:
                modifier.fail(f"repeats the {kind} {name!r} in its sample. Remove one.")
            seen.add(key)
            if (parameter := self._parameters.claim(name, kind, modifier)) is not None:
                sample.parameters[name] = parameter
                _add_effect(sample, name, kind, data)
                continue
            if kind == "shapefactor" and data.value is not None:
                data.fail(
                    "must be null for a shapefactor. Start values go into the measurement."
                )
            errors = (
                np.zeros(bins)
                if kind == "shapefactor"
                else data.numbers(bins, signed=False)
            )
            if name not in self.factors:
                self.factors[name] = BinFactors(name, kind, modifier, bins)
            self.factors[name].errors[own_name] = errors
        return sample

    def place_factors(self, native: bool, constraints: list[Any]) -> channels.Groups:
        """Each becomes sumw2, a group whose factors the kernel solves, or parameters."""
        groups, taken = {}, set[str]()
        for each in sorted(self.factors.values(), key=lambda each: -len(each.errors)):
            given = self._parameters.settings.get(each.name, {})
            if each.kind != "shapefactor":
                each.add_variance(self.model, given, native)
                if not native:
                    continue
            rules, start = each.rules(self.model, given)
            if each.kind == "shapefactor":
                each.add_parameters(self.model, rules, start)
            elif (rules[:, LOW : HIGH + 1] == 1).all():
                continue
            elif taken.isdisjoint(each.errors):  # a product of two has no closed form
                groups[tuple(each.errors)] = rules
                taken.update(each.errors)
            else:
                constraints += each.add_parameters(self.model, rules, start)
        return groups


def _number_bins(drafts: Mapping[str, _Draft]) -> None:
    """As in pyhf, channels share a shapefactor's bins, and a staterror's follow one another."""
    by_name: dict[str, list[BinFactors]] = {}
    for channel in sorted(drafts):
        for name, each in drafts[channel].factors.items():
            by_name.setdefault(name, []).append(each)
    for name, uses in by_name.items():
        total = 0
        for each in uses:
            if each.kind != "shapefactor":
                each.first, total = total, total + each.bins
            elif each.bins != (total := uses[0].bins):
                each.node.fail(
                    f"has {each.bins} bins, but {name!r} has {total} elsewhere. Rename one."
                )
        for each in uses:
            each.total = total


def _add_effect(sample: ModifiedTemplate, name: str, kind: str, data: Node) -> None:
    if kind == "normsys":
        sample.factors.append(
            systematics.histfactory_norm(name, *data.positive("hi", "lo"))
        )
    elif kind == "histosys":
        data.values("hi_data", "lo_data")
        up, down, bins = (
            data.member("hi_data"),
            data.member("lo_data"),
            sample.moments.shape[1],
        )
        sample.shapes[name] = up.plain_numbers(bins), down.plain_numbers(bins)
    elif data.value is not None:
        data.fail(f"must be null for a {kind}. Start values go into the measurement.")
    else:
        sample.factors.append(systematics.linear(name))
