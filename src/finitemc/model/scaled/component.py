"""Any component times a factor."""

from collections.abc import Callable
from typing import Any

import numpy as np

from finitemc._trace.bin_function import BinFunction
from finitemc._trace.user.arguments import PlainWeight
from finitemc._trace.user.user_function import UserFunction
from finitemc.binning.grid import Grid
from finitemc.description.sample import Sample
from finitemc.model.component import Component
from finitemc.model.lowering import lower
from finitemc.model.scaled.extra_variance import ExtraVariance
from finitemc.model.scaled.function import GridFunction
from finitemc.model.scaled.source import ScaledSource
from finitemc.model.templates.template import as_component


class Scaled(Component):
    """Any component times a factor for each bin, such as a detector's response.

    Both functions take named parameters, as a `Template`'s scale does, and return a number or
    an array of the data's shape, in which an axis may have the length 1. They are compiled
    with exact derivatives if they can be, and otherwise run in Python.

    Parameters
    ----------
    component
        A component, or a histogram, which is a `Template` with a free scale.
    factor
        It multiplies ``sumw``, and its square multiplies ``sumw2``.
    variance
        It adds to ``sumw2``, as for the uncertainty of the factor itself.

    Examples
    --------
    >>> import finitemc as fm
    >>> slopes = np.array([0.5, 2.0])
    >>> sample = fm.Template([10, 20], 1.0, variance="poisson")
    >>> model = Scaled(sample, lambda dom=1.0: 1 + (dom - 1) * slopes)
    >>> fm.EffectiveBinnedNLL([11, 25], model).prediction([1.1])[0]
    array([10.5, 24. ])
    """

    def __init__(
        self,
        component: Any,
        factor: Callable[..., Any],
        variance: Callable[..., Any] | None = None,
    ) -> None:
        self._component = as_component(component, "the component of Scaled")
        self._histograms = self._component._histograms
        self._observables = self._component._observables
        self._factor = _traced(factor, "The factor of Scaled")
        self._variance = None
        if variance is not None:
            self._variance = _traced(variance, "The variance of Scaled")

    def __repr__(self) -> str:
        return f"<{self._component!r} scaled by {list(self._factor.parameters)}>"

    def _describe(self, name: str, grid: Grid) -> Sample:
        factor = GridFunction(name, self._factor, grid)
        scaled = ScaledSource(
            lower(self._component._describe(name, grid), grid), factor
        )
        if self._variance is None:
            return Sample.calculated("Scaled", scaled)
        variance = GridFunction(name, self._variance, grid)
        return Sample.calculated("Scaled", ExtraVariance(scaled, variance))


def _traced(given: Callable[..., Any], role: str) -> BinFunction:
    function = UserFunction(given, role, 0, [()])
    first = PlainWeight(function, [], ()).result(function.start)
    if hasattr(first, "axes") or (isinstance(first, tuple) and np.ndim(first[0])):
        raise TypeError(
            f"{role} must return a number or a plain array, not a {type(first).__name__}."
        )
    return BinFunction(function, np.shape(first))
