"""What sets one likelihood's channels apart from another's."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from finitemc._math.stirling import poisson_floors
from finitemc._typing import Floats, Ints
from finitemc.likelihoods.blocks import BlockRoutines
from finitemc.likelihoods.lite import DEMBINSKI_ABDELMOTTELEB
from finitemc.likelihoods.poisson_counts import POISSON
from finitemc.model.component import Source

if TYPE_CHECKING:
    from finitemc.engine.channel import Channel


@dataclass(frozen=True, eq=False)
class Likelihood:
    """A likelihood and its traits. One with special needs overrides the methods."""

    #: ``None`` if ``whole`` computes it, and no block routine.
    routines: BlockRoutines | None
    options: tuple[float, ...] = ()
    #: 0.5 for −ln L, and 1 for a χ².
    errordef: float = 0.5
    #: Whether the cost, less its value for a perfect model, follows a χ² distribution.
    saturates: bool = True
    sees_mc_variance: bool = True
    #: Whether the fit to a model's own prediction returns that model's parameters.
    fits_asimov: bool = True
    #: Whether toys redraw constraints of its own, and leave the MC as it is.
    has_auxiliary_data: bool = False

    @property
    def follows_sumw2(self) -> bool:
        """Whether a fit could gain from a larger sumw2, beyond what another fitter allows."""
        return self.sees_mc_variance and not self.has_auxiliary_data

    def checked(self, channel: "Channel") -> "Likelihood":
        """The form for this channel. It refuses input that the likelihood cannot take."""
        return self

    def warn_at(self, channel: "Channel", x: Floats, where: str) -> None:
        """Tell of anything else that keeps the cost at ``x`` from being this likelihood."""

    def constant(self, channel: "Channel") -> float:
        """The part of −ln L that the kernels leave out, because no parameter changes it."""
        if self.errordef == 1:
            return 0.0
        return float(poisson_floors(channel.fitted_counts).sum())

    def kernel_options(self, channel: "Channel") -> Floats:
        """The routines' own array, or a row for each variant."""
        return np.array(self.options, np.float64)

    def groups(self, sources: int) -> Ints:
        """For a likelihood that reads each source: the one that each of the model's is part of."""
        return np.arange(sources)

    def expecting(self, channel: "Channel", x: Floats, fitted: bool) -> "Channel":
        """The channel on its own prediction; if ``fitted``, with the MC at its best fit."""
        model = channel.conditioned(x) if fitted else channel.samples
        return channel.on_data(np.maximum(model.total(x)[0], 0.0), model)

    def redrawn(
        self, streams: Iterator[np.random.Generator], count: int
    ) -> "Likelihood":
        """With so many variants of its auxiliary data."""
        return self

    def toy(self, index: int) -> "Likelihood":
        """One of those."""
        return self

    def on_samples(self) -> "Likelihood":
        """This likelihood or, if it has auxiliary data, its closest kin that goes by sumw2."""
        return self

    def encoded_rows(self, rows: Floats) -> Floats:
        """A template's rows, for each variant, as the routines want them."""
        return rows

    def encoded(self, source: Source) -> Source:
        """The same for any other source."""
        return source

    def whole(self, channel: "Channel") -> Any:
        """Without a block routine: an object whose ``evaluate`` gives −ln L, like a source's."""
        raise NotImplementedError

    def own_variance(self) -> Floats | None:
        """A variance of each bin's expectation that only this likelihood knows of."""
        return None

    def with_exact_mc(self) -> "Likelihood":
        """The likelihood that this one tends to as the MC grows."""
        return POISSON_FORM

    def saturating(self) -> "Likelihood":
        """This likelihood or, if it has no value for a perfect model, its closest kin."""
        return self if self.saturates else DEMBINSKI_ABDELMOTTELEB_FORM


POISSON_FORM = Likelihood(POISSON, sees_mc_variance=False)
DEMBINSKI_ABDELMOTTELEB_FORM = Likelihood(DEMBINSKI_ABDELMOTTELEB, errordef=1.0)
