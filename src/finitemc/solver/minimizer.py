"""What a `Problem` expects of a minimiser."""

from abc import ABC, abstractmethod
from typing import ClassVar

from finitemc._typing import Bools, Floats
from finitemc.solver.result import Effort, Minima


class Minimizer(ABC):
    """A method that minimises one sum of costs, from any number of starts.

    A ``frame`` has a column for each parameter, and three rows: the lower bounds, the upper
    bounds, and the parameters' rough sizes.
    """

    #: The name of the algorithm, as a Minuit object reports it.
    name: ClassVar[str]
    #: Whether the compiled ``total.packed`` is all of the cost, so that its derivatives apply.
    has_compiled_derivatives: ClassVar[bool] = False
    #: The last error by which the model refused a point, in a fit that then did not converge.
    refusal: str | None = None

    @abstractmethod
    def minimize(
        self, starts: Floats, free: Bools, frame: Floats, effort: Effort, per_toy: bool
    ) -> Minima:
        """Minimise from each row of ``starts``.

        ``free`` has a row for each start, or one row for all. If ``per_toy`` is true, the cost
        is a batch of toys, and the n-th start belongs to the n-th toy.
        """

    def note_refusal(self, error: BaseException) -> None:
        """Keep the text of an error that may have stopped a fit, for the fit's message."""
        self.refusal = f"{type(error).__name__}: {error}".rstrip(":. ")

    def came_from_afar(self, calls: int) -> bool:
        """Whether so many evaluations show that a fit began far from its minimum."""
        return False

    def completed_covariance(
        self, x: Floats, covariance: Floats, free: Bools, at_bound: Bools, frame: Floats
    ) -> Floats:
        """Add rough variances, if possible, for parameters without positive curvature."""
        return covariance
