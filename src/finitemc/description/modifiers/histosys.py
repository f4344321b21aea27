"""HistFactory's uncertainty of a sample's shape."""

from collections.abc import Sequence

from finitemc._typing import Floats
from finitemc.description.modifiers.base import Effect, Shape
from finitemc.description.modifiers.interpolation import UNIT_STRENGTH, vertical
from finitemc.description.modifiers.variation import Variation


class HistoSys(Variation):
    """The histograms are interpolated as they are, with any change of their total."""

    __slots__ = ()

    def effects(self, nominal: Floats) -> Sequence[Effect]:
        up, down = self.up.moments[0], self.down.moments[0]
        return (Shape(vertical, self.parameter, up, down, UNIT_STRENGTH, self),)
