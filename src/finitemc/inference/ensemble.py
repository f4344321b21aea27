"""Pseudo-experiments: drawing them, seeding them, and running many."""

import copy
import operator
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any, TypeVar

import numpy as np

from finitemc._execution import Runner, progress
from finitemc._messages import warn
from finitemc._typing import Floats
from finitemc.cost.base import BinnedCost
from finitemc.cost.constraints import covariance_of
from finitemc.cost.hooks import Constant, NamedCost, NormalConstraint, Sum, placed_terms

R = TypeVar("R")

_MOST_FITS = 10_000_000


class Ensemble:
    """Repetitions of the experiment behind ``cost``, if the parameters are ``truth``.

    The MC's true rates are the simulated ones at a ``reach`` of 0, and at 1 their best fit
    to the observed data, like any other nuisance.
    """

    def __init__(
        self,
        cost: Any,
        truth: Floats,
        *,
        data: bool = True,
        mc: bool = True,
        reach: float = 0.0,
    ) -> None:
        self._terms: list[_Channel | _Gaussian | _Fixed] = []
        for term, places in placed_terms(cost):
            if isinstance(term, BinnedCost):
                self._terms.append(_Channel(term, truth[places], data, mc, reach))
            elif isinstance(term, NormalConstraint):
                self._terms.append(_Gaussian(term, truth[places], data))
            elif isinstance(term, Constant):
                self._terms.append(_Fixed(term))
            else:
                raise TypeError(
                    f"Cannot draw toys for a {type(term).__name__}, only for finitemc's "
                    "costs and NormalConstraint. fm.toys also takes a function rng -> cost."
                )
        self._sum = None if isinstance(cost, BinnedCost) else Sum(cost)
        if self._sum is not None and len(self._sum) != len(self._terms):
            raise ValueError(
                "The sum constrains a systematic twice. Use fm.constrained(cost)."
            )

    def _joined(self, terms: Sequence[Any]) -> NamedCost:
        return terms[0] if self._sum is None else self._sum._with_terms(terms)

    def draw(self, rng: np.random.Generator) -> NamedCost:
        """The cost of one toy."""
        return self._joined([term.draw(rng) for term in self._terms])

    def asimov(self) -> NamedCost:
        """The cost of the experiment in which nothing fluctuates."""
        return self._joined([term.asimov() for term in self._terms])


class _Channel:
    def __init__(
        self, cost: BinnedCost, truth: Floats, data: bool, mc: bool, reach: float
    ) -> None:
        self._cost, self._truth, self._data, self._mc = cost, truth, data, mc
        scale = cost._data_scale
        self._scale = np.ones(len(cost._counts)) if scale is None else scale
        self._model = cost._conditioned(truth, reach) if reach and mc else cost._samples
        self._expected = np.maximum(self._model.total(truth)[0], 0.0)

    def draw(self, rng: np.random.Generator) -> BinnedCost:
        counts = self._expected
        if self._data:
            counts = (
                rng.poisson(self._cost._smeared(counts, rng) * self._scale)
                / self._scale
            )
        model = self._model.resampled(rng, self._truth) if self._mc else self._model
        return self._cost._replace(counts, model)

    def asimov(self) -> BinnedCost:
        return self._cost._replace(self._expected, self._model)


class _Gaussian:
    def __init__(
        self, constraint: NormalConstraint, truth: Floats, fluctuate: bool
    ) -> None:
        self._constraint, self._truth, self._fluctuate = constraint, truth, fluctuate
        self._root = np.linalg.cholesky(covariance_of(constraint))

    def _centred(self, centre: Floats) -> NormalConstraint:
        other = copy.deepcopy(self._constraint)
        other.value = centre
        return other

    def draw(self, rng: np.random.Generator) -> NormalConstraint:
        noise = self._root @ rng.standard_normal(len(self._truth))
        return self._centred(self._truth + self._fluctuate * noise)

    def asimov(self) -> NormalConstraint:
        return self._centred(self._truth)


class _Fixed:
    def __init__(self, constant: Constant) -> None:
        self._constant = constant

    def draw(self, rng: np.random.Generator) -> Constant:
        return self._constant

    def asimov(self) -> Constant:
        return self._constant


def can_draw(cost: Any) -> bool:
    """Whether `Ensemble` knows every term."""
    kinds = BinnedCost | NormalConstraint | Constant
    return all(isinstance(term, kinds) for term, _ in placed_terms(cost))


def entropy(seed: int | None) -> int:
    """The seed, or a fresh one."""
    if seed is not None and not (isinstance(seed, int | np.integer) and seed >= 0):
        raise ValueError(
            f"seed must be None or a whole number from 0 up, not {seed!r}."
        )
    return int(np.random.SeedSequence(seed).entropy)  # type: ignore[arg-type]


def generator(seed: int, toy: int) -> np.random.Generator:
    """A toy's own random numbers, which are the same wherever it runs."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(toy,)))


def run_toys(
    task: Callable[[int], R], toys: int, executor: Executor | None, each: int = 1
) -> dict[int, R]:
    """``task`` of each number below ``toys × each``, or of those done at an interrupt."""
    count = operator.index(toys) * each
    if not 0 < count <= _MOST_FITS:
        raise ValueError(
            f"A run takes from 1 to {_MOST_FITS:,} toys, not {count:,}. Larger studies "
            "can be split over seeds."
        )
    results: dict[int, R] = {}
    try:
        for index, result in progress(
            Runner(task, executor).unordered(range(count)), count, "toys"
        ):
            results[index] = result
    except KeyboardInterrupt:
        if len({index % each for index in results}) < each:
            raise
        warn(f"Interrupted: the result holds {len(results):,} of {count:,} toys.")
    return dict(sorted(results.items()))
