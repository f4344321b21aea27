"""What a cost needs from a model component."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from finitemc._typing import Bools, Floats, Ints
from finitemc.binning.contents import Contents
from finitemc.binning.grid import Grid
from finitemc.description.parameters import Parameter
from finitemc.model.resampling import ResamplingUnits, noisy_counts


class Events(NamedTuple):
    """Single MC events, sorted by bin. Rows are a value and then any derivatives."""

    #: Bin ``i`` holds the events ``offsets[i]:offsets[i + 1]``.
    offsets: Ints
    weights: Floats
    #: How often each event counts, and rows of a further factor on that, if there is one.
    times: Floats
    shares: Floats | None = None

    @property
    def bins(self) -> Ints:
        """Each event's bin."""
        return np.repeat(np.arange(len(self.offsets) - 1), np.diff(self.offsets))

    @property
    def share_rows(self) -> Floats:
        """``shares``, always as rows."""
        ones = np.broadcast_to(np.eye(len(self.weights), 1), self.weights.shape)
        return ones if self.shares is None else self.shares


class Source(ABC):
    """A component laid out on the data's bins, which are numbered flat.

    Sources pickle, may be called from several threads, and never change what they
    have returned. ``values`` holds a source's own parameters, in their order.
    """

    name: str
    parameters: dict[str, Parameter]
    #: The bins where it has MC, or can predict anything at all.
    occupied: Bools
    #: Whether its derivatives come from formulas, and not from differences.
    exact_derivatives = False
    #: Whether it has a quicker way to second derivatives than differences of the first.
    has_hessian = False
    #: Whether it is normalised, so that the noise of its total does not count.
    keeps_total = False
    #: Whether it is a ``TemplateSource`` whose rows a channel's table can sum.
    is_tabled = False
    #: The number of events that were simulated, if that does not fluctuate.
    generated = math.inf
    #: The parameters that each multiply one bin. With a constraint, they stand for its MC's error.
    bin_factors: frozenset[str] = frozenset()
    #: The number of MC events in each bin, if it knows that.
    counts: Floats | None = None

    @abstractmethod
    def evaluate(self, values: Floats, derivatives: bool = False) -> Floats:
        """``sumw`` and ``sumw2``, with shape (1, 2, bins).

        With ``derivatives``, one more such pair follows per parameter.
        """

    @abstractmethod
    def repeated(self, factors: Floats) -> Self:
        """The source with the events of each of its ``resampling_units`` counted ``factors`` times."""

    def unscaled(self, start: Floats) -> Floats:
        """sumw and sumw2 before a scale that may be zero; or else at the start values."""
        return np.asarray(self.evaluate(start)[0])

    def events(self, values: Floats, derivatives: bool = False) -> Events | None:
        """Its single events, if it knows them."""
        return None

    def hides_samples(self, values: Floats, bins: Ints) -> bool:
        """Whether it has no events, and its sumw2 does not follow the square of sumw in these bins."""
        moments = self.evaluate(values, True)[..., bins]
        found, alike = (
            moments[1:, 1] * moments[0, 0],
            2 * moments[1:, 0] * moments[0, 1],
        )
        return bool(
            (np.abs(found - alike).sum(axis=1) > 1e-3 * np.abs(alike).sum(axis=1)).any()
        )

    def resampling_units(self, values: Floats) -> ResamplingUnits:
        """The smallest groups of MC events that it knows of."""
        sumw, sumw2 = self.evaluate(values)[0]
        return ResamplingUnits(np.arange(len(sumw)), sumw, sumw2)

    @property
    def unit_count(self) -> int:
        """How many there are."""
        return len(self.occupied)

    def event_counts(self, values: Floats) -> Floats:
        """For each lump, the mean of the Poisson count behind it; zero if it is exact."""
        return noisy_counts(*self.resampling_units(values)[1:])

    def left_occupied(self, factors: Floats) -> Bools:
        """``occupied`` after ``repeated``, for each row of factors."""
        return self.occupied & (factors > 0)

    @property
    def yielding(self) -> Bools:
        """The bins where it is known to have a yield, unless a parameter takes that away."""
        return np.zeros(len(self.occupied), bool)

    def is_proportional_to(self, name: str) -> bool:
        """Whether a parameter is known to be a plain factor on it."""
        return False

    def is_faithful(self, values: Floats) -> bool:
        """Whether it still computes the user's function. If not, it warns."""
        return True

    def may_jump(self) -> list[str]:
        """The parameters in which it is not known to be continuous."""
        return list(self.parameters)

    def second_derivatives(self, values: Floats, slopes: Floats) -> Floats:
        """With ``has_hessian``: the Hessian of Σ slopes × (sumw, sumw2), or a ValueError."""
        raise NotImplementedError

    def compiled(self, factors: Floats | None) -> tuple[int, Any] | None:
        """A compiled routine and context to answer a ``Call`` as ``evaluate`` would.

        Each row of ``factors`` makes a variant, as for ``repeated``.
        """
        return None


class Component(ABC):
    """A part of a model, as the user states it."""

    #: The histograms behind it, and the columns that it bins in. Data without axes go by them.
    _histograms: Sequence[Contents] = ()
    _observables: Sequence[str] = ()

    @abstractmethod
    def _bind(self, name: str, grid: Grid) -> Source:
        """Lay the component out on the data's bins."""
