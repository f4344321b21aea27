"""The Gaussian costs."""

from typing import Any

import numpy as np

from finitemc._typing import Floats
from finitemc.binning.contents import read
from finitemc.cost.base import BinnedCost, Empty, Flow
from finitemc.kernels.chi2 import CHI2
from finitemc.kernels.intrinsics import LANES


class _Chi2(BinnedCost):
    _likelihood = CHI2
    _up = 1.0
    _saturates = True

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
    ) -> None:
        self._syst_variance = syst_variance
        super().__init__(
            data,
            model,
            empty=empty,
            flow=flow,
            weighted_data=weighted_data,
            verbose=verbose,
        )

    def _check_model(self) -> None:
        given = self._syst_variance
        if (
            not hasattr(given, "axes")
            and not isinstance(given, tuple)
            and np.ndim(given) == 0
        ):
            given = np.full(self._grid.shape, given)
        variance = self._grid.align(read(given, "syst_variance"), "syst_variance")[0]
        self._grid.refuse(
            variance < 0,
            variance,
            "syst_variance is negative",
            "Pass the squared uncertainty.",
        )
        self._syst_variance = variance

    def _kernel_options(self) -> Floats:
        bins, _, scale = self._selection
        variance = self._syst_variance[bins] * (1.0 if scale is None else scale**2)
        return np.concatenate([self._options, variance, np.zeros(LANES)])

    def _smeared(self, expected: Floats, rng: np.random.Generator) -> Floats:
        return np.maximum(rng.normal(expected, np.sqrt(self._syst_variance)), 0.0)


class PearsonChi2(_Chi2):
    """Σ (k − sumw)²/(sumw + syst_variance). It takes the MC as exact.

    Parameters
    ----------
    data, model, empty, flow, weighted_data, verbose
        As for every cost.
    syst_variance
        A further variance, independent between bins: a number, or one per bin.
    """

    _options = (0.0,)
    _sees_mc_variance = False


class ModifiedChi2(_Chi2):
    """Σ (k − sumw)²/(sumw + sumw2 + syst_variance).

    Parameters
    ----------
    data, model, empty, flow, weighted_data, verbose
        As for every cost.
    syst_variance
        A further variance, independent between bins: a number, or one per bin.
    """

    _options = (1.0,)
