"""Binned likelihoods for finite, weighted Monte Carlo, as iminuit costs."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "FiniteMCWarning": "_messages",
    "merge_bins": "binning.merge",
    "Template": "model.template",
    "LogNormal": "model.systematics",
    "Morph": "model.systematics",
    "Analytic": "model.functions",
    "Computed": "model.functions",
    "Reweighted": "model.reweighted",
    "EffectiveBinnedNLL": "cost.gamma",
    "MeanBinnedNLL": "cost.gamma",
    "ModeBinnedNLL": "cost.gamma",
    "PoissonBinnedNLL": "cost.poisson",
    "BarlowBeestonNLL": "cost.barlow_beeston",
    "ConvolutionNLL": "cost.convolution",
    "PearsonChi2": "cost.chi2",
    "ModifiedChi2": "cost.chi2",
    "ConwayChi2": "cost.lite",
    "DembinskiAbdelmottelebChi2": "cost.lite",
    "constrained": "cost.constraints",
    "fit": "inference.fit",
    "profile": "inference.profile",
    "pvalue": "inference.pvalue",
    "toys": "inference.toys",
    "goodness_of_fit": "inference.goodness",
    "postfit": "inference.postfit",
    "LogPosterior": "inference.posterior",
    "sample": "inference.posterior",
    "significance": "inference.significance",
    "upper_limit": "inference.limits",
    "impacts": "inference.impacts",
    "read_hist": "io.histograms",
    "read_hists": "io.histograms",
    "read_events": "io.events",
    "fill_hist": "io.fill",
    "from_pyhf": "io.pyhf",
}


def __getattr__(name: str) -> Any:
    if name in ("likelihoods", "paper"):
        return import_module(f"finitemc.{name}")
    if name not in _HOMES:
        raise AttributeError(name)
    return getattr(import_module(f"finitemc.{_HOMES[name]}"), name)
