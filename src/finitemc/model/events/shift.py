"""A systematic that moves events between bins. ``migration`` applies it to a sample."""

import math

import numpy as np

from finitemc._arguments import real, wrong
from finitemc._typing import Floats
from finitemc.binning.grid import Grid
from finitemc.description.modifiers.base import Modifier
from finitemc.description.modifiers.systematic import Systematic

# A relative change at 1σ. A larger one is probably a factor, such as 1.02, given by mistake.
_LARGEST_RELATIVE = 0.5


class Shift(Systematic):
    """An uncertainty of an observable itself, such as an energy scale, for `Reweighted`.

    Events move between bins, and into and out of the range, so keep those beyond it. They take
    their ``sumw2`` with them. The prediction has a continuous derivative, and at zero is the
    plain histogram. The weight function still gets the column unshifted.

    Parameters
    ----------
    observable
        One of the sample's observables.
    relative, absolute
        At the parameter θ, the observable x becomes x (1 + θ relative) + θ absolute.

    Examples
    --------
    >>> import finitemc as fm
    >>> events = {"energy": np.linspace(0.005, 3.995, 400)}
    >>> scale = {"scale": Shift("energy", relative=0.02)}
    >>> sample = fm.Reweighted(events, lambda: 1.0, "energy", systematics=scale)
    >>> fm.EffectiveBinnedNLL(([99, 97], [1, 2, 3]), sample).prediction([1.0])[0].round(1)
    array([98., 98.])
    """

    def __init__(
        self, observable: str, *, relative: float = 0.0, absolute: float = 0.0
    ) -> None:
        if not isinstance(observable, str):
            raise wrong("The observable of Shift", "a column's name", observable)
        self.observable = observable
        self._relative = real("relative", relative)
        self._absolute = real("absolute", absolute)
        moves = self._relative != 0 or self._absolute != 0
        is_plausible = abs(self._relative) < _LARGEST_RELATIVE
        if not (moves and is_plausible and math.isfinite(self._absolute)):
            raise ValueError(
                "Shift needs the change at 1σ, as in relative=0.02 for 2%, or a finite absolute "
                f"one. It got relative={relative} and absolute={absolute}."
            )

    def __repr__(self) -> str:
        return f"Shift({self.observable!r}, relative={self._relative:g}, absolute={self._absolute:g})"

    def _modifier(
        self, parameter: str, nominal: Floats, grid: Grid, subject: str
    ) -> Modifier:
        raise TypeError(
            f"The Shift {parameter!r} moves events, but {subject} is a histogram. Pass its events as "
            "fm.Reweighted, or histograms of the shifted events as fm.Morph."
        )

    def _reach(self, edges: Floats) -> Floats:
        """Return how far events at these edges move at 1σ."""
        return np.abs(self._relative * edges + self._absolute)

    def _origins(self, edges: Floats, theta: float) -> tuple[Floats, Floats]:
        """Return the unshifted values that land on the edges, and their derivatives by θ."""
        scale = 1 + theta * self._relative
        if not scale > 0:
            raise ValueError(
                f"{self!r} has a scale of {scale:g} at {theta:g}σ. Constrain or limit its parameter."
            )
        origins = (edges - theta * self._absolute) / scale
        finite = np.where(np.isfinite(edges), origins, 0.0)
        return origins, -(self._absolute + self._relative * finite) / scale
