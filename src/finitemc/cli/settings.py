"""The options that set parameters and mask bins."""

import argparse
import fnmatch
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from iminuit import Minuit

from finitemc._messages import nearest


def apply(
    options: argparse.Namespace,
    m: Minuit,
    names: Mapping[str, str],
    groups: Mapping[str, Sequence[str]],
    poi: str | None,
) -> None:
    """Set bounds, start values and fixed parameters.

    ``names`` maps all that the user may call a parameter to its name.
    """

    def chosen(key: str, option: str) -> list[str]:
        if key in names:
            return [names[key]]
        found = groups[key] if key in groups else matching(key, m.parameters, option)
        return [name for name in found if name != poi]  # a pattern spares that one

    if options.range:
        assert poi is not None
        _set_bounds(m, poi, options.range, "--range")
    for key, *ends in options.bounds:
        for name in chosen(key, "--bounds"):
            if key in names or not m.fixed[name]:
                _set_bounds(m, name, ends, "--bounds")
    for text in options.start:
        key, _, value = text.rpartition("=")
        if not key:
            raise ValueError(f"--start takes NAME=VALUE, not {text!r}.")
        for name in chosen(key, "--start"):
            _set_value(m, name, value, "--start")
    for text in options.fix:
        key, value = text, ""
        if text not in names and "=" in text:
            key, _, value = text.rpartition("=")
        for name in chosen(key, "--fix"):
            _set_value(m, name, value or m.values[name], "--fix")
            m.fixed[name] = True


def _number(text: str | float) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _set_bounds(m: Minuit, name: str, ends: Sequence[str | float], option: str) -> None:
    low, high = map(_number, ends)
    if not low < high:
        raise ValueError(
            f"{option} needs two numbers, its lower end first, not {list(ends)}."
        )
    m.limits[name] = low, high
    m.fixed[name] = False


def _set_value(m: Minuit, name: str, value: str | float, option: str) -> None:
    number = _number(value)
    low, high = m.limits[name]
    if not (low <= number <= high and math.isfinite(number)):
        raise ValueError(
            f"{option}: {name} needs a number from {low} to {high}, not {value!r}."
        )
    m.values[name] = number


def matching(pattern: str, known: Sequence[str], option: str) -> list[str]:
    """The parameters that a name or a pattern stands for. Brackets are part of names."""
    found = (
        [pattern]
        if pattern in known
        else fnmatch.filter(known, pattern.replace("[", "[[]"))
    )
    if not found:
        raise ValueError(
            f"{option}: there is no parameter {pattern!r}. {nearest(pattern, known)}"
        )
    return found


def mask(cost: Any, text: str) -> None:
    """Leave out the channels or bins that one ``--mask CHANNEL[:BINS]`` names."""
    channels = getattr(cost, "channels", {"": cost})
    pattern, bins = text, ""
    if text not in channels and ":" in text:
        pattern, _, bins = text.rpartition(":")
    matches = [pattern] if pattern in channels else fnmatch.filter(channels, pattern)
    if not matches:
        raise ValueError(
            f"--mask: there is no channel {pattern!r}. {nearest(pattern, channels)}"
        )
    for name in matches:
        channel = channels[name]
        shape = channel.blind.shape
        kept = np.ones(shape, bool) if channel.mask is None else channel.mask.copy()
        kept.flat[_bin_numbers(bins, kept.size)] = False
        channel.mask = kept


def _bin_numbers(text: str, size: int) -> list[int]:
    """Read a list of bins. An empty one means all."""
    if not text:
        return list(range(size))
    words = [word.strip() for word in text.split(",")]
    if not all(word.isdecimal() and int(word) < size for word in words):
        raise ValueError(
            f"--mask takes the numbers of bins, from 0 to {size - 1}, as in CHANNEL:0,3; not {text!r}."
        )
    return list(map(int, words))
