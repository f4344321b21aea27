"""A fixed histogram times a scale."""

import math
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from finitemc._arguments import flag
from finitemc._messages import listing
from finitemc._trace.bin_function import BinFunction
from finitemc._trace.user.user_function import UserFunction
from finitemc.binning.contents import read, with_variances
from finitemc.binning.grid import Grid
from finitemc.binning.moments import simulated
from finitemc.description.parameters import Parameter, merge
from finitemc.model.component import Component, Source
from finitemc.model.templates.source import TemplateSource
from finitemc.model.templates.systematics import (
    NUISANCE,
    Systematic,
    checked_systematics,
    effects,
    linear,
)


class Template(Component):
    """A simulated histogram times a scale. ``sumw2`` goes with the scale's square.

    Parameters
    ----------
    h
        A histogram, a ``numpy.histogram`` result, or an array whose optional last axis
        of 2 holds ``sumw, sumw2``.
    scale
        ``None`` is a free parameter named by the template's key, and a string names one,
        shared by name. Both start at 1 and have the limits (0, ∞). A number is fixed. A
        function computes the scale from its own named parameters.
    normalize
        Make the scale the yield. A free one then starts at the template's total.
    variance
        For a histogram that does not store its variances: ``"poisson"`` if they equal
        the values, ``"zero"``, or an array.
    systematics
        A `LogNormal` or `Morph` per parameter name. These parameters start at 0 and are
        shared by name; `constrained` adds their Gaussians.
    """

    def __init__(
        self,
        h: Any,
        scale: str | float | Callable[..., float] | None = None,
        *,
        normalize: bool = False,
        variance: str | ArrayLike | None = None,
        systematics: Mapping[str, Systematic] | None = None,
    ) -> None:
        self._contents = read(h, "the template")
        self._scale = _checked_scale(scale)
        self._normalize = flag("normalize", normalize)
        if isinstance(variance, str):
            if variance not in ("poisson", "zero"):
                raise ValueError(
                    f"variance must be 'poisson', 'zero' or an array, not {variance!r}."
                )
        elif variance is not None:
            variance = with_variances(
                self._contents, variance, "the template"
            ).variances
        self._variance = variance
        self._systematics = checked_systematics(systematics)
        # A variance of the template's own shape shows that a last axis of 2 holds bins.
        values = self._contents.values
        own = getattr(variance, "shape", ()) == values.shape or (
            isinstance(variance, str) and variance == "poisson"
        )
        self._histograms = [
            self._contents._replace(variances=values) if own else self._contents,
            *(
                each
                for entry in self._systematics.values()
                for each in entry._histograms
            ),
        ]

    def __repr__(self) -> str:
        scale = self._scale
        scale = (
            "free"
            if scale is None
            else f"by {list(scale.parameters)}"
            if isinstance(scale, BinFunction)
            else repr(scale)
        )
        return f"<Template of the shape {self._contents.values.shape}: scale {scale}, systematics [{listing(map(repr, self._systematics))}]>"

    def _bind(self, name: str, grid: Grid) -> Source:
        subject = f"sample {name!r}"
        moments = simulated(self._contents, grid, subject, self._variance)
        total = float(moments[0].sum())
        if self._normalize and not total > 0:
            raise ValueError(
                f"Cannot normalise {subject}, whose total is {total:g}. Leave it out, or "
                "pass normalize=False."
            )
        factors, shapes = effects(self._systematics, moments[0], grid, subject)
        scale = name if self._scale is None else self._scale
        factor, function, own = 1 / total if self._normalize else 1.0, None, {}
        if isinstance(scale, str):
            own = {scale: Parameter(total if self._normalize else 1.0, 0.0)}
            factors.insert(0, linear(scale))
        elif isinstance(scale, BinFunction):
            own, function = scale.parameters, scale
            factors.insert(0, linear(None))
        else:
            factor *= scale
        parameters = merge([own, dict.fromkeys(self._systematics, NUISANCE)])
        source = TemplateSource(name, moments, factors, shapes, parameters, function)
        source.total = factor * total * self._normalize
        return source.scaled(np.float64(factor))


def as_component(part: Any, subject: str) -> Component:
    """A bare histogram is a template with a free scale."""
    return part if isinstance(part, Component) else Template(read(part, subject))


def _checked_scale(scale: object) -> str | float | BinFunction | None:
    if scale is None or isinstance(scale, str):
        return scale
    if callable(scale):
        return BinFunction(UserFunction(scale, "The scale of a Template", 0, [()]), ())
    if isinstance(scale, np.ndarray) and scale.ndim == 0:
        scale = scale.item()
    if not isinstance(scale, Real):
        raise TypeError(
            "The scale of a Template is None, a name, a number or a function, not a "
            f"{type(scale).__name__}. Edges belong with the values: (values, edges)."
        )
    if not math.isfinite(scale):
        raise ValueError(f"The scale of a Template must be finite, not {scale}.")
    return float(scale)
