"""An uncertainty of a sample's shape, whose change of the total is log-normal."""

from collections.abc import Sequence
from typing import Any

from finitemc._typing import Floats
from finitemc.binning.contents import read
from finitemc.binning.grid import Grid
from finitemc.description.histogram import Histogram
from finitemc.description.modifiers.base import Effect, Modifier, Shape
from finitemc.description.modifiers.interpolation import UNIT_STRENGTH, vertical
from finitemc.description.modifiers.log_normal import log_normal_factor
from finitemc.description.modifiers.systematic import Systematic
from finitemc.description.modifiers.variation import Variation


class MorphShape(Variation):
    """The histograms are scaled to the nominal total, and then interpolated."""

    __slots__ = ()

    def effects(self, nominal: Floats) -> Sequence[Effect]:
        up_ratio, down_ratio = self.total_ratios(nominal)
        up, down = self.up.sumw / up_ratio, self.down.sumw / down_ratio
        return (
            log_normal_factor(self.parameter, up_ratio, down_ratio),
            Shape(vertical, self.parameter, up, down, UNIT_STRENGTH),
        )


class Morph(Systematic):
    """An uncertainty of the shape, like Combine's ``shape``.

    The histograms, scaled to the nominal total, are interpolated bin by bin: by a
    polynomial within ±1σ and linearly beyond. The change of the total is a `LogNormal`.
    ``sumw2`` is the nominal one times the square of that factor. A change of shape leaves
    it as it is, and the variances of ``up`` and ``down`` do not enter the likelihood.

    Parameters
    ----------
    up, down
        The template at +1σ and at −1σ.
    """

    def __init__(self, up: Any, down: Any) -> None:
        self._histograms = (
            read(up, "the up variation"),
            read(down, "the down variation"),
        )

    def __repr__(self) -> str:
        return f"<Morph of the shape {self._histograms[0].values.shape}>"

    def _modifier(
        self, parameter: str, nominal: Floats, grid: Grid, subject: str
    ) -> Modifier:
        sides = []
        for side, contents in zip(("up", "down"), self._histograms, strict=True):
            label = f"the {side} variation {parameter!r} of {subject}"
            sumw, sumw2 = grid.align(contents, label)
            if not sumw.sum() * nominal.sum() > 0 and (sumw.any() or nominal.any()):
                raise ValueError(
                    f"The total of {label} is {sumw.sum():g}, and the nominal one is "
                    f"{nominal.sum():g}. Morph needs a positive ratio; use a scale function."
                )
            sides.append(Histogram.of(sumw, sumw2))
        return MorphShape(parameter, *sides)
