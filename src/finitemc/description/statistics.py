"""Nuisances in each bin, with which HistFactory and Combine allow for the MC's noise."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np

from finitemc._typing import Bools, Floats
from finitemc.description.constraints import Constraint, Gaussian, PoissonCount
from finitemc.description.parameters import Parameter

#: pyhf's bounds on a constrained factor. A shapefactor may go down to zero.
LOWEST_FACTOR, HIGHEST_FACTOR = 1e-10, 10.0
# The square of a relative error beyond this, or below its inverse, would overflow.
_LARGEST_RELATIVE_ERROR = 1e100


@dataclass(frozen=True, eq=False)
class BinFactors:
    """A factor γ in each bin, which a group of samples shares. Arrays run over the bins."""

    #: It is empty if no file has named it.
    name: str
    #: HistFactory's word for it. A shapefactor has no constraint.
    kind: Literal["staterror", "shapesys", "shapefactor"]
    #: By the name of each sample in the group, the errors of its histogram, before any factor.
    errors: Mapping[str, Floats]
    #: Whether the constraint is a count of 1/relative_error² events, and not a Gaussian.
    poisson: bool
    relative_error: Floats
    #: The γ that the constraint prefers.
    centre: Floats
    start: Floats
    #: Equal bounds fix γ.
    low: Floats
    high: Floats
    #: The index of this channel's first γ, which is not zero if the name spans channels.
    first: int = 0

    @classmethod
    def of_errors(
        cls,
        name: str,
        kind: Literal["staterror", "shapesys", "shapefactor"],
        errors: Mapping[str, Floats],
        nominal: Floats,
        poisson: bool,
    ) -> Self:
        """Factors with pyhf's defaults. ``nominal`` is the yield of the whole group."""
        ones = np.ones(len(nominal))
        if kind == "shapefactor":
            high = HIGHEST_FACTOR * ones
            return cls(name, kind, errors, False, ones, ones, ones, 0 * ones, high)
        error = np.sqrt(sum(each**2 for each in errors.values()))
        has_yield = nominal * _LARGEST_RELATIVE_ERROR > error
        free = has_yield & (error * _LARGEST_RELATIVE_ERROR > nominal)
        relative = np.divide(error, nominal, out=ones.copy(), where=free)
        low = np.where(free, LOWEST_FACTOR, 1.0)
        high = np.where(free, HIGHEST_FACTOR, 1.0)
        return cls(name, kind, errors, poisson, relative, ones, ones, low, high)

    @property
    def default_bounds(self) -> tuple[float, float]:
        """pyhf's bounds on a γ that is free."""
        return 0.0 if self.kind == "shapefactor" else LOWEST_FACTOR, HIGHEST_FACTOR

    @property
    def free(self) -> Bools:
        """The bins whose γ can move."""
        return self.low < self.high

    @property
    def differs_from_one(self) -> Bools:
        """The bins whose γ is not fixed at 1."""
        return np.asarray(
            (self.low != 1) | (self.high != 1) | (self.kind == "shapefactor")
        )

    @property
    def events(self) -> Floats:
        """The mean of a Poisson constraint at γ = 1."""
        return self.relative_error**-2.0

    def in_bins(self, kept: Bools) -> Self:
        """The factors of some bins only."""
        fields = "relative_error", "centre", "start", "low", "high"
        arrays: dict[str, Any] = {name: getattr(self, name)[kept] for name in fields}
        return replace(
            self,
            errors={name: own[kept] for name, own in self.errors.items()},
            **arrays,
        )

    def parameter_names(self) -> list[str | None]:
        """The name of each bin's γ as a parameter of the fit, or ``None`` if it needs none."""
        return [
            f"{self.name}[{self.first + i}]" if acts else None
            for i, acts in enumerate(self.differs_from_one.tolist())
        ]

    def parameters(self) -> dict[str, Parameter]:
        """The parameters with those names."""
        return {
            name: Parameter(
                float(self.start[i]),
                float(self.low[i]),
                float(self.high[i]),
                self._constraint(i),
                technical_bounds=True,
            )
            for i, name in enumerate(self.parameter_names())
            if name is not None
        }

    def _constraint(self, i: int) -> Constraint | None:
        if self.kind == "shapefactor":
            return None
        centre = float(self.centre[i])
        error = float(self.relative_error[i])
        if self.poisson:
            return PoissonCount(centre / error**2, 1 / error**2)
        return Gaussian.of(centre, error)


@dataclass(frozen=True)
class AutoMCStats:
    """Combine's rule that chooses each bin's nuisances from its effective number of MC events."""

    #: With more events than this, all samples of a bin share one Gaussian.
    threshold: float
    #: Whether those events include the signals'.
    includes_signal: bool
    #: The names of the samples that are signals.
    signals: frozenset[str] = frozenset()


Statistics = BinFactors | AutoMCStats
