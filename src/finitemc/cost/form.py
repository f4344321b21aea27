"""What sets one likelihood's channels apart from another's."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from finitemc._typing import Floats
from finitemc.kernels.blocks import Likelihood
from finitemc.kernels.lite import DEMBINSKI_ABDELMOTTELEB
from finitemc.kernels.poisson import POISSON
from finitemc.kernels.stirling import poisson_floors
from finitemc.model.component import Source

if TYPE_CHECKING:
    from finitemc.cost.channel import Channel


@dataclass(frozen=True, eq=False)
class Form:
    """A likelihood and its traits. One with special needs overrides the methods."""

    #: ``None`` if ``whole`` computes it, and no block routine.
    likelihood: Likelihood | None
    options: tuple[float, ...] = ()
    #: 0.5 for −ln L, and 1 for a χ².
    errordef: float = 0.5
    #: Whether the cost, less its value for a perfect model, follows a χ² distribution.
    saturates: bool = True
    sees_mc_variance: bool = True
    #: Whether the fit to a model's own prediction returns that model's parameters.
    fits_asimov: bool = True

    def checked(self, channel: "Channel") -> "Form":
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
        """The routines' own array."""
        return np.array(self.options, np.float64)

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

    def with_exact_mc(self) -> "Form":
        """The likelihood that this one tends to as the MC grows."""
        return POISSON_FORM

    def saturating(self) -> "Form":
        """This likelihood or, if it has no value for a perfect model, its closest kin."""
        return self if self.saturates else DEMBINSKI_ABDELMOTTELEB_FORM


POISSON_FORM = Form(POISSON, sees_mc_variance=False)
DEMBINSKI_ABDELMOTTELEB_FORM = Form(DEMBINSKI_ABDELMOTTELEB, errordef=1.0)
