"""The costs of HistFactory and Combine, whose nuisances in each bin the kernel solves for."""

from dataclasses import replace
from typing import Any, Literal

from numpy.typing import ArrayLike

from finitemc._arguments import one_of
from finitemc.cost.base import BinnedCost, Empty, Flow, Variance
from finitemc.likelihoods.native.likelihood import HISTFACTORY, NATIVE

Staterror = Literal["gaussian", "poisson"]


def is_poisson(staterror: Staterror) -> bool:
    """Check the argument ``staterror``, and say whether it asks for Poisson constraints."""
    return bool(one_of("staterror", staterror, "gaussian", "poisson") == "poisson")


class NativeChi2(BinnedCost):
    """What a reader makes of ``cost="native"``, in units of χ²."""

    _likelihood = NATIVE


class HistFactoryChi2(BinnedCost):
    """HistFactory's likelihood, in units of χ²: the Poisson deviance, with a staterror.

    In each bin, one factor multiplies all samples that have MC errors. Its constraint has the
    relative error that those samples have together at the start values, so start the scales
    near their true values. Samples without errors are left alone. The factors are solved
    inside the kernel, within pyhf's bounds of 10⁻¹⁰ and 10, and are no parameters of the fit.

    See Cranmer et al., CERN-OPEN-2012-016.

    Parameters
    ----------
    data, model, empty, flow, weighted_data, verbose, name, blind
        As for every cost.
    staterror
        The kind of constraint: ``"gaussian"`` as in pyhf, or ``"poisson"`` as in ROOT.
    mc_variance
        It does not change this likelihood, whose relative errors always stay as they start.

    Examples
    --------
    >>> import finitemc as fm
    >>> model = {"signal": fm.Template([20, 5], variance="zero"), "b": fm.Template([100, 100], 1.0)}
    >>> m = fm.fit(HistFactoryChi2([140, 110], model))
    >>> print(f"{m.values['signal']:.2f} ± {m.errors['signal']:.2f}")
    2.00 ± 0.75
    """

    def __init__(
        self,
        data: Any,
        model: Any,
        *,
        staterror: Staterror = "gaussian",
        empty: Empty = "warn",
        flow: Flow = "drop",
        weighted_data: bool | None = None,
        verbose: int = 0,
        name: str | None = None,
        mc_variance: Variance = "follow",
        blind: bool | ArrayLike = False,
    ) -> None:
        self._likelihood = replace(HISTFACTORY, poisson=is_poisson(staterror))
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
