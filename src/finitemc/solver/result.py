"""What a minimisation is asked for, and what it returns."""

from typing import NamedTuple, Self

import numpy as np

from finitemc._typing import Bools, Floats
from finitemc.solver.outcome import KINK, LOWEST, OUTCOME_SIZE, STATUS
from finitemc.solver.tolerances import FIT_EDM, REFIT_EDM, ROUGH_EDM


class Effort(NamedTuple):
    """How hard a minimiser is to try."""

    #: The EDM at which it may stop, in −ln L.
    tolerance: float
    most_steps: int
    #: Whether the exact Hessian must confirm the minimum.
    confirm: bool = True
    covariances: bool = False


#: The effort for a fit that the user sees.
FIT = Effort(FIT_EDM, 1000, covariances=True)
#: The effort for one of the many fits behind a scan or a set of toys.
REFIT = Effort(REFIT_EDM, 300)
#: The effort for a fit that only explores.
ROUGH = Effort(ROUGH_EDM, 12, confirm=False)


class FitOutcome(NamedTuple):
    """How one minimisation ended."""

    #: One of the statuses in ``outcome.py``.
    status: int
    #: The lowest −ln L that was found, less the problem's constant.
    lowest: float
    #: The estimated distance to the minimum, in −ln L.
    edm: float
    #: The least fraction of any parameter's curvature that earlier parameters do not explain.
    conditioning: float
    calls: int


class Minimum(NamedTuple):
    """The result of one minimisation."""

    x: Floats
    #: The cost divided by its errordef, so that differences are −2Δln L.
    value: float
    valid: bool


class Minima(NamedTuple):
    """The results of several minimisations, with a row for each."""

    x: Floats
    #: The columns are the fields of `FitOutcome`.
    outcomes: Floats
    #: Empty unless asked for. The rows of parameters that have no curvature are zero.
    covariances: Floats

    @classmethod
    def blank(cls, starts: Floats, effort: Effort) -> Self:
        """Allocate the results of fits from these starts."""
        fits, size = starts.shape
        covariances = np.zeros((fits if effort.covariances else 0, size, size))
        return cls(starts, np.zeros((fits, OUTCOME_SIZE)), covariances)

    @property
    def valid(self) -> Bools:
        """Whether each fit found a minimum."""
        return self.outcomes[:, STATUS] <= KINK

    @property
    def values(self) -> Floats:
        """Each fit's −2 ln L up to a constant, or NaN if it found no minimum."""
        return np.where(self.valid, 2 * self.outcomes[:, LOWEST], np.nan)

    @property
    def errors(self) -> Floats:
        """The square roots of the covariances' diagonals."""
        return np.sqrt(self.covariances.diagonal(axis1=1, axis2=2))

    def outcome(self, row: int = 0) -> FitOutcome:
        """Return how one of the fits ended."""
        status, lowest, edm, conditioning, calls = self.outcomes[row].tolist()
        return FitOutcome(int(status), lowest, edm, conditioning, int(calls))
