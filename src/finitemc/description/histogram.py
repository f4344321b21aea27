"""A simulated histogram."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from finitemc._typing import Floats


@dataclass(frozen=True, eq=False, slots=True)
class Histogram:
    """Sums of weights in the bins of a channel, which are numbered flat."""

    #: A read-only row of sumw, and a second row of sumw2 if that is known.
    moments: Floats

    @classmethod
    def of(cls, sumw: ArrayLike, sumw2: ArrayLike | None = None) -> Self:
        """Copy these sums."""
        moments = np.array([sumw] if sumw2 is None else [sumw, sumw2], np.float64)
        moments.setflags(write=False)
        return cls(moments)

    @classmethod
    def without_errors(cls, rows: ArrayLike) -> list[Self]:
        """One histogram for each row of yields. For many, this is far quicker than ``of``."""
        table = np.array(rows, np.float64)
        table.setflags(write=False)
        return list(map(cls, table[:, np.newaxis]))

    @property
    def sumw(self) -> Floats:
        """The yield in each bin."""
        row: Floats = self.moments[0]
        return row

    @property
    def sumw2(self) -> Floats | None:
        """The MC's variance in each bin, or ``None`` if the input had no errors."""
        return self.moments[1] if len(self.moments) > 1 else None

    @property
    def has_errors(self) -> bool:
        """Whether any bin has an MC variance."""
        return bool(self.moments[1:].any())

    def scaled(self, factor: float) -> Self:
        """The histogram with every weight multiplied by a factor."""
        sumw2 = self.sumw2
        return self.of(factor * self.sumw, None if sumw2 is None else factor**2 * sumw2)
