"""The fits of many toys, and their bias, pulls and coverage."""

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

#: The confidence levels at which the coverage is printed, and at which it is drawn.
_PRINTED_LEVELS = ONE_SIGMA, 0.95
_DRAWN_LEVELS = np.linspace(0.005, 0.995, 100)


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
        For each toy, why it failed, or its first warning. Most are empty.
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
    #: The settings that two runs should share to be joined.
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
        values = np.concatenate([batch.values for batch in batches])
        errors = np.concatenate([batch.errors for batch in batches])
        delta = np.concatenate([batch.delta for batch in batches])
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
        self._check_joinable(other)
        return ToyTable(
            self.truth,
            self.interest,
            _joined_columns(self.values, other.values),
            _joined_columns(self.errors, other.errors),
            np.r_[self.delta, other.delta],
            self.messages + other.messages,
            self.seeds + other.seeds,
            self._setup,
        )

    def _check_joinable(self, other: "ToyTable") -> None:
        """Refuse a run of another experiment or with the same toys, and warn of other settings."""
        ours = (self.truth, self.interest, list(self.values))
        theirs = (other.truth, other.interest, list(other.values))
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
        settings = self._setup | other._setup
        changed = [
            key for key in settings if self._setup.get(key) != other._setup.get(key)
        ]
        if changed:
            warn(
                f"These runs of toys differ in their {listing(changed)}, so their sum "
                "describes no one experiment. Run them alike."
            )

    @property
    def valid(self) -> Bools:
        """Whether each toy's fit converged."""
        return ~np.isnan(self.delta)

    @property
    def failures(self) -> int:
        """The number of toys whose fit failed."""
        return int(np.count_nonzero(~self.valid))

    @property
    def pulls(self) -> dict[str, Floats]:
        """By name, (value − truth)/error of each toy. NaN where the fit failed."""
        pulls = {}
        for name, values in self.values.items():
            errors = np.where(self.errors[name] > 0, self.errors[name], np.nan)
            pulls[name] = (values - self.truth[name]) / errors
        return pulls

    @property
    def bias(self) -> dict[str, Estimate]:
        """By name, the mean of value − truth over the valid toys, with its error."""
        return {
            name: _mean_and_width(values[self.valid] - self.truth[name])[0]
            for name, values in self.values.items()
        }

    def coverage(self, cl: float = ONE_SIGMA) -> Estimate:
        """Return the fraction of toys whose Wilks region of level ``cl`` contains the truth.

        The result has a binomial ``error``. A toy whose fit failed counts as not covered.
        """
        covered = self.delta <= wilks_threshold(cl, len(self.interest))
        return fraction(np.count_nonzero(covered), len(self))

    def _notes(self) -> list[str]:
        """Write a sentence about the toys that failed, and one about those that warned."""
        notes = []
        if self.failures:
            notes.append(
                f"{self.failures:,} of {len(self):,} toys failed. They count as not covered, and "
                f"enter no bias or pull. The first: {self.messages[self.valid.argmin()]}"
            )
        pairs = zip(self.messages, self.valid, strict=True)
        warned = [message for message, valid in pairs if message and valid]
        if warned:
            notes.append(
                f"{len(warned):,} of {len(self):,} toys gave a warning. The first: {warned[0]}"
            )
        return notes

    def _parts(self) -> list[str | Table]:
        bias = self.bias
        rows = []
        for name, pulls in self.pulls.items():
            mean, width = _mean_and_width(pulls)
            truth = f"{self.truth[name]:.6g}"
            rows.append([name, truth, repr(bias[name]), repr(mean), repr(width)])
        coverage = []
        for cl in _PRINTED_LEVELS:
            found = self.coverage(cl)
            coverage.append(f"{found:.1%} ± {found.error:.1%} at {cl:.1%}")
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

        coverage = [self.coverage(cl) for cl in _DRAWN_LEVELS]
        pulls = {name: self.pulls[name] for name in self.interest}
        title = f"{len(self):,} toys, {self.failures:,} failed"
        return draw_toys(ax, title, _DRAWN_LEVELS, coverage, pulls)


def _joined_columns(
    first: dict[str, Floats], second: dict[str, Floats]
) -> dict[str, Floats]:
    return {name: np.r_[column, second[name]] for name, column in first.items()}


def _mean_and_width(values: Floats) -> tuple[Estimate, Estimate]:
    """Return the mean and the standard deviation of the finite values, each with its error."""
    values = values[np.isfinite(values)]
    if len(values) < 2:
        return Estimate(math.nan), Estimate(math.nan)
    width = values.std(ddof=1)
    error = width / math.sqrt(len(values))
    return Estimate(values.mean(), error), Estimate(width, error / math.sqrt(2))
