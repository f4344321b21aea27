"""Reading a staterror, a shapesys or a shapefactor: a factor in each bin of some samples."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from finitemc._typing import Floats
from finitemc.description.statistics import BinFactors
from finitemc.io.histfactory.measurement import Settings
from finitemc.io.histfactory.nodes import Node
from finitemc.solver.newton.minimizer import MOST_PARAMETERS

# Relative: a setting this close to pyhf's default is that default, written out.
_SAME_SETTING = 1e-9
_MEANINGLESS = {
    "staterror": {"factors"},
    "shapesys": {"sigmas"},
    "shapefactor": {"factors", "sigmas", "auxdata"},
}


@dataclass
class PerBinUse:
    """The use of one such name in one channel, while the workspace is being read."""

    name: str
    kind: Any
    #: Its first modifier there.
    node: Node
    bins: int
    #: By sample, the errors; zeros for a shapefactor.
    errors: dict[str, Floats] = field(default_factory=dict)
    #: Where its bins begin among those that the name has in all channels, and how many those are.
    first: int = 0
    total: int = 0

    def default_factors(self, nominal: Floats, poisson_staterror: bool) -> BinFactors:
        """Its factors before any setting. ``nominal`` is the yield of its samples."""
        poisson = self.kind == "shapesys" or poisson_staterror
        factors = BinFactors.of_errors(
            self.name, self.kind, self.errors, nominal, poisson
        )
        return replace(factors, first=self.first) if self.first else factors

    def with_settings(self, factors: BinFactors, given: Settings) -> BinFactors:
        """The factors as the measurement sets them."""
        if not given:
            return factors
        for key in given.keys() & _MEANINGLESS[self.kind]:
            given[key].fail(
                f"has no meaning for the {self.kind} {self.name!r}. Remove it."
            )
        return self._with_bounds(self._with_constraint(factors, given), given)

    def _own(self, setting: Node) -> list[Node]:
        """This channel's entries of a setting."""
        return setting.items(self.total)[self.first : self.first + self.bins]

    def _numbers(self, setting: Node, signed: bool = True) -> Floats:
        return setting.numbers(self.total, signed=signed)[
            self.first : self.first + self.bins
        ]

    def _positive(self, setting: Node) -> Floats:
        return np.array([each.number(positive=True) for each in self._own(setting)])

    def _with_constraint(self, factors: BinFactors, given: Settings) -> BinFactors:
        if self.kind == "shapesys":
            counts = events = factors.events
            if "factors" in given:
                events = self._positive(given["factors"])
            if "auxdata" in given:
                counts = self._numbers(given["auxdata"], signed=False)
            return replace(factors, relative_error=events**-0.5, centre=counts / events)
        if "sigmas" in given:
            factors = replace(factors, relative_error=self._positive(given["sigmas"]))
        if "auxdata" in given:
            centre = self._numbers(given["auxdata"], signed=not factors.poisson)
            factors = replace(factors, centre=centre)
        return factors

    def _with_bounds(self, factors: BinFactors, given: Settings) -> BinFactors:
        free = factors.free
        start = self._numbers(given["inits"]) if "inits" in given else factors.start
        low, high = (np.full(self.bins, end) for end in factors.default_bounds)
        if "bounds" in given:
            pairs = (each.items(2) for each in self._own(given["bounds"]))
            low, high = np.transpose(
                [[x.number(infinite=True) for x in pair] for pair in pairs]
            )
        if not ((low <= start) & (start <= high)).all():
            given["name"].fail(
                f"is {self.name!r}, which starts outside its bounds. Change those."
            )
        if factors.poisson:
            low = low.clip(min=0.0)
        if "fixed" in given:
            free = np.full(self.bins, not given["fixed"].flag())
        low, high = np.where(free, low, start), np.where(free, high, start)
        return replace(factors, start=start, low=low, high=high)

    def require_default(
        self, default: BinFactors, factors: BinFactors, given: Settings
    ) -> None:
        """Refuse settings that a likelihood of sumw2 cannot follow."""
        if not given:
            return
        same = np.allclose(
            [factors.relative_error, factors.centre],
            [default.relative_error, default.centre],
            rtol=_SAME_SETTING,
            atol=0,
        )
        if not same or (is_fixed(given) and (factors.start != 1).any()):
            given["name"].fail(
                f"is the {self.kind} {self.name!r}, whose constraint or value the measurement "
                "changes. Only cost='native' can follow that; else change the samples."
            )

    def require_few_bins(self) -> None:
        """Refuse more parameters than a fit takes."""
        if self.bins > MOST_PARAMETERS:
            self.node.fail(
                f"needs {self.bins:,} parameters, and a fit takes {MOST_PARAMETERS:,}. Merge bins."
            )


def is_fixed(given: Settings) -> bool:
    """Whether the measurement fixes a parameter."""
    return "fixed" in given and given["fixed"].flag()


def number_bins(uses: Iterable[PerBinUse]) -> None:
    """As in pyhf, channels share a shapefactor's bins, and a staterror's follow one another."""
    by_name: dict[str, list[PerBinUse]] = {}
    for use in uses:
        by_name.setdefault(use.name, []).append(use)
    for name, own in by_name.items():
        total = own[0].bins if own[0].kind == "shapefactor" else 0
        for use in own:
            if use.kind != "shapefactor":
                use.first = total
                total += use.bins
            elif use.bins != total:
                use.node.fail(
                    f"has {use.bins} bins, but {name!r} has {total} elsewhere. Rename one."
                )
        for use in own:
            use.total = total
