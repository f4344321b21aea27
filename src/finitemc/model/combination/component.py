"""A sum of templates that were filled from the same events."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from finitemc._arguments import wrong
from finitemc._messages import listing
from finitemc._trace.user.linear_weight import LinearWeight
from finitemc.binning.contents import Contents, read
from finitemc.binning.grid import Grid
from finitemc.description.modifiers.systematic import (
    Systematic,
    checked_systematics,
    histograms_of,
)
from finitemc.description.sample import Sample
from finitemc.model.combination.covariance import (
    checked_covariance,
    fully_correlated,
    is_sequence,
    read_covariance,
)
from finitemc.model.combination.event_classes import event_classes
from finitemc.model.combination.source import CombinationSource
from finitemc.model.component import Component
from finitemc.model.events.reweighted import with_systematics

_ROLE = "The coefficient function of Combination"


class Combination(Component):
    """A sum Σ cᵢ hᵢ of templates that were filled from the same events, with other weights.

    This is the form of EFT operators, of interference, and of form factors. The templates
    share their noise, so ``sumw2`` is Σ cᵢ cⱼ ``covariance[i][j]``. Both sums are then what
    `Reweighted` gives for the events themselves. Toys and debiasing keep the correlation too.

    Parameters
    ----------
    templates
        A list of histograms or arrays. A dict or a ``hist.Stack`` counts in its order.
    coefficients
        A function of named parameters, as a `Template`'s scale, that returns a list with one
        number for each template. It is compiled with exact derivatives, as a weight is.
    covariance
        ``covariance[i][j]`` is a histogram or array of Σ wᵢ wⱼ, where wᵢ is an event's weight
        in template i. `fill_hist` fills it. Without it, the templates are taken as fully
        correlated, with a warning: their errors add linearly, with the signs of their yields.
    systematics
        A `LogNormal` or a `Morph` per parameter name. A `Morph` multiplies each bin by its
        ratio to this sample at the start values.

    Examples
    --------
    One bin has two events, with the weights 1 + 3c and 2 − c.

    >>> import finitemc as fm
    >>> covariance = [[[5.0], [1.0]], [[1.0], [10.0]]]
    >>> sample = Combination([[3.0], [2.0]], lambda c=0.0: [1, c], covariance)
    >>> sumw, error = fm.EffectiveBinnedNLL([4], sample).prediction([1.0])
    >>> sumw.round(9), (error**2).round(9)
    (array([5.]), array([17.]))
    """

    def __init__(
        self,
        templates: Any,
        coefficients: Callable[..., Any],
        covariance: Any = None,
        *,
        systematics: Mapping[str, Systematic] | None = None,
    ) -> None:
        self._templates = _read_templates(templates)
        size = len(self._templates)
        self._weight = LinearWeight(coefficients, _ROLE, size)
        self._covariance: list[list[Contents]] | None = None
        if covariance is not None:
            self._covariance = read_covariance(covariance, size)
        self._systematics = checked_systematics(systematics)
        self._histograms = [*self._as_given(), *histograms_of(self._systematics)]
        #: The last grid and the source on it, kept for the next cost on that grid.
        self._last: tuple[Grid, CombinationSource] | None = None

    def _as_given(self) -> list[Contents]:
        """The templates, for working out the axes of data that have none."""
        if self._covariance is None:
            return self._templates
        # A covariance of a template's own shape shows that a last axis of 2 holds bins.
        variances = self._covariance[0][0].values
        return [
            each._replace(variances=variances)
            if each.values.shape == variances.shape
            else each
            for each in self._templates
        ]

    def __repr__(self) -> str:
        parameters = listing(map(repr, self._weight.parameters | self._systematics))
        way = "taken as fully correlated"
        if self._covariance is not None:
            way = "with their covariance"
        return f"<Combination: {len(self._templates)} templates {way}, parameters [{parameters}]>"

    def _describe(self, name: str, grid: Grid) -> Sample:
        last = self._last
        if last is None or not last[0].same_as(grid):
            last = grid, self._source(name, grid)
            self._last = last
        source = last[1].renamed(name)
        return with_systematics("Combination", source, self._systematics, grid)

    def _source(self, name: str, grid: Grid) -> CombinationSource:
        subject = f"sample {name!r}"
        aligned = [
            grid.align(each, f"template {i} of {subject}")
            for i, each in enumerate(self._templates)
        ]
        sumw = np.transpose([values for values, _ in aligned])
        variances = [stored for _, stored in aligned]
        if self._covariance is None:
            covariance = fully_correlated(sumw, variances, subject)
        else:
            covariance = checked_covariance(self._covariance, variances, grid, subject)
        return CombinationSource(name, self._weight, event_classes(sumw, covariance))


def _read_templates(given: Any) -> list[Contents]:
    if isinstance(given, Mapping):
        given = list(given.values())
    if not is_sequence(given):
        raise wrong("templates", "a list of histograms or arrays", given)
    if len(given) == 0:
        raise ValueError("Combination needs at least one template.")
    if any(isinstance(each, Component) for each in given):
        raise TypeError(
            "The templates of a Combination are plain histograms or arrays. Put a scale into "
            "its coefficients, and pass systematics= to the Combination itself."
        )
    return [read(each, f"template {i}") for i, each in enumerate(given)]
