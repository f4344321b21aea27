"""The choices of ``--likelihood``, and the cost that each stands for."""

import argparse
import functools
from typing import Any

import finitemc as fm
from finitemc.cost.native import NativeChi2

NATIVE = "native"
LIKELIHOODS = {
    "effective": "EffectiveBinnedNLL",
    "mean": "MeanBinnedNLL",
    "mode": "ModeBinnedNLL",
    "poisson": "PoissonBinnedNLL",
    "barlow-beeston": "BarlowBeestonNLL",
    "convolution": "ConvolutionNLL",
    "chirkin": "ChirkinNLL",
    "pearson": "PearsonChi2",
    "modified": "ModifiedChi2",
    "conway": "ConwayChi2",
    "dembinski-abdelmotteleb": "DembinskiAbdelmottelebChi2",
    "histfactory": "HistFactoryChi2",
}


def title_of(likelihood: str) -> str:
    """Return the name under which a choice is printed."""
    return LIKELIHOODS.get(likelihood, "The native likelihood")


def kind_of_cost(options: argparse.Namespace, likelihood: str) -> Any:
    """Return a reader's argument ``cost`` for a choice, with the options that it takes."""
    chosen = {}
    if options.empty:
        chosen["empty"] = options.empty
    if likelihood == NATIVE:
        return functools.partial(NativeChi2, **chosen) if chosen else NATIVE
    if options.mc_variance:
        chosen["mc_variance"] = options.mc_variance
    return functools.partial(getattr(fm, LIKELIHOODS[likelihood]), **chosen)
