"""What a cost needs from a model component."""

from abc import ABC, abstractmethod
from typing import Self

import numpy as np

from finitemc._typing import Bools, Floats, Ints
from finitemc.binning.contents import Contents
from finitemc.binning.grid import Grid
from finitemc.model.parameters import Parameter
from finitemc.model.resampling import Lumps, ScaledPoisson


class Source(ABC):
    """A component laid out on the data's bins, which are numbered flat.

    Sources pickle, may be called from several threads, and never change what they
    have returned. ``values`` holds a source's own parameters, in their order.
    """

    name: str
    parameters: dict[str, Parameter]
    #: The bins where it has MC, or can predict anything at all.
    occupied: Bools

    @abstractmethod
    def evaluate(self, values: Floats, derivatives: bool = False) -> Floats:
        """``sumw`` and ``sumw2``, with shape (1, 2, bins).

        With ``derivatives``, one more such pair follows per parameter.
        """

    @abstractmethod
    def repeated(self, factors: Floats) -> Self:
        """The source with the events of each of its ``lumps`` counted ``factors`` times."""

    def lumps(self, values: Floats) -> Lumps:
        """The smallest groups of MC events that it knows of."""
        sumw, sumw2 = self.evaluate(values)[0]
        return Lumps(np.arange(len(sumw)), sumw, sumw2)

    def resampled(self, rng: np.random.Generator, values: Floats) -> Self:
        """The source as another MC production of the same size might have given it."""
        return self.repeated(ScaledPoisson(*self.lumps(values)[1:]).draw(rng))


class EventSource(Source):
    """A source that knows its single events, sorted by bin."""

    #: Bin ``i`` holds the events ``offsets[i]:offsets[i + 1]``.
    offsets: Ints
    #: How often each event counts after resampling; ``None`` means once.
    multiplicity: Floats | None
    #: Events per bin, multiplicities included.
    counts: Floats

    @abstractmethod
    def weights(self, values: Floats, derivatives: bool = False) -> Floats:
        """Event weights without multiplicities, with shape (1, events).

        With ``derivatives``, one more row follows per parameter.
        """


class Component(ABC):
    """A part of a model, as the user states it."""

    #: The histogram behind it, if any, whose axes serve data that have none.
    _contents: Contents | None = None

    @abstractmethod
    def _bind(self, name: str, grid: Grid) -> Source:
        """Lay the component out on the data's bins."""
