"""The fits of many toys, and what they say."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from finitemc._messages import listing, warn
from finitemc._reports import Report, Table, paragraphs
from finitemc._typing import Bools, Floats
from finitemc.inference.estimates import ONE_SIGMA, Estimate, fraction, wilks_threshold
from finitemc.solver.problem import Problem


class Fits(NamedTuple):
    """A batch's fits, with a row for each toy. ``delta`` is NaN where one failed."""

    values: Floats
    errors: Floats
    delta: Floats
    messages: list[str]


@dataclass(repr=False, eq=False)
class ToyTable(Report):
    """The result of `toys`. Tables with different seeds join with ``+``.

    Attributes
    ----------
    truth
        By name, the true value of every parameter.
    interest
        The parameters of the region that ``coverage`` refers to.
    values, errors
        By name of a free parameter, each toy's best fit and parabolic error. The error is NaN
        where the cost has no curvature, as for the position of a peak whose yield is zero.
    delta
        Each toy's −2Δln L between the truth and its best fit. NaN where the fit failed.
    messages
        For each toy, why it failed or its first warning; mostly empty.
    seeds
        The seeds that give these toys again.
    """

    truth: dict[str, float]
    interest: tuple[str, ...]
    values: dict[str, Floats]
    errors: dict[str, Floats]
    delta: Floats
    messages: list[str]
    seeds: tuple[int, ...]
    #: What runs should share to be joined.
    _setup: dict[str, str]

    @classmethod
    def _of(
        cls,
        batches: Sequence[Fits],
        problem: Problem,
        interest: Sequence[str],
        seed: int,
        setup: dict[str, str],
    ) -> Self:
        free = {name: problem.index(name) for name in problem.free_names}
        values, errors, delta = (
            np.concatenate(each) for each in list(zip(*batches, strict=True))[:3]
        )
        return cls(
            dict(zip(problem.names, problem.values.tolist(), strict=True)),
            tuple(interest),
            {name: values[:, i] for name, i in free.items()},
            {name: errors[:, i] for name, i in free.items()},
            delta,
            [message for batch in batches for message in batch.messages],
            (seed,),
            setup,
        )

    def __len__(self) -> int:
        return len(self.delta)

    def __radd__(self, other: object) -> "ToyTable":
        return self if other == 0 else NotImplemented  # so that sum() joins a list

    def __add__(self, other: "ToyTable") -> "ToyTable":
        if not isinstance(other, ToyTable):
            return NotImplemented
        ours, theirs = ((t.truth, t.interest, list(t.values)) for t in (self, other))
        if ours != theirs:
            raise ValueError(
                "Only runs with the same truth, interest and free parameters can be joined, "
                f"not {ours} and {theirs}."
            )
        if shared := set(self.seeds) & set(other.seeds):
            raise ValueError(
                f"Both runs have the seed {shared.pop()}, and so the same toys. Give each "
                "run its own."
            )
        if changed := [
            key
            for key in self._setup | other._setup
            if self._setup.get(key) != other._setup.get(key)
        ]:
            warn(
                f"These runs of toys differ in their {listing(changed)}, so their sum describes no one experiment. Run them alike."
            )
        return ToyTable(
            self.truth,
            self.interest,
            {
                name: np.r_[each, other.values[name]]
                for name, each in self.values.items()
            },
            {
                name: np.r_[each, other.errors[name]]
                for name, each in self.errors.items()
            },
            np.r_[self.delta, other.delta],
            self.messages + other.messages,
            self.seeds + other.seeds,
            self._setup,
        )

    @property
    def valid(self) -> Bools:
        """Where the fit converged."""
        return ~np.isnan(self.delta)

    @property
    def failures(self) -> int:
        """The number of toys whose fit failed."""
        return int(np.count_nonzero(~self.valid))

    @property
    def pulls(self) -> dict[str, Floats]:
        """By name, (value − truth)/error of each toy. NaN where the fit failed."""
        return {
            name: (values - self.truth[name])
            / np.where(self.errors[name] > 0, self.errors[name], np.nan)
            for name, values in self.values.items()
        }

    @property
    def bias(self) -> dict[str, Estimate]:
        """By name, the mean of value − truth over the valid toys, with its error."""
        return {
            name: _mean_and_width(values[self.valid] - self.truth[name])[0]
            for name, values in self.values.items()
        }

    def coverage(self, cl: float = ONE_SIGMA) -> Estimate:
        """How often Wilks' region of level ``cl`` holds the truth, with a binomial ``error``.

        A toy whose fit failed counts as not covered.
        """
        covered = self.delta <= wilks_threshold(cl, len(self.interest))
        return fraction(np.count_nonzero(covered), len(self))

    def _notes(self) -> list[str]:
        notes = []
        if self.failures:
            notes.append(
                f"{self.failures:,} of {len(self):,} toys failed. They count as not covered, and "
                f"enter no bias or pull. The first: {self.messages[self.valid.argmin()]}"
            )
        pairs = zip(self.messages, self.valid, strict=True)
        if warned := [message for message, valid in pairs if message and valid]:
            notes.append(
                f"{len(warned):,} of {len(self):,} toys gave a warning. The first: {warned[0]}"
            )
        return notes

    def _parts(self) -> list[str | Table]:
        bias = self.bias
        rows = [
            [
                name,
                f"{self.truth[name]:.6g}",
                *map(repr, (bias[name], *_mean_and_width(pulls))),
            ]
            for name, pulls in self.pulls.items()
        ]
        coverage = (
            f"{found:.1%} ± {found.error:.1%} at {cl:.1%}"
            for cl in (ONE_SIGMA, 0.95)
            for found in [self.coverage(cl)]
        )
        return [
            f"{len(self):,} toys, {self.failures:,} failed",
            Table(["", "truth", "bias", "mean pull", "pull width"], rows),
            f"Coverage in {listing(self.interest)}: {', '.join(coverage)}",
            *paragraphs(self._notes()),
        ]

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the coverage, and the pulls of the parameters of interest. Returns the figure.

        ``ax`` is an array of axes, of which the first gets the coverage.
        """
        from finitemc.plot.toys import draw_toys

        levels = np.linspace(0.005, 0.995, 100)
        pulls = {name: self.pulls[name] for name in self.interest}
        title = f"{len(self):,} toys, {self.failures:,} failed"
        return draw_toys(ax, title, levels, [self.coverage(cl) for cl in levels], pulls)


def _mean_and_width(values: Floats) -> tuple[Estimate, Estimate]:
    values = values[np.isfinite(values)]
    if len(values) < 2:
        return Estimate(math.nan), Estimate(math.nan)
    width = values.std(ddof=1)
    error = width / math.sqrt(len(values))
    return Estimate(values.mean(), error), Estimate(width, error / math.sqrt(2))
