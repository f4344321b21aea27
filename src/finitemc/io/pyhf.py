"""pyhf workspaces as costs."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from finitemc._arguments import wrong
from finitemc._messages import collecting, nearest, warn
from finitemc.cost.constraints import constrained
from finitemc.cost.gamma import EffectiveBinnedNLL
from finitemc.cost.hooks import Sum
from finitemc.io import root
from finitemc.io.workspace import Node, load
from finitemc.model import systematics
from finitemc.model.modified import ModifiedTemplate
from finitemc.model.parameters import Parameter

_Fields = Mapping[str, Node]

_NUISANCE = Parameter(0.0, -5.0, 5.0, (0.0, 1.0))
#: pyhf's defaults. Modifiers that share one can share a parameter.
_DEFAULTS = {
    "normfactor": Parameter(1.0, 0.0, 10.0),
    "normsys": _NUISANCE,
    "histosys": _NUISANCE,
    "lumi": Parameter(1.0, 0.0, 10.0, (1.0, np.nan)),
    "staterror": None,
}
_REFUSED = {
    "shapesys": "If it stands for MC statistics, change its type to 'staterror'.",
    "shapefactor": "Replace the sample by one per bin, each with a normfactor.",
}
_SETTINGS = ("inits", "bounds", "fixed", "auxdata", "sigmas", "factors")


def from_pyhf(
    workspace: root.PathLike | Mapping[str, Any],
    cost: Callable[..., Any] = EffectiveBinnedNLL,
    *,
    measurement: str | None = None,
) -> Sum:
    """A constrained cost over all channels of a pyhf workspace. It does not need pyhf.

    normfactor, normsys, histosys and lumi keep pyhf's default interpolation, limits and
    start values. staterror becomes ``sumw2``, and adds no parameters. shapesys and
    shapefactor are refused.

    Parameters
    ----------
    workspace
        A path to a JSON file, or its contents.
    cost
        The class for each channel; ``functools.partial`` gives it options.
    measurement
        The one whose bounds, start values and fixed parameters hold. The default is the
        first. A fixed parameter has equal limits; set ``m.limits`` to release it.

    Returns
    -------
    A sum whose first terms are the channels, in the workspace's order.
    """
    if not callable(cost):
        raise wrong("cost", "one of finitemc's classes", cost)
    top = load(workspace).fields(
        "channels", "observations", "measurements", optional=("version", "$schema")
    )
    if "version" in top and not top["version"].text().startswith("1."):
        top["version"].fail(
            f"is {top['version'].value!r}, but only version 1 is known."
        )
    parameters = _Parameters(_settings(top["measurements"], measurement))
    channels = top["channels"].named("samples") or top["channels"].fail("is empty.")
    observations = top["observations"].named("data")
    costs = []
    for name, channel in channels.items():
        if name not in observations:
            top["observations"].fail(
                f"lacks the channel {name!r}. {nearest(name, observations)}"
            )
        data = observations[name]["data"].numbers(signed=False)
        samples = channel["samples"].named("data", "modifiers") or channel[
            "samples"
        ].fail("is empty.")
        model = {
            key: _sample(sample, len(data), parameters)
            for key, sample in samples.items()
        }
        costs.append(_channel(name, cost, data, model))
    parameters.warn_unused()
    return constrained(Sum(*costs))


def _channel(name: str, cost: Callable[..., Any], *arguments: Any) -> Any:
    """The cost of a channel, with its name in every message."""
    with collecting() as messages:
        try:
            built = cost(*arguments)
        except ValueError as error:
            raise ValueError(f"Channel {name!r}: {error}") from None
    for message in messages:
        warn(f"Channel {name!r}: {message}")
    return built


def _settings(measurements: Node, name: str | None) -> dict[str, dict[str, Node]]:
    known = measurements.named("config") or measurements.fail("is empty.")
    if name is not None and str(name) not in known:
        measurements.fail(f"has none named {name!r}. {nearest(name, known)}")
    config = known[next(iter(known)) if name is None else name]["config"]
    return config.fields("parameters", optional=("poi",))["parameters"].named(
        optional=_SETTINGS
    )


class _Parameters:
    """The parameters of modifiers, with the measurement's settings."""

    def __init__(self, settings: Mapping[str, _Fields]) -> None:
        self._settings = settings
        self._kinds: dict[str, str] = {}
        self._claimed: dict[tuple[str, str], Parameter | None] = {}

    def claim(self, name: str, kind: str, modifier: Node) -> Parameter | None:
        """Note a modifier's use of a name. Returns its parameter, unless it is a staterror."""
        if (name, kind) not in self._claimed:
            self._check_kind(name, kind, modifier)
            scalar = None if kind == "staterror" else self._scalar(name, modifier)
            self._claimed[name, kind] = scalar
        return self._claimed[name, kind]

    def _check_kind(self, name: str, kind: str, modifier: Node) -> None:
        if kind in _REFUSED:
            modifier.fail(
                f"is the {kind} {name!r}, whose per-bin parameters finitemc does not have. "
                f"{_REFUSED[kind]}"
            )
        if kind not in _DEFAULTS:
            modifier.fail(f"has the unknown type {kind!r}. {nearest(kind, _DEFAULTS)}")
        if (
            _DEFAULTS[first := self._kinds.setdefault(name, kind)]
            is not _DEFAULTS[kind]
        ):
            modifier.fail(
                f"makes {name!r} a {kind}, but it is a {first} already. Rename one."
            )

    def _scalar(self, name: str, modifier: Node) -> Parameter:
        """The parameter of a modifier that has one."""
        kind, given = self._kinds[name], self._settings.get(name, {})
        start, low, high, constraint = _DEFAULTS[kind] or Parameter()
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

    def keeps_variance(self, name: str) -> bool:
        """Whether a staterror is free. Its factors must be centred on 1."""
        given = self._settings.get(name, {})
        fixed = "fixed" in given and given["fixed"].flag()
        for key in ("sigmas", "factors", "auxdata", *["inits"] * fixed):
            if key in given and (
                key in ("sigmas", "factors") or (given[key].numbers() != 1).any()
            ):
                given[key].fail(
                    f"changes the staterror {name!r}, which has no parameters here. Remove "
                    "it, and change the samples instead."
                )
        return not fixed

    def warn_unused(self) -> None:
        """Tell of settings whose names may be misspelt."""
        for name in self._settings:
            # Conversions from HistFactory set lumi, whether a sample uses it or not.
            if name not in self._kinds and name != "lumi":
                warn(
                    f"The measurement sets {name!r}, but no modifier has that name. "
                    f"{nearest(name, self._kinds)}"
                )


def _sample(fields: _Fields, bins: int, parameters: _Parameters) -> ModifiedTemplate:
    """A template with HistFactory's modifiers."""
    sample = ModifiedTemplate(np.array([fields["data"].numbers(bins), np.zeros(bins)]))
    seen = set()
    for modifier in fields["modifiers"].items():
        name, kind, _ = modifier.values("name", "type", "data")
        if not type(name) is type(kind) is str:
            name, kind = modifier.member("name").text(), modifier.member("type").text()
        key, data = (name, kind), modifier.member("data")
        if key in seen:
            modifier.fail(f"repeats the {key[1]} {key[0]!r} in its sample. Remove one.")
        seen.add(key)
        if (parameter := parameters.claim(*key, modifier)) is None:
            errors = data.numbers(bins, signed=False)
            sample.moments[1] += parameters.keeps_variance(key[0]) * errors**2
        else:
            sample.parameters[key[0]] = parameter
            _add_effect(sample, *key, data)
    return sample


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
