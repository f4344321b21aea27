"""Components that a user's function computes bin by bin."""

import copy
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from finitemc._messages import listing, warn
from finitemc._trace.checks import Checks
from finitemc._trace.user.differences import with_derivatives
from finitemc._trace.user.user_function import UserFunction
from finitemc._typing import Floats
from finitemc.binning.contents import read, with_variances
from finitemc.binning.grid import Grid
from finitemc.binning.moments import simulated
from finitemc.description.parameters import point_text
from finitemc.description.sample import Sample
from finitemc.model.component import Component
from finitemc.model.source import Source

# Relative to the largest value of a cumulative distribution: the rounding of its differences.
_ROUNDING = 1e-14
# Edges in one, two and three dimensions, with which to try a function before the data are known.
_SOME_EDGES = [[np.tile([0.5, 1.0, 2.0], (axes, 1)).squeeze()] for axes in (1, 2, 3)]


class Analytic(Component):
    """A component without MC variance, given by its scaled cumulative distribution.

    Parameters
    ----------
    scaled_cdf
        ``scaled_cdf(edges, par0, par1, ...)``, as for ``iminuit.cost.ExtendedBinnedNLL``.
        In D dimensions, ``edges`` has the shape (D, points). Defaults are start values,
        and ``Annotated`` gives limits. Its derivatives are taken numerically.
    """

    def __init__(self, scaled_cdf: Callable[..., Any]) -> None:
        self._function = UserFunction(
            scaled_cdf, "The scaled_cdf of Analytic", 1, _SOME_EDGES
        )

    def __repr__(self) -> str:
        parameters = listing(map(repr, self._function.parameters))
        return f"<Analytic {self._function.name!r}: parameters [{parameters}]>"

    def _describe(self, name: str, grid: Grid) -> Sample:
        return Sample.calculated(
            "Analytic", _AnalyticSource(name, self._function, grid)
        )


class Computed(Component):
    """A component from a user's own simulator.

    Parameters
    ----------
    function
        ``function(par0, par1, ...)`` returns a Weight-storage histogram, or a tuple
        ``(sumw, sumw2)``. Defaults are start values, and ``Annotated`` gives limits. It
        must be smooth, so fix its random seed. Its derivatives are taken numerically.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = UserFunction(function, "The function of Computed", 0, [()])

    def __repr__(self) -> str:
        parameters = listing(map(repr, self._function.parameters))
        return f"<Computed {self._function.name!r}: parameters [{parameters}]>"

    def _describe(self, name: str, grid: Grid) -> Sample:
        return Sample.calculated(
            "Computed", _ComputedSource(name, self._function, grid)
        )


class _FunctionSource(Source):
    def __init__(self, name: str, function: UserFunction, grid: Grid) -> None:
        self.name = name
        self.parameters = function.parameters
        # Where it predicts nothing now, it may at other parameters.
        self.occupied = np.ones(grid.size, bool)
        self.checks = [Checks.of(function)]
        self._function = function
        self._grid = grid

    @abstractmethod
    def _moments(self, values: Floats) -> Floats:
        """``sumw`` and ``sumw2`` with shape (2, bins)."""

    def _checked(self, values: Floats) -> Floats:
        try:
            return self._moments(values)
        except ValueError as error:
            raise ValueError(
                f"At {point_text(self.parameters, values)}: {error}"
            ) from error

    def evaluate(self, values: Floats, derivatives: bool = False) -> Floats:
        if derivatives:
            return with_derivatives(self._checked, values, self.parameters)
        return self._checked(values)[np.newaxis]


class _AnalyticSource(_FunctionSource):
    def __init__(self, name: str, function: UserFunction, grid: Grid) -> None:
        super().__init__(name, function, grid)
        grid.require_edges(f"Sample {name!r}")
        if any(axis.categories is not None for axis in grid.axes):
            raise ValueError(
                f"Sample {name!r} is Analytic, which needs edges, but the data have an "
                "axis of categories. Use Computed, or one cost per category."
            )
        corners = np.meshgrid(*grid.edges(), indexing="ij")
        self._corners_shape = corners[0].shape
        self._corners = np.stack(corners).reshape(len(corners), -1).squeeze()

    def _moments(self, values: Floats) -> Floats:
        subject = f"sample {self.name!r}"
        cdf = np.asarray(self._function(values, self._corners.copy()), np.float64)
        if cdf.size != self._corners.shape[-1]:
            raise ValueError(
                f"The scaled_cdf of {subject} returned the shape {cdf.shape}. It must "
                f"return one value for each of the {self._corners.shape[-1]} edges."
            )
        sumw: Floats = cdf.reshape(self._corners_shape)
        with np.errstate(invalid="ignore"):
            for dimension in range(sumw.ndim):
                sumw = np.diff(sumw, axis=dimension)
        sumw = sumw.ravel()
        self._grid.refuse(
            ~np.isfinite(sumw),
            sumw,
            f"{subject} is not finite",
            "Limit its parameters.",
        )
        rounding = (sumw < 0) & (sumw > -_ROUNDING * np.abs(cdf).max())
        return np.stack([np.where(rounding, 0.0, sumw), np.zeros(len(sumw))])

    def resampled(self, factors: Floats) -> Self:
        return self


class _ComputedSource(_FunctionSource):
    _fluctuation: Floats | float = 1.0

    def _moments(self, values: Floats) -> Floats:
        subject = f"sample {self.name!r}"
        result = self._function(values)
        pair = isinstance(result, tuple | list) and len(result) == 2
        if pair and np.shape(result[0]) == np.shape(result[1]) != ():
            if isinstance(result, list) and np.size(result) == 4:
                warn(
                    f"The function of {subject} returns a list of two pairs, which is taken as "
                    "(sumw, sumw2). Return a tuple for that, or an array with a row for each bin."
                )
            contents = with_variances(read(result[0], subject), result[1], subject)
        else:
            contents = read(result, subject)
        return simulated(contents, self._grid, subject) * self._fluctuation

    def resampled(self, factors: Floats) -> Self:
        toy = copy.copy(self)
        toy._fluctuation = self._fluctuation * factors
        toy.occupied = toy._fluctuation > 0
        return toy
