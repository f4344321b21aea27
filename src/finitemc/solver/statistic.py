"""The test statistic of a `Problem`, and its usual choice, the likelihood ratio."""

from collections.abc import Sequence
from typing import ClassVar, Protocol

from finitemc._typing import Bools, Floats, Ints
from finitemc.engine.channel import Channel
from finitemc.engine.terms import Total
from finitemc.solver.minimizer import Minimizer
from finitemc.solver.minuit.migrad import Migrad
from finitemc.solver.newton.minimizer import Newton


class TestStatistic(Protocol):
    """The quantity that fits minimise, and whose rise from the best fit tests a hypothesis.

    It is either the `LikelihoodRatio` or the score test of ``finitemc.debiasing``.
    """

    #: Whether it holds only around the best fit, so that other minima are not looked for.
    is_local: ClassVar[bool]
    #: Whether its fits are slow enough that a scan should have fewer points.
    is_costly: ClassVar[bool]
    #: Whether the toys of a test take the fitted MC rates for the true ones, and not the simulated.
    toys_use_fitted_mc: ClassVar[bool]

    def minimizer(
        self, total: Total, bounds: Floats, errors: Floats, ncall: int | None
    ) -> Minimizer:
        """Make the minimiser of this statistic for a sum of costs."""

    def parameters_to_differentiate(self, free: Bools, moving: Bools) -> Bools:
        """Choose the derivatives for a fit in which only some free parameters are moving."""

    def likelihood_channels(self, total: Total) -> Sequence[tuple[Channel, Ints]]:
        """List the channels whose own likelihood it evaluates, with any bias or penalty."""


class LikelihoodRatio:
    """The `TestStatistic` that is the cost itself, so that its rise is −2Δln L."""

    is_local: ClassVar[bool] = False
    is_costly: ClassVar[bool] = False
    # The true MC rates are nuisances like any other.
    toys_use_fitted_mc: ClassVar[bool] = True

    def minimizer(
        self, total: Total, bounds: Floats, errors: Floats, ncall: int | None
    ) -> Minimizer:
        """Choose Newton's method, unless a cost from outside finitemc rules that out."""
        if total.outside_costs:
            return Migrad(total, errors, ncall)
        return Newton(total)

    def parameters_to_differentiate(self, free: Bools, moving: Bools) -> Bools:
        """A minimum needs only the derivatives by the parameters that move."""
        return moving

    def likelihood_channels(self, total: Total) -> Sequence[tuple[Channel, Ints]]:
        """Every channel enters through its own likelihood."""
        return total.channels
