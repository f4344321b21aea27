"""What minimisations ask for, and what they return."""

from typing import NamedTuple, Protocol, Self

import numpy as np

from finitemc._typing import Bools, Floats
from finitemc.solver.newton.state import (
    CALLS,
    CONDITIONING,
    DISTANCE,
    KINK,
    LOWEST,
    OUTCOME_SIZE,
    STATUS,
)


class Effort(NamedTuple):
    """How hard to try."""

    #: How far above the minimum it may stop, in −ln L.
    tolerance: float
    most_steps: int
    #: Whether the true curvature must confirm the minimum.
    confirm: bool = True
    covariances: bool = False


class Minimum(NamedTuple):
    """The result of one minimisation."""

    x: Floats
    #: The cost over its errordef, so that differences are −2Δln L.
    value: float
    valid: bool


class Minima(NamedTuple):
    """The results of several, with a row for each."""

    x: Floats
    #: The columns are listed in ``state``. Values are −ln L, less the problem's constant.
    outcomes: Floats
    #: If asked for. The rows of parameters that have no curvature are zero.
    covariances: Floats

    @classmethod
    def blank(cls, starts: Floats, effort: Effort) -> Self:
        """Room for the results from these starts."""
        jobs, size = starts.shape
        matrices = np.zeros((jobs * effort.covariances, size, size))
        return cls(starts, np.zeros((jobs, OUTCOME_SIZE)), matrices)

    @property
    def valid(self) -> Bools:
        """Where a minimum was found."""
        return self.outcomes[:, STATUS] <= KINK

    @property
    def values(self) -> Floats:
        """−2 ln L up to a constant, and NaN where none was found."""
        return np.where(self.valid, 2 * self.outcomes[:, LOWEST], np.nan)

    @property
    def errors(self) -> Floats:
        """The roots of the covariances' diagonals."""
        return np.sqrt(self.covariances.diagonal(axis1=1, axis2=2))

    def details(self, job: int = 0) -> tuple[int, float, float, int]:
        """The status, distance, conditioning and number of calls of one."""
        row = self.outcomes[job].tolist()
        return int(row[STATUS]), row[DISTANCE], row[CONDITIONING], int(row[CALLS])


class Engine(Protocol):
    """A way to minimise a sum of terms."""

    def __call__(
        self, starts: Floats, free: Bools, frame: Floats, effort: Effort, varied: bool
    ) -> Minima:
        """``free`` has a row for each start, or one for all.

        The rows of ``frame`` are the lower limits, the upper limits and each parameter's
        rough size. If ``varied``, each start is for the variant of its number.
        """
