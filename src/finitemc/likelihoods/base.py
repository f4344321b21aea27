"""What the engine needs to know of a likelihood."""

from dataclasses import dataclass

import numpy as np

from finitemc._math.stirling import poisson_floors
from finitemc._typing import Floats, Ints
from finitemc.likelihoods.blocks import SUMW2, BlockRoutine
from finitemc.likelihoods.native.nuisances import BinNuisances
from finitemc.model.channel import ChannelModel
from finitemc.model.source import Evaluable, Source


@dataclass(frozen=True, eq=False)
class Likelihood:
    """A formula for one bin, and its traits. Most likelihoods need no subclass."""

    #: The routines that ``blocks`` describes. A likelihood of single events has none.
    value: BlockRoutine | None
    gradient: BlockRoutine | None
    options: tuple[float, ...] = ()
    #: 0.5 for −ln L, and 1 for a χ².
    errordef: float = 0.5
    #: Whether the routines read sumw2.
    reads_sumw2: bool = True
    #: Whether it allows for the MC's noise in any way.
    sees_mc_variance: bool = True
    #: Whether it grows as k²/sumw, not as k ln sumw, and so needs a higher penalty near zero.
    quadratic: bool = False
    #: Whether the cost, less its value for a perfect model, follows a χ² distribution.
    saturates: bool = True
    #: Whether the fit to a model's own prediction returns that model's parameters.
    fits_asimov: bool = True
    #: A further variance of each bin's expected count, which toys must have too.
    extra_variance: Floats | None = None
    #: For HistFactory's and Combine's likelihoods, the nuisances that stand for the MC's noise.
    nuisances: BinNuisances | None = None

    def for_channel(self, channel: ChannelModel) -> "Likelihood":
        """The likelihood, set up for this channel. It refuses input that it cannot take."""
        return self

    def warn_at(self, channel: ChannelModel, x: Floats, where: str) -> None:
        """Warn of anything that keeps the cost at ``x`` from being this likelihood."""

    def constant(self, channel: ChannelModel) -> float:
        """The part of −ln L that the routines leave out, because no parameter changes it."""
        if self.errordef == 1:
            return 0.0
        return float(poisson_floors(channel.fitted_counts).sum())

    def kernel_options(self, channel: ChannelModel) -> Floats:
        """The array that the routines get as ``options``, or a row of it for each toy."""
        return np.array(self.options, np.float64)

    def with_exact_mc(self) -> "Likelihood | None":
        """The likelihood that this one becomes with infinite MC, or ``None`` for Poisson's."""
        return None


@dataclass(frozen=True, eq=False)
class PerSampleLikelihood(Likelihood):
    """A likelihood that reads sumw and sumw2 of each sample, or of each group of samples."""

    #: Whether a group's sumw includes what shapes add. If not, that part counts as exact.
    includes_shapes: bool = False
    #: The row from which the Fisher information takes the MC's variance.
    variance_row: int = SUMW2

    def groups(self, channel: ChannelModel) -> Ints:
        """For each source of the channel's model, the number of its group, or −1."""
        return np.arange(len(channel.model.sources))

    def kernel_rows(self, rows: Floats) -> Floats:
        """The rows of a template in each toy, as the routines want them."""
        return rows

    def kernel_input(self, source: Source) -> Evaluable:
        """Any other source, as the routines want it."""
        return source
