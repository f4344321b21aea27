"""From a cost to the description that a writer needs."""

from dataclasses import replace
from typing import Any

import numpy as np

from finitemc._arguments import wrong
from finitemc._messages import nearest
from finitemc.cost.hooks import is_cost, total_of
from finitemc.description.analysis import ChannelDescription, Description, parameters_of
from finitemc.description.constraints import Constraint
from finitemc.description.modifiers.base import Modifier
from finitemc.description.modifiers.norm_factor import (
    FormulaFactor,
    FunctionFactor,
    NormFactor,
)
from finitemc.description.parameters import Parameter
from finitemc.description.sample import Calculation, Sample
from finitemc.engine.channel import Channel
from finitemc.engine.terms import Total
from finitemc.io.differences import Differences


def describe(cost: Any, poi: str | None, differences: Differences) -> Description:
    """The model of a cost as it is now, with its present data, masks and constraints.

    All its samples are histograms, and their only scale functions are a datacard's formulas.
    """
    if not is_cost(cost):
        raise wrong("cost", "one of finitemc's costs, or a sum of those", cost)
    total = total_of(cost)
    if total.outside_costs:
        differences.refuse("a cost from outside finitemc", "Leave it out of the sum.")
    channels = {
        name: _describe_channel(name, channel, differences)
        for name, (channel, _) in zip(total.region_names, total.regions, strict=True)
        if channel.selected.any()
    }
    if not channels:
        differences.refuse(
            "a cost without bins", "Pass a binned cost that is not wholly masked."
        )
    parameters = _with_constraints(total, parameters_of(channels), differences)
    if poi is None:
        poi = getattr(cost, "poi", None)
    elif not isinstance(poi, str):
        raise wrong("poi", "the name of a parameter", poi)
    elif poi not in parameters:
        raise ValueError(
            f"poi: there is no parameter {poi!r}. {nearest(poi, parameters)}"
        )
    groups = getattr(cost, "groups", {})
    return Description(channels, parameters, poi if poi in parameters else None, groups)


def _describe_channel(
    name: str, channel: Channel, differences: Differences
) -> ChannelDescription:
    if (channel.blind & channel.selected).any():
        differences.refuse(
            f"the blind bins of channel {name!r}",
            "Write fm.asimov(cost), or build the cost without blind.",
        )
    if channel.variances is not None:
        differences.refuse(
            f"the weighted data of channel {name!r}", "Fit them as counts."
        )
    samples = tuple(
        _plain_sample(each, name, differences) for each in channel.description.samples
    )

    without_mc = (channel.counts > 0) & channel.selected & ~channel.samples.occupied
    if without_mc.any():
        differences.note(
            "needs MC in every bin with data, so the data are written as zero in {}",
            channel.grid.list_bins(without_mc, channel.counts),
        )

    likelihood = channel.likelihood
    statistics = channel.description.statistics if likelihood.sees_mc_variance else ()
    if likelihood.nuisances is not None:
        statistics = likelihood.nuisances.described()
    has_errors = any(each.histogram.has_errors for each in samples)
    uses_sumw2 = (
        has_errors and likelihood.sees_mc_variance and likelihood.nuisances is None
    )
    is_poisson = not uses_sumw2 and likelihood.with_exact_mc() is None
    return replace(
        channel.description,
        counts=np.where(without_mc, 0.0, channel.counts),
        samples=samples,
        statistics=statistics,
        masked=None if channel.selected.all() else ~channel.selected,
        uses_sumw2=uses_sumw2,
        other_likelihood=None if is_poisson else channel.title,
    )


def _plain_sample(sample: Sample, channel: str, differences: Differences) -> Sample:
    """The sample with a scale function that is a product written out as its factors."""
    subject = f"sample {sample.name!r} of channel {channel!r}"
    if isinstance(sample.nominal, Calculation):
        differences.refuse(
            f"{subject}, which is {sample.nominal.kind}",
            "Make it a Template, for instance from cost.components(values).",
        )
    modifiers: list[Modifier] = []
    constant = sample.constant
    for modifier in sample.modifiers:
        if isinstance(modifier, FormulaFactor) or not isinstance(
            modifier, FunctionFactor
        ):
            modifiers.append(modifier)
            continue
        if modifier.function.monomial is None:
            differences.refuse(
                f"the scale function of {subject}",
                "Only a constant times a product of parameters can be written.",
            )
        coefficient, indices = modifier.function.monomial
        names = list(modifier.function.parameters)
        modifiers += [NormFactor(names[i]) for i in indices]
        constant *= coefficient
    factors = [each.parameter for each in modifiers if isinstance(each, NormFactor)]
    for name in factors:
        if factors.count(name) > 1:
            differences.refuse(
                f"a power of {name!r} in {subject}",
                "Make that power a parameter of its own.",
            )
    return replace(sample, modifiers=tuple(modifiers), constant=constant)


def _with_constraints(
    total: Total, declared: dict[str, Parameter], differences: Differences
) -> dict[str, Parameter]:
    """The declared parameters, each with the constraint that the sum really has for it."""
    names = list(total.parameters)
    found: dict[str, list[Constraint]] = {}
    for gaussian, indices in total.gaussians:
        own = [names[i] for i in indices]
        parts = gaussian.separated()
        if parts is None:
            differences.refuse(
                f"the correlated constraint on {own}", "Constrain each on its own."
            )
        for name, part in zip(own, parts, strict=True):
            found.setdefault(name, []).append(part)
    for channel, indices in total.channels:
        if channel.auxiliary:
            found.setdefault(names[indices[0]], []).append(channel.as_constraint)

    parameters = {}
    for name in declared:
        parameter = total.parameters[name]
        if len(found.get(name, ())) > 1:
            differences.refuse(f"two constraints on {name!r}", "Combine them into one.")
        if name in found:
            parameter = parameter._replace(constraint=found[name][0])
        elif parameter.constraint is not None:
            differences.note("constrains {}, as fm.constrained(cost) would", repr(name))
        parameters[name] = parameter
    return parameters
