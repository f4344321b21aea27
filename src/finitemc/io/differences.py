"""What a file format cannot hold, or holds only nearly."""

import math
from types import SimpleNamespace
from typing import Any, NoReturn

import numpy as np

from finitemc._messages import listing, warn
from finitemc._typing import Floats
from finitemc.description.analysis import ChannelDescription
from finitemc.description.modifiers.base import Factor, Modifier
from finitemc.description.sample import Sample

#: In errors: a difference that moves no result by more than this is not worth a warning.
NEGLIGIBLE = 1e-3
# In σ, for all nuisances together: the region in which fits, intervals and limits lie.
_REACH = 4.0
# Of the difference between its two sides: the most that a shape dips below both and the nominal.
_DIP = 0.1


class Differences:
    """It refuses what a format cannot hold, and gathers the rest into one warning for each kind."""

    def __init__(self, format_name: str) -> None:
        self._format = format_name
        self._subjects: dict[str, dict[str, None]] = {}

    def refuse(self, what: str, remedy: str) -> NoReturn:
        """Raise the error for something that the format cannot hold."""
        raise ValueError(f"A {self._format} cannot hold {what}. {remedy}")

    def refuse_modifier(self, modifier: Modifier, sample: str) -> NoReturn:
        """Raise the error for a kind of modifier that the format's writer does not know."""
        what = type(modifier).__name__
        if hasattr(modifier, "parameter"):
            what += f" {modifier.parameter!r}"
        self.refuse(f"the {what} of {sample}", "State it as a LogNormal or a Morph.")

    def note(self, sentence: str, subject: str) -> None:
        """Note a difference. The sentence follows the format's name, and has {} for its subjects."""
        self._subjects.setdefault(sentence, {})[subject] = None

    def warn(self) -> None:
        """Tell of all that was noted."""
        for sentence, subjects in self._subjects.items():
            warn(f"The {self._format} {sentence.replace('{}', listing(subjects))}.")


def factor_at(factor: Factor, theta: float) -> float:
    """The value of a factor. A response is plain Python too."""
    out: Any = SimpleNamespace()
    constants: Any = factor.constants
    factor.response(theta, constants, out)
    return float(out.value)


def matters(relative_change: float, channel: ChannelDescription) -> bool:
    """Whether a channel's data could notice such a change of a sample's total."""
    return relative_change * math.sqrt(max(channel.counts.sum(), 1.0)) > NEGLIGIBLE


def interpolations_differ(
    first: Factor, second: Factor, channel: ChannelDescription
) -> bool:
    """Whether two factors that agree at ±1σ differ noticeably in between."""
    thetas = (-0.75, -0.5, -0.25, 0.25, 0.5, 0.75)
    changes = (abs(factor_at(first, x) / factor_at(second, x) - 1) for x in thetas)
    return matters(max(changes), channel)


def may_turn_negative(sample: Sample) -> bool:
    """Whether its shapes can take any bin below zero, where only Combine crops it."""
    nominal = sample.histogram.sumw
    variance = np.zeros(len(nominal))
    for modifier in sample.variations:
        rises = np.array(modifier.shapes(nominal)) - nominal
        # Next to zero, the smooth interpolation also dips a little against its direction.
        variance += np.maximum(-rises.min(axis=0), _dip(rises)) ** 2
    return bool((nominal < _REACH * np.sqrt(variance)).any())


def _dip(rises: Floats) -> Floats:
    """How far a one-sided rise falls below the nominal, per σ of the reach."""
    return np.asarray(_DIP * np.abs(rises[0] - rises[1]) / _REACH)
