"""The full Barlow–Beeston cost."""

from dataclasses import replace
from typing import Any, Literal

from numpy.typing import ArrayLike

from finitemc._arguments import one_of
from finitemc.cost.base import BinnedCost, Empty, Flow, Variance
from finitemc.likelihoods.barlow_beeston import BARLOW_BEESTON


class BarlowBeestonNLL(BinnedCost):
    """−ln L with one nuisance per sample and bin, solved inside the kernel.

    See Barlow and Beeston, Comput. Phys. Commun. 77 (1993) 219. A sample with no MC in a
    bin can still contribute there, with its mean weight. A sample without variance is
    exact. Simulated samples must be positive in every bin.

    The value includes the Poisson normalisation of the MC counts. Where these follow the
    parameters, it is taken at the start values, since it would otherwise pull on the fit
    even with infinite MC.

    Parameters
    ----------
    data, model, empty, flow, weighted_data, verbose, name, mc_variance, blind
        As for every cost.
    counts
        ``"effective"`` takes a bin as sumw²/sumw2 events. ``"raw"`` takes its true number
        of events with their mean weight, which ignores the spread of the weights. It needs
        `Reweighted` events, or templates whose events all have one weight.
    """

    def __init__(
        self,
        data: Any,
        model: Any,
        *,
        counts: Literal["effective", "raw"] = "effective",
        empty: Empty = "warn",
        flow: Flow = "drop",
        weighted_data: bool | None = None,
        verbose: int = 0,
        name: str | None = None,
        mc_variance: Variance = "follow",
        blind: bool | ArrayLike = False,
    ) -> None:
        raw = one_of("counts", counts, "effective", "raw") == "raw"
        self._likelihood = replace(BARLOW_BEESTON, raw=raw)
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
