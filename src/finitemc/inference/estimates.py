"""Numbers that carry more than their value, and confidence levels."""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any, Literal, Self

from finitemc._arguments import numbers, real
from finitemc._reports import plus_minus

#: The probability within ±1σ.
ONE_SIGMA = math.erf(math.sqrt(0.5))

End = Literal["crossing", "limit", "open", "failed"]


class Estimate(float):
    """A float with an ``error``, which is zero where no toys or fit stand behind it."""

    error: float

    def __new__(cls, value: float, error: float = 0.0) -> Self:
        self = super().__new__(cls, value)
        self.error = float(error)
        return self

    def __repr__(self) -> str:
        if not self.error > 0:
            return float.__repr__(self)
        return plus_minus(self, self.error)

    def _repr_html_(self) -> str:
        return f"<p>{self!r}</p>"


def fraction(hits: Any, trials: int) -> Estimate:
    """A fraction with its binomial error, which does not vanish at 0 or 1."""
    softened = (hits + 0.5) / (trials + 1)
    return Estimate(hits / trials, math.sqrt(softened * (1 - softened) / trials))


class Interval(tuple[float, float]):
    """``(low, high)``, and what kind of ends they are.

    Attributes
    ----------
    ends
        For each end: ``"crossing"`` where the profile crosses the threshold, ``"limit"``
        at the parameter's limit, ``"open"`` where it never does (the end is infinite), and
        ``"failed"`` where the fits there failed (the end is NaN).
    pieces
        The separate parts of the region. ``(low, high)`` spans them all.
    errors
        The uncertainty of each end from the number of toys; zero without toys.
    """

    ends: tuple[End, End]
    pieces: tuple[tuple[float, float], ...]
    errors: tuple[float, float] = (0.0, 0.0)

    @classmethod
    def _of(cls, bounds: Sequence[tuple[float, End]]) -> Self:
        """From the ends of all pieces, in rising order."""
        indices = [float(place) for place, _ in bounds]
        self = cls((indices[0], indices[-1]))
        self.ends = bounds[0][1], bounds[-1][1]
        self.pieces = tuple(zip(indices[::2], indices[1::2], strict=True))
        return self

    def __repr__(self) -> str:
        ends = (
            f"{place:.6g}"
            + (f" ± {error:.2g}" if error else "")
            + ("" if kind == "crossing" else f" [{kind}]")
            for place, error, kind in zip(self, self.errors, self.ends, strict=True)
        )
        pieces = f" in {len(self.pieces)} pieces" if len(self.pieces) > 1 else ""
        return f"({', '.join(ends)}){pieces}"

    def _repr_html_(self) -> str:
        return f"<p>{self!r}</p>"


def checked_level(cl: float) -> float:
    """Return a confidence level, if it is one."""
    if not 0 < real("cl", cl) < 1:
        raise ValueError(
            f"cl is a probability between 0 and 1, such as 0.95, not {cl}."
        )
    return float(cl)


def checked_levels(levels: Any) -> list[float]:
    """One confidence level or several."""
    return list(map(checked_level, numbers("levels", levels).ravel().tolist()))


def wilks_threshold(cl: float, dimensions: int) -> float:
    """The −2Δln L that bounds a region in so many parameters."""
    if dimensions == 1:
        return NormalDist().inv_cdf((1 - checked_level(cl)) / 2) ** 2
    from scipy.special import chdtri

    return float(chdtri(dimensions, 1 - checked_level(cl)))


def chi2_tail(statistic: float, dimensions: int) -> float:
    """The probability of a larger χ²."""
    from scipy.special import chdtrc

    return float(chdtrc(dimensions, max(statistic, 0.0)))
