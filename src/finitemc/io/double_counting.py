"""Finding nuisances that already stand for the errors of a model's histograms.

Before ``autoMCStats``, cards stated the MC's errors as ordinary nuisances, and some still do.
Such a nuisance acts on one sample alone, and moves it by just its own error: in one bin, in all
bins at once, or in its total.
"""

import collections
import math
from collections.abc import Iterator

import numpy as np

from finitemc._typing import Floats
from finitemc.description.analysis import Description
from finitemc.description.constraints import PoissonCount
from finitemc.description.modifiers.base import Modifier
from finitemc.description.modifiers.log_normal import LogNormalFactor
from finitemc.description.modifiers.norm_factor import NormFactor
from finitemc.description.modifiers.variation import Variation
from finitemc.description.sample import Sample
from finitemc.description.statistics import AutoMCStats, Statistics

# Relative to the MC's error: how closely a nuisance's effect must match it.
_TOLERANCE = 0.02
# Cards give a factor to three decimals.
_ROUNDING = 5e-4
# With this many bins, a shape matches their errors by design and not by chance.
_TELLING_BINS = 3
# A total matches by chance once in some fifty nuisances. So these count only if they are
# several, and make up this share of all that act on one sample's total.
_LEAST_TOTALS, _LEAST_SHARE = 2, 0.2


def nuisances_for_mc_errors(description: Description) -> list[str]:
    """The names of such nuisances, in the channels whose own likelihood ignores sumw2.

    Elsewhere, as in any workspace, sumw2 only takes the place of what the file itself states.
    """
    found, totals, candidates = [], [], set()
    for sample, name, modifier in _private_nuisances(description):
        sumw, sumw2 = sample.histogram.moments
        if isinstance(modifier, Variation):
            errors = np.sqrt(sumw2)
            sides = modifier.up.sumw, modifier.down.sumw
            matches = any(_moves_by_errors(side, sumw, errors) for side in sides)
            if np.count_nonzero(sumw) >= _TELLING_BINS:
                if matches:
                    found.append(name)
                continue
        else:
            error = math.sqrt(sumw2.sum()) / sumw.sum()
            size = _relative_size(modifier, description)
            matches = abs(size - error) <= _TOLERANCE * error + _ROUNDING < size
        candidates.add(name)
        if matches:
            totals.append(name)
    if len(set(totals)) >= max(_LEAST_TOTALS, _LEAST_SHARE * len(candidates)):
        found += totals
    return list(dict.fromkeys(found))


def _private_nuisances(
    description: Description,
) -> Iterator[tuple[Sample, str, Modifier]]:
    """The modifiers of samples with unused errors whose constrained parameter acts nowhere else."""
    channels = description.channels.values()
    samples = [
        sample
        for channel in channels
        if not any(map(_has_nuisances, channel.statistics))
        for sample in channel.samples
        if sample.histogram.has_errors and sample.histogram.sumw.sum() > 0
    ]
    if not samples:
        return
    uses = collections.Counter(
        name
        for each in channels
        for sample in each.samples
        for name in sample.parameters
    )
    private = {
        name
        for name, parameter in description.parameters.items()
        if uses[name] == 1 and parameter.constraint is not None
    }
    for sample in samples:
        for modifier in sample.modifiers:
            name = getattr(modifier, "parameter", "")
            if name in private:
                yield sample, name, modifier


def _has_nuisances(statistics: Statistics) -> bool:
    return not isinstance(statistics, AutoMCStats) or statistics.threshold >= 0


def _relative_size(modifier: Modifier, description: Description) -> float:
    """The relative change of a sample's total at 1σ, or NaN for a modifier that has none."""
    if isinstance(modifier, LogNormalFactor):
        return max(modifier.up, modifier.down) - 1
    if isinstance(modifier, NormFactor):
        constraint = description.parameters[modifier.parameter].constraint
        if isinstance(constraint, PoissonCount) and constraint.count > 0:
            return 1 / math.sqrt(constraint.count)
    return math.nan


def _moves_by_errors(varied: Floats, nominal: Floats, errors: Floats) -> bool:
    """Whether a variation raises one bin, or every bin, by its error.

    It may then have been scaled back to the nominal total.
    """
    change = varied - nominal
    peak = np.arange(len(nominal)) == np.argmax(change)
    tolerance = _TOLERANCE * change.max()
    for raised in (nominal + errors * peak, nominal + errors):
        for expected in (raised, raised * (nominal.sum() / raised.sum())):
            if np.abs(varied - expected).max() < tolerance:
                return True
    return False
