"""Estimates and intervals with their errors, and the checks and thresholds of confidence levels."""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any, Literal, Self

from finitemc._arguments import numbers, real
from finitemc._encoding import printable
from finitemc._reports import plus_minus

#: The probability within ±1σ.
ONE_SIGMA = math.erf(math.sqrt(0.5))

#: The kinds of an interval's end, which `Interval` explains.
End = Literal["crossing", "limit", "open", "failed"]


class Estimate(float):
    """A float with an ``error``, which is zero unless the value comes from toys or a fit."""

    error: float

    def __new__(cls, value: float, error: float = 0.0) -> Self:
        self = super().__new__(cls, value)
        self.error = float(error)
        return self

    def __repr__(self) -> str:
        if not self.error > 0:
            return float.__repr__(self)
        return printable(plus_minus(self, self.error))

    def _repr_html_(self) -> str:
        return f"<p>{self!r}</p>"


def fraction(hits: Any, trials: int) -> Estimate:
    """Return a fraction with its binomial error, softened so as not to vanish at 0 or 1."""
    softened = (hits + 0.5) / (trials + 1)
    return Estimate(hits / trials, math.sqrt(softened * (1 - softened) / trials))


class Interval(tuple[float, float]):
    """A confidence interval: the tuple ``(low, high)``, with details about its ends.

    Attributes
    ----------
    ends
        The kind of each end. It is ``"crossing"`` if the profile crosses the threshold there,
        ``"limit"`` if the end is at the parameter's bound, ``"open"`` if the profile never
        reaches the threshold (the end is infinite), and ``"failed"`` if the fits there failed
        (the end is NaN).
    pieces
        The separate parts of the region. ``(low, high)`` spans them all.
    errors
        The uncertainty of each end from the number of toys; zero without toys.
    """

    ends: tuple[End, End]
    pieces: tuple[tuple[float, float], ...]
    errors: tuple[float, float] = (0.0, 0.0)

    @classmethod
    def _of(cls, ends: Sequence[tuple[float, End]]) -> Self:
        """Make an interval from the position and kind of every piece's ends, in rising order."""
        positions = [float(position) for position, _ in ends]
        kinds = [kind for _, kind in ends]
        self = cls((positions[0], positions[-1]))
        self.ends = kinds[0], kinds[-1]
        self.pieces = tuple(zip(positions[::2], positions[1::2], strict=True))
        return self

    def __repr__(self) -> str:
        low, high = map(_describe_end, self, self.errors, self.ends)
        if len(self.pieces) > 1:
            return f"({low}, {high}) in {len(self.pieces)} pieces"
        return f"({low}, {high})"

    def _repr_html_(self) -> str:
        return f"<p>{self!r}</p>"


def _describe_end(position: float, error: float, kind: End) -> str:
    text = f"{position:.6g}"
    if error:
        text += f" ± {error:.2g}"
    if kind != "crossing":
        text += f" [{kind}]"
    return printable(text)


def checked_level(cl: float) -> float:
    """Return a confidence level as a float, and refuse one that is not between 0 and 1."""
    if not 0 < real("cl", cl) < 1:
        raise ValueError(
            f"cl is a probability between 0 and 1, such as 0.95, not {cl}."
        )
    return float(cl)


def checked_levels(levels: Any) -> list[float]:
    """Return one confidence level or several as a checked list."""
    return list(map(checked_level, numbers("levels", levels).ravel().tolist()))


def wilks_threshold(cl: float, dimensions: int) -> float:
    """Return the −2Δln L at the edge of a confidence region, by Wilks' theorem."""
    if dimensions == 1:
        return NormalDist().inv_cdf((1 - checked_level(cl)) / 2) ** 2
    from scipy.special import chdtri

    return float(chdtri(dimensions, 1 - checked_level(cl)))


def chi2_tail(statistic: float, dimensions: int) -> float:
    """Return the probability of a larger χ², for ``dimensions`` degrees of freedom."""
    from scipy.special import chdtrc

    return float(chdtrc(dimensions, max(statistic, 0.0)))
