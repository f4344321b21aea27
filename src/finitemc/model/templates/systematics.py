"""Systematic uncertainties of a template."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from finitemc._arguments import real, wrong
from finitemc._messages import warn
from finitemc._typing import Floats
from finitemc.binning.contents import Contents, read
from finitemc.binning.grid import Grid
from finitemc.description.parameters import Parameter
from finitemc.model.templates.modifiers import LINEAR, LOG_NORMAL, POLYNOMIAL

NUISANCE = Parameter(0.0, constraint=(0.0, 1.0))


class Factor(NamedTuple):
    """One factor of a template's scale; see ``model.templates.modifiers``."""

    kind: int
    #: ``None`` stands for the result of the template's scale function.
    parameter: str | None
    #: The factors at +1 and at −1.
    up: float = 1.0
    down: float = 1.0


def linear(parameter: str | None) -> Factor:
    """The parameter as a factor."""
    return Factor(LINEAR, parameter)


def log_normal(parameter: str, up: float, down: float) -> Factor:
    """``up`` at +1 and ``down`` at −1, interpolated as in Combine."""
    return Factor(LOG_NORMAL, parameter, up, down)


def histfactory_norm(parameter: str, up: float, down: float) -> Factor:
    """``up`` at +1 and ``down`` at −1, interpolated as in HistFactory."""
    return Factor(POLYNOMIAL, parameter, up, down)


class Effect(NamedTuple):
    """What a systematic does to a template."""

    factor: Factor
    #: The shapes at +1 and at −1, if it changes the shape.
    sides: Floats | None = None


class Systematic(ABC):
    """An entry of a template's ``systematics``."""

    _histograms: Sequence[Contents] = ()

    @abstractmethod
    def _effect(self, name: str, nominal: Floats, grid: Grid, subject: str) -> Effect:
        """What the parameter ``name`` does to the template ``nominal``."""


def checked_systematics(given: Any) -> dict[str, Systematic]:
    """The argument ``systematics``."""
    wanted = "a dict from names to fm.LogNormal or fm.Morph, as in {'lumi': fm.LogNormal(1.02)}"
    pairs = (
        given.items() if isinstance(given, Mapping) else () if given is None else given
    )
    try:
        found = dict(pairs)
    except (TypeError, ValueError):
        raise wrong("systematics", wanted, given) from None
    for name, systematic in found.items():
        if not (isinstance(name, str) and isinstance(systematic, Systematic)):
            raise TypeError(
                f"systematics must be {wanted}, but it maps {name!r} to a "
                f"{type(systematic).__name__}."
            )
    return found


def effects(
    systematics: Mapping[str, Systematic], nominal: Floats, grid: Grid, subject: str
) -> tuple[list[Factor], dict[str, Floats]]:
    """The factors of all, and the shapes of those that have any."""
    found = {
        key: each._effect(key, nominal, grid, subject)
        for key, each in systematics.items()
    }
    return [each.factor for each in found.values()], {
        key: each.sides for key, each in found.items() if each.sides is not None
    }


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
        given = [
            real("A factor of LogNormal", x)
            for x in ([up] if down is None else [up, down])
        ]
        for factor in given:
            if not 0 < factor < math.inf:
                raise ValueError(
                    f"LogNormal takes positive factors, such as 1.05 for 5%, not {factor}."
                )
        self._factors = given[0], 1 / given[0] if down is None else given[1]
        if max(given) <= 0.5:
            warn(
                f"LogNormal takes factors, so {given[0]:g} leaves {given[0]:.1%} of the sample at "
                f"+1σ. For an uncertainty of {given[0]:.1%}, write {1 + given[0]:g}. If it is "
                f"meant, also pass down={1 / given[0]:.4g}."
            )

    def __repr__(self) -> str:
        return f"LogNormal({self._factors[0]:g}, {self._factors[1]:g})"

    def _effect(self, name: str, nominal: Floats, grid: Grid, subject: str) -> Effect:
        return Effect(log_normal(name, *self._factors))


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
        self._histograms = list(self._sides.values())

    def __repr__(self) -> str:
        return f"<Morph of the shape {self._sides['up'].values.shape}>"

    def _effect(self, name: str, nominal: Floats, grid: Grid, subject: str) -> Effect:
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
        return Effect(log_normal(name, *factors), np.array(shapes))
