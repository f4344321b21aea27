"""The Gaussian costs."""

from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from finitemc.cost.base import BinnedCost, Empty, Flow, Variance
from finitemc.likelihoods.chi2 import MODIFIED, PEARSON, Chi2


class _Chi2Cost(BinnedCost):
    _likelihood: Chi2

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


class PearsonChi2(_Chi2Cost):
    """Σ (k − sumw)²/(sumw + syst_variance). It takes the MC as exact.

    Parameters
    ----------
    data, model, empty, flow, weighted_data, verbose, name, mc_variance, blind
        As for every cost.
    syst_variance
        A further variance, independent between bins: a number, or one per bin.
    """

    _likelihood = PEARSON


class ModifiedChi2(_Chi2Cost):
    """Σ (k − sumw)²/(sumw + sumw2 + syst_variance).

    Parameters
    ----------
    data, model, empty, flow, weighted_data, verbose, name, mc_variance, blind
        As for every cost.
    syst_variance
        A further variance, independent between bins: a number, or one per bin.
    """

    _likelihood = MODIFIED
