"""Binned likelihoods for finite, weighted Monte Carlo, as iminuit costs."""

from finitemc import likelihoods, paper
from finitemc._messages import FiniteMCWarning
from finitemc._trace.recording.external import external
from finitemc._trace.recording.splines import spline
from finitemc._version import __version__ as __version__
from finitemc.binning.merge import merge_bins
from finitemc.cost.barlow_beeston import BarlowBeestonNLL
from finitemc.cost.chi2 import ModifiedChi2, PearsonChi2
from finitemc.cost.chirkin import ChirkinNLL
from finitemc.cost.constraints import constrained
from finitemc.cost.convolution import ConvolutionNLL
from finitemc.cost.gamma import EffectiveBinnedNLL, MeanBinnedNLL, ModeBinnedNLL
from finitemc.cost.lite import ConwayChi2, DembinskiAbdelmottelebChi2
from finitemc.cost.native import HistFactoryChi2
from finitemc.cost.poisson import PoissonBinnedNLL
from finitemc.debiasing.estimate import debias
from finitemc.description.modifiers.log_normal import LogNormal
from finitemc.description.modifiers.morph import Morph
from finitemc.inference.best_fit.figures import (
    plot_correlations,
    plot_pulls,
    plot_variations,
)
from finitemc.inference.best_fit.fit import fit
from finitemc.inference.best_fit.goodness import goodness_of_fit
from finitemc.inference.best_fit.minima import minima
from finitemc.inference.best_fit.postfit import postfit
from finitemc.inference.best_fit.yields import yields
from finitemc.inference.coverage.toys import toys
from finitemc.inference.intervals.profile import profile
from finitemc.inference.posteriors.chain import sample
from finitemc.inference.posteriors.density import LogPosterior
from finitemc.inference.searches.asimov import asimov
from finitemc.inference.searches.hypotheses import pvalue, significance
from finitemc.inference.searches.impacts import impacts
from finitemc.inference.searches.limits import upper_limit
from finitemc.io.combine.reader import from_datacard
from finitemc.io.combine.writer import to_datacard
from finitemc.io.histfactory.reader import from_pyhf
from finitemc.io.histfactory.writer import to_pyhf
from finitemc.io.results.saving import load, save
from finitemc.io.root.events import read_events
from finitemc.io.root.fill import fill_hist
from finitemc.io.root.histograms import read_hist, read_hists
from finitemc.model.combination.component import Combination
from finitemc.model.events.reweighted import Reweighted
from finitemc.model.events.shift import Shift
from finitemc.model.functions import Analytic, Computed
from finitemc.model.scaled.component import Scaled
from finitemc.model.templates.template import Template

__all__ = [
    "Analytic",
    "BarlowBeestonNLL",
    "ChirkinNLL",
    "Combination",
    "Computed",
    "ConvolutionNLL",
    "ConwayChi2",
    "DembinskiAbdelmottelebChi2",
    "EffectiveBinnedNLL",
    "FiniteMCWarning",
    "HistFactoryChi2",
    "LogNormal",
    "LogPosterior",
    "MeanBinnedNLL",
    "ModeBinnedNLL",
    "ModifiedChi2",
    "Morph",
    "PearsonChi2",
    "PoissonBinnedNLL",
    "Reweighted",
    "Scaled",
    "Shift",
    "Template",
    "asimov",
    "constrained",
    "debias",
    "external",
    "fill_hist",
    "fit",
    "from_datacard",
    "from_pyhf",
    "goodness_of_fit",
    "impacts",
    "likelihoods",
    "load",
    "merge_bins",
    "minima",
    "paper",
    "plot_correlations",
    "plot_pulls",
    "plot_variations",
    "postfit",
    "profile",
    "pvalue",
    "read_events",
    "read_hist",
    "read_hists",
    "sample",
    "save",
    "significance",
    "spline",
    "to_datacard",
    "to_pyhf",
    "toys",
    "upper_limit",
    "yields",
]
