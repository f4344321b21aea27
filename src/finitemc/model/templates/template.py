"""A fixed histogram times a scale."""

import math
import re
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from finitemc._arguments import flag
from finitemc._messages import listing, warn
from finitemc._trace.bin_function import BinFunction
from finitemc._trace.user.user_function import UserFunction
from finitemc._typing import Floats
from finitemc.binning.contents import Contents, read, with_variances
from finitemc.binning.grid import Grid
from finitemc.binning.moments import simulated
from finitemc.description.histogram import Histogram
from finitemc.description.modifiers.base import Modifier
from finitemc.description.modifiers.norm_factor import FunctionFactor, NormFactor
from finitemc.description.modifiers.systematic import (
    NUISANCE,
    Systematic,
    checked_systematics,
    histograms_of,
    modifiers_of,
)
from finitemc.description.parameters import Parameter, merge
from finitemc.description.sample import Sample
from finitemc.model.component import Component

# Signs of a formula. A bare +, − or / is none, since names such as W+jets and Z/gamma have one.
_FORMULA_SIGNS = (
    r"[\w)] ?(\*\*?|\^) ?[\w(]",  # a product or a power
    r"[\w)] [-+/] [\w(]",  # a sum or a quotient with spaces
    r"/[\d(]|^[A-Z]/[A-Z]$",  # a quotient with a number, a bracket or single capitals
    r"^\(?[\d.]+[-+]\w",  # a sum that begins with a number
    r"^(exp|log|sqrt)\(",  # a function
    r"^[-+]?[\d.]+$",  # a number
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
        A systematic, such as `LogNormal` or `Morph`, per parameter name. These parameters start
        at 0 and are shared by name; `constrained` adds their Gaussians.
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
        self._variance = _checked_variance(variance, self._contents)
        self._systematics = checked_systematics(systematics)
        self._histograms = [self._as_given(), *histograms_of(self._systematics)]

    def _as_given(self) -> Contents:
        """The histogram, for working out the axes of data that have none."""
        values = self._contents.values
        # A variance of the template's own shape shows that a last axis of 2 holds bins.
        if isinstance(self._variance, str):
            has_own_shape = self._variance == "poisson"
        else:
            has_own_shape = getattr(self._variance, "shape", ()) == values.shape
        if has_own_shape:
            return self._contents._replace(variances=values)
        return self._contents

    def __repr__(self) -> str:
        if isinstance(self._scale, BinFunction):
            scale = f"by {list(self._scale.parameters)}"
        else:
            scale = "free" if self._scale is None else repr(self._scale)
        shape = self._contents.values.shape
        systematics = listing(map(repr, self._systematics))
        return f"<Template of the shape {shape}: scale {scale}, systematics [{systematics}]>"

    def _describe(self, name: str, grid: Grid) -> Sample:
        subject = f"sample {name!r}"
        moments = simulated(self._contents, grid, subject, self._variance)
        moments.setflags(write=False)
        total = float(moments[0].sum())
        if self._normalize and not total > 0:
            raise ValueError(
                f"Cannot normalise {subject}, whose total is {total:g}. Leave it out, or "
                "pass normalize=False."
            )
        constant = 1 / total if self._normalize else 1.0
        modifiers: list[Modifier] = []
        parameters: dict[str, Parameter] = {}
        scale = name if self._scale is None else self._scale
        if isinstance(scale, str):
            modifiers.append(NormFactor(scale))
            parameters[scale] = Parameter(total if self._normalize else 1.0, 0.0)
        elif isinstance(scale, BinFunction):
            modifiers.append(FunctionFactor(scale))
            parameters |= scale.parameters
        else:
            constant *= scale
        modifiers += modifiers_of(self._systematics, moments[0], grid, subject)
        parameters = merge([parameters, dict.fromkeys(self._systematics, NUISANCE)])
        nominal = Histogram(moments)
        return Sample(
            name, nominal, tuple(modifiers), parameters, constant, self._normalize
        )


def as_component(part: Any, subject: str) -> Component:
    """A bare histogram is a template with a free scale."""
    return part if isinstance(part, Component) else Template(read(part, subject))


def _checked_variance(
    variance: str | ArrayLike | None, contents: Contents
) -> str | Floats | None:
    if variance is None:
        return None
    if not isinstance(variance, str):
        return with_variances(contents, variance, "the template").variances
    if variance not in ("poisson", "zero"):
        raise ValueError(
            f"variance must be 'poisson', 'zero' or an array, not {variance!r}."
        )
    return variance


def _looks_like_formula(name: str) -> bool:
    if not re.fullmatch(r"[\w.+\-*/^() ]+", name):
        return False
    return any(re.search(sign, name) for sign in _FORMULA_SIGNS)


def _checked_scale(scale: object) -> str | float | BinFunction | None:
    if isinstance(scale, str) and _looks_like_formula(scale):
        warn(
            f"The scale {scale!r} is the name of one parameter, and not a formula. For a formula, "
            "pass a function, as in lambda N=1.0, R=1.0: N * R. For a fixed scale, pass a number."
        )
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
