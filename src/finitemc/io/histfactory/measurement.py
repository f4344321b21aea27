"""The parameters of a workspace's modifiers, with the settings of its measurement."""

from collections.abc import Mapping

from finitemc._messages import nearest, warn
from finitemc.description.constraints import Gaussian
from finitemc.description.modifiers.systematic import UNIT_GAUSSIAN
from finitemc.description.parameters import Parameter
from finitemc.io.histfactory.nodes import Node

Settings = Mapping[str, Node]

_NUISANCE = Parameter(0.0, -5.0, 5.0, UNIT_GAUSSIAN, technical_bounds=True)
#: pyhf's defaults for the modifiers with one parameter. A lumi's width is the measurement's.
DEFAULTS = {
    "normfactor": Parameter(1.0, 0.0, 10.0, technical_bounds=True),
    "normsys": _NUISANCE,
    "histosys": _NUISANCE,
    "lumi": Parameter(1.0, 0.0, 10.0, Gaussian.of(1.0, 1.0), technical_bounds=True),
}
_KINDS = *DEFAULTS, "staterror", "shapesys", "shapefactor"
_KEYS = "inits", "bounds", "fixed", "auxdata", "sigmas", "factors"


class Measurement:
    """The measurement of this name in a workspace's list, or else the first."""

    def __init__(self, measurements: Node, name: str | None) -> None:
        known = measurements.named("config") or measurements.fail("is empty.")
        if name is not None and str(name) not in known:
            measurements.fail(f"has none named {name!r}. {nearest(name, known)}")
        chosen = known[next(iter(known)) if name is None else name]
        config = chosen["config"].fields("parameters", optional=("poi",))
        self.poi = config["poi"].text() if "poi" in config else None
        self._settings = config["parameters"].named(optional=_KEYS)
        self._kinds: dict[str, str] = {}
        self._claimed: dict[tuple[str, str], Parameter | None] = {}

    def settings(self, name: str) -> Settings:
        """What it says about one parameter."""
        return self._settings.get(name, {})

    def claim(self, name: str, kind: str, modifier: Node) -> Parameter | None:
        """Note a modifier's use of a name. Returns its parameter, unless it has one in each bin."""
        key = name, kind
        known = self._claimed.get(key)
        if known is not None:
            return known
        if key not in self._claimed:
            self._check_kind(name, kind, modifier)
            self._claimed[key] = (
                self._parameter(name, modifier) if kind in DEFAULTS else None
            )
        elif kind == "shapesys":
            modifier.fail(
                f"repeats the shapesys {name!r}, which cannot be shared. Rename one."
            )
        return self._claimed[key]

    def _check_kind(self, name: str, kind: str, modifier: Node) -> None:
        if kind not in _KINDS:
            modifier.fail(f"has the unknown type {kind!r}. {nearest(kind, _KINDS)}")
        first = self._kinds.setdefault(name, kind)
        if first != kind and {first, kind} != {"normsys", "histosys"}:
            modifier.fail(
                f"makes {name!r} a {kind}, but it is a {first} already. Rename one."
            )

    def _parameter(self, name: str, modifier: Node) -> Parameter:
        kind = self._kinds[name]
        given = self.settings(name)
        default = DEFAULTS[kind]
        if kind == "lumi" and "sigmas" not in given:
            modifier.fail(f"is a lumi, so the measurement must give {name!r} 'sigmas'.")
        if not given:
            return default
        meaningless = (
            ["factors"] if default.constraint else ["factors", "auxdata", "sigmas"]
        )
        for key in meaningless:
            if key in given:
                given[key].fail(f"has no meaning for the {kind} {name!r}. Remove it.")
        start = _number(given, "inits", default.initial)
        low, high = default.low, default.high
        if "bounds" in given:
            ends = given["bounds"].items(1)[0].items(2)
            low, high = (end.number(infinite=True) for end in ends)
        if not low <= start <= high:
            given["name"].fail(
                f"is {name!r}, which starts at {start:g}, outside its bounds ({low:g}, "
                f"{high:g}). Change its inits or its bounds."
            )
        if "fixed" in given and given["fixed"].flag():
            low = high = start
        parameter = default._replace(start=start, low=low, high=high)
        if default.constraint is None:
            return parameter
        centre = _number(given, "auxdata", default.initial)
        width = _number(given, "sigmas", 1.0, positive=True)
        return parameter._replace(constraint=Gaussian.of(centre, width))

    def warn_of_unused_settings(self) -> None:
        """Warn of settings whose names may be misspelt."""
        for name in self._settings:
            # Conversions from HistFactory set lumi, whether a sample uses it or not.
            if name not in self._kinds and name != "lumi":
                warn(
                    f"The measurement sets {name!r}, but no modifier has that name. "
                    f"{nearest(name, self._kinds)}"
                )


def _number(given: Settings, key: str, default: float, positive: bool = False) -> float:
    if key not in given:
        return default
    return given[key].items(1)[0].number(positive=positive)
