"""Finite bounds for scales that have none, since pyhf and Combine need them."""

import math

import numpy as np

from finitemc.description.analysis import Description
from finitemc.description.modifiers.norm_factor import NormFactor
from finitemc.description.parameters import Parameter
from finitemc.description.sample import Sample

# A missing bound is written as so many times what the data could allow.
_MARGIN = 10.0


def finite_bounds(description: Description, name: str) -> tuple[float, float]:
    """The bounds of a scale, where an infinite one becomes ten times what would give all data."""
    parameter = description.parameters[name]
    finite = [end for end in (parameter.low, parameter.high) if math.isfinite(end)]
    if len(finite) == 2:
        return parameter.low, parameter.high
    sizes = [_explaining_all_data(description, name), parameter.initial, 1.0, *finite]
    if parameter.constraint is not None:
        sizes.append(_centre(parameter) + parameter.constraint.width)
    size = float(f"{_MARGIN * max(map(abs, sizes)):.1e}")
    low = parameter.low if math.isfinite(parameter.low) else -size
    high = parameter.high if math.isfinite(parameter.high) else size
    return low, high


def _explaining_all_data(description: Description, name: str) -> float:
    """The value at which a scale's samples would give all data in their channels, and a few more."""
    observed = predicted = 0.0
    for channel in description.channels.values():
        own = 0.0
        for sample in channel.samples:
            scales = _scales(sample)
            if name in scales:
                others = (_least_size(description, e) for e in scales if e != name)
                own += _total(sample) * math.prod(others)
        if own:
            observed += float(channel.counts.sum())
            predicted += own
    return (observed + _MARGIN) / predicted if predicted else 0.0


def _least_size(description: Description, name: str) -> float:
    """How small a scale may end: the least of its start, its constraint's centre, and what data allow."""
    scale = description.parameters[name]
    sizes = [abs(scale.initial), _centre(scale)]
    for channel in description.channels.values():
        alone = sum(_total(each) for each in channel.samples if _scales(each) == [name])
        if alone:
            sizes.append(float(channel.counts.sum()) / alone)
    return min(filter(None, sizes), default=1.0)


def _total(sample: Sample) -> float:
    return abs(sample.constant * float(sample.histogram.sumw.sum()))


def _centre(scale: Parameter) -> float:
    """The size of its constraint's centre, or zero without one."""
    if scale.constraint is None:
        return 0.0
    return float(np.abs(scale.constraint.centre).max())


def _scales(sample: Sample) -> list[str]:
    return [each.parameter for each in sample.modifiers if isinstance(each, NormFactor)]
