"""The Gaussian costs."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from finitemc._jit.intrinsics import LANES
from finitemc._typing import Floats
from finitemc.binning.contents import read
from finitemc.cost.base import BinnedCost, Empty, Flow, Variance
from finitemc.engine.channel import Channel
from finitemc.likelihoods.base import Likelihood
from finitemc.likelihoods.chi2 import CHI2


@dataclass(frozen=True, eq=False)
class _Chi2Form(Likelihood):
    syst_variance: Any = 0.0

    def checked(self, channel: Channel) -> Likelihood:
        given, grid = self.syst_variance, channel.grid
        if not (hasattr(given, "axes") or isinstance(given, tuple) or np.ndim(given)):
            given = np.full(grid.shape, given)
        variance = grid.align(read(given, "syst_variance"), "syst_variance")[0]
        grid.refuse(
            variance < 0,
            variance,
            "syst_variance is negative",
            "Pass the squared uncertainty.",
        )
        return replace(self, syst_variance=variance)

    def kernel_options(self, channel: Channel) -> Floats:
        variance = (self.syst_variance * channel.scale**2)[channel.bins]
        return np.concatenate([[self.sees_mc_variance], variance, np.zeros(LANES)])

    def own_variance(self) -> Floats | None:
        return self.syst_variance if self.syst_variance.any() else None

    def with_exact_mc(self) -> Likelihood:
        return replace(self, sees_mc_variance=False)


class _Chi2(BinnedCost):
    _likelihood: _Chi2Form

    def __init__(
        self,
        data: Any,
        model: Any,
        *,
        syst_variance: Any = 0.0,
        empty: Empty = "warn",
        flow: Flow = "drop",
        weighted_data: bool | None = None,
        verbose: int = 0,
        name: str | None = None,
        mc_variance: Variance = "follow",
        blind: bool | ArrayLike = False,
    ) -> None:
        self._likelihood = replace(self._likelihood, syst_variance=syst_variance)
        super().__init__(
            data,
            model,
            empty=empty,
            flow=flow,
            weighted_data=weighted_data,
            verbose=verbose,
            name=name,
            mc_variance=mc_variance,
            blind=blind,
        )


class PearsonChi2(_Chi2):
    """Σ (k − sumw)²/(sumw + syst_variance). It takes the MC as exact.

    Parameters
    ----------
    data, model, empty, flow, weighted_data, verbose, name, mc_variance, blind
        As for every cost.
    syst_variance
        A further variance, independent between bins: a number, or one per bin.
    """

    _likelihood = _Chi2Form(CHI2, errordef=1.0, sees_mc_variance=False)


class ModifiedChi2(_Chi2):
    """Σ (k − sumw)²/(sumw + sumw2 + syst_variance).

    Parameters
    ----------
    data, model, empty, flow, weighted_data, verbose, name, mc_variance, blind
        As for every cost.
    syst_variance
        A further variance, independent between bins: a number, or one per bin.
    """

    _likelihood = _Chi2Form(CHI2, errordef=1.0)
