"""The χ² likelihoods, which divide (k − μ)² by a variance.

That variance is μ, plus a systematic variance, plus sumw2 in the modified χ².
The options are the factor on sumw2, 0 or 1, and then each bin's systematic variance.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from finitemc._jit.intrinsics import LANES
from finitemc._typing import Floats
from finitemc.binning.contents import read
from finitemc.likelihoods.base import Likelihood
from finitemc.likelihoods.blocks import (
    D_SUMW,
    D_SUMW2,
    DATA,
    SUMW,
    SUMW2,
    VALUE,
    rows,
)
from finitemc.model.channel import ChannelModel


def _value(pointer: Any, count: int, sources: int, options: Any, offset: int) -> None:
    work = rows(pointer, sources)
    with_mc = options[0]
    for i in range(count):
        variance = work[SUMW, i] + with_mc * work[SUMW2, i] + options[1 + offset + i]
        work[VALUE, i] = (work[SUMW, i] - work[DATA, i]) ** 2 / (2 * variance)


def _gradient(
    pointer: Any, count: int, sources: int, options: Any, offset: int
) -> None:
    work = rows(pointer, sources)
    with_mc = options[0]
    for i in range(count):
        variance = work[SUMW, i] + with_mc * work[SUMW2, i] + options[1 + offset + i]
        t = (work[SUMW, i] - work[DATA, i]) / variance
        work[D_SUMW, i] = t - t * t / 2
        work[D_SUMW2, i] = -with_mc * t * t / 2


@dataclass(frozen=True, eq=False)
class Chi2(Likelihood):
    """A χ² whose ``extra_variance`` is the user's ``syst_variance`` on the channel's bins."""

    #: A number, an array or a histogram. ``for_channel`` turns it into a flat array.
    syst_variance: Any = 0.0

    def for_channel(self, channel: ChannelModel) -> Likelihood:
        given = self.syst_variance
        grid = channel.grid
        is_histogram = hasattr(given, "axes") or isinstance(given, tuple)
        if not is_histogram and np.ndim(given) == 0:
            given = np.full(grid.shape, given)
        variance = grid.align(read(given, "syst_variance"), "syst_variance")[0]
        grid.refuse(
            variance < 0,
            variance,
            "syst_variance is negative",
            "Pass the squared uncertainty.",
        )
        extra = variance if variance.any() else None
        return replace(self, syst_variance=variance, extra_variance=extra)

    def kernel_options(self, channel: ChannelModel) -> Floats:
        variance = (self.syst_variance * channel.scale**2)[channel.bins]
        # The routines work on full vectors, and so read beyond the last bin.
        return np.concatenate([[self.sees_mc_variance], variance, np.zeros(LANES)])

    def with_exact_mc(self) -> Likelihood:
        return replace(self, sees_mc_variance=False)


MODIFIED = Chi2(_value, _gradient, errordef=1.0, quadratic=True)
PEARSON = replace(MODIFIED, sees_mc_variance=False)
