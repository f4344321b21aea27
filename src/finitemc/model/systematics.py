"""Systematic uncertainties of a template."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from finitemc._typing import Floats
from finitemc.binning.contents import read
from finitemc.binning.grid import Grid
from finitemc.kernels.modifiers import LINEAR, LOG_NORMAL, POLYNOMIAL, SHAPE


class Effect(NamedTuple):
    """What one parameter does to a template; see ``kernels.modifiers``."""

    kind: int
    #: ``None`` stands for the result of the template's scale function.
    parameter: str | None
    log_up: float = 0.0
    log_down: float = 0.0
    powers: tuple[float, ...] = (0.0,) * 6
    rows: Floats | None = None


def linear(parameter: str | None) -> Effect:
    """The parameter as a factor."""
    return Effect(LINEAR, parameter)


def log_normal(parameter: str, up: float, down: float) -> Effect:
    """A factor of ``up`` at +1 and ``down`` at −1, interpolated as in Combine."""
    return Effect(LOG_NORMAL, parameter, math.log(up), math.log(down))


def histfactory_norm(parameter: str, up: float, down: float) -> Effect:
    """The same, with a polynomial that meets the exponentials to second order at ±1."""
    n = np.arange(1, 7)
    conditions, targets = [], []
    for side, factor in ((1.0, up), (-1.0, down)):
        rate = side * math.log(factor)
        conditions += [side**n, n * side ** (n - 1), n * (n - 1) * side**n]
        targets += [factor - 1, factor * rate, factor * rate**2]
    powers = tuple(np.linalg.solve(conditions, targets))
    return Effect(POLYNOMIAL, parameter, math.log(up), math.log(down), powers)


def shape(parameter: str, nominal: Floats, up: Floats, down: Floats) -> Effect:
    """``up`` at +1 and ``down`` at −1, smooth between them and linear beyond."""
    return Effect(
        SHAPE, parameter, rows=np.stack([up - down, up + down - 2 * nominal]) / 2
    )


class Systematic(ABC):
    """An entry of a template's ``systematics``."""

    @abstractmethod
    def _effects(
        self, name: str, nominal: Floats, grid: Grid, subject: str
    ) -> list[Effect]:
        """What the parameter ``name`` does to the template ``nominal``."""


class LogNormal(Systematic):
    """An uncertainty of the normalisation, like Combine's ``lnN``.

    Parameters
    ----------
    up
        The factor at +1σ, such as 1.025.
    down
        The factor at −1σ. The default is ``1 / up``.
    """

    def __init__(self, up: float, down: float | None = None) -> None:
        for factor in (up, down):
            if factor is not None and not 0 < factor < math.inf:
                raise ValueError(
                    f"LogNormal takes positive factors, such as 1.05 for 5%, not {factor}."
                )
        self._factors = float(up), 1 / up if down is None else float(down)

    def _effects(
        self, name: str, nominal: Floats, grid: Grid, subject: str
    ) -> list[Effect]:
        return [log_normal(name, *self._factors)]


class Morph(Systematic):
    """An uncertainty of the shape, like Combine's ``shape``.

    The histograms, scaled to the nominal total, are interpolated bin by bin: by a
    polynomial within ±1σ and linearly beyond. The change of the total is a `LogNormal`.
    ``sumw2`` is the nominal one times the square of that factor; a change of shape leaves
    it as it is, and the variances of ``up`` and ``down`` are not used.

    Parameters
    ----------
    up, down
        The template at +1σ and at −1σ.
    """

    def __init__(self, up: Any, down: Any) -> None:
        self._sides = {
            "up": read(up, "the up variation"),
            "down": read(down, "the down variation"),
        }

    def _effects(
        self, name: str, nominal: Floats, grid: Grid, subject: str
    ) -> list[Effect]:
        shapes, factors = [], []
        for side, contents in self._sides.items():
            label = f"the {side} variation {name!r} of {subject}"
            varied = grid.align(contents, label)[0]
            if not (varied.any() or nominal.any()):
                varied, factor = nominal, 1.0
            elif varied.sum() * nominal.sum() > 0:
                factor = varied.sum() / nominal.sum()
            else:
                raise ValueError(
                    f"The total of {label} is {varied.sum():g}, and the nominal one is "
                    f"{nominal.sum():g}. Morph needs a positive ratio; use a scale function."
                )
            shapes.append(varied / factor)
            factors.append(factor)
        return [log_normal(name, *factors), shape(name, nominal, *shapes)]
