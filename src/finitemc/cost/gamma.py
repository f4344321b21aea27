"""Costs of the gamma-prior family."""

from typing import Any

from numpy.typing import ArrayLike

from finitemc.cost.base import BinnedCost, Empty, Flow, Variance
from finitemc.likelihoods.gamma import MEAN, MODE, gamma_likelihood, prior_options


class EffectiveBinnedNLL(BinnedCost):
    """−ln L_Eff: the Poisson likelihood, averaged over what the MC leaves unknown.

    Each bin's expectation follows a gamma distribution with α = sumw²/sumw2 + a and
    β = sumw/sumw2 + b. See Argüelles, Schneider and Yuan, JHEP 06 (2019) 030.

    Parameters
    ----------
    data, model, empty, flow, weighted_data, verbose, name, mc_variance, blind
        As for every cost.
    prior
        Shape and rate ``(a, b)`` of the gamma prior. The default is uniform.

    Examples
    --------
    >>> cost = EffectiveBinnedNLL([12, 30], {"mc": [5, 16]})
    >>> cost.start
    {'mc': 1.0}
    >>> round(cost(2.0), 4)
    5.9448
    """

    def __init__(
        self,
        data: Any,
        model: Any,
        *,
        prior: tuple[float, float] = (1.0, 0.0),
        empty: Empty = "warn",
        flow: Flow = "drop",
        weighted_data: bool | None = None,
        verbose: int = 0,
        name: str | None = None,
        mc_variance: Variance = "follow",
        blind: bool | ArrayLike = False,
    ) -> None:
        self._likelihood = gamma_likelihood(prior_options(prior))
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


class MeanBinnedNLL(BinnedCost):
    """−ln L_Mean: the gamma's mean is ``sumw``, and its variance ``sumw2``.

    This is `EffectiveBinnedNLL` with ``prior=(0, 0)``.
    """

    _likelihood = gamma_likelihood(MEAN)


class ModeBinnedNLL(BinnedCost):
    """−ln L_Mode: the gamma's mode is ``sumw``, and its variance ``sumw2``."""

    _likelihood = gamma_likelihood(MODE)
