"""The likelihood of HistFactory or Combine, whose per-bin nuisances the kernel solves."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from finitemc._jit.compilation import routine_address
from finitemc._typing import Floats, Ints
from finitemc.cost.base import BinnedCost
from finitemc.engine.channel import Channel
from finitemc.likelihoods import native, pointwise
from finitemc.likelihoods.base import Likelihood
from finitemc.likelihoods.lite import CONWAY
from finitemc.likelihoods.native import (
    ADDED,
    CENTRE,
    FIELDS,
    HIGH,
    KIND,
    LOW,
    POISSON,
    WIDTH,
)
from finitemc.likelihoods.poisson_counts import POISSON as PLAIN


def no_nuisances(bins: int) -> Floats:
    """A group's rules, of shape (bins, fields), with each factor held at 1."""
    rules = np.ones((bins, FIELDS))
    rules[:, [KIND, WIDTH]] = native.GAUSSIAN, 0.0
    return rules


class NativeChi2(BinnedCost):
    """What a reader makes of ``cost="native"``, in units of χ².

    ``groups`` gives, for the names of a group's samples, its rules; see ``likelihoods.native``.
    """

    def __init__(
        self,
        data: Any,
        model: Any,
        groups: Mapping[tuple[str, ...], Floats],
        blind: Any,
    ) -> None:
        place = {sample: g for g, samples in enumerate(groups) for sample in samples}
        self._likelihood = _NativeForm(
            PLAIN, errordef=1.0, sees_mc_variance=bool(groups)
        )
        if groups:
            rules = np.stack(list(groups.values()), axis=1)
            adds = (rules[..., KIND] == ADDED).any()
            self._likelihood = replace(
                self._likelihood,
                routines=native.FACTORS_AND_SUMS if adds else native.FACTORS,
                members=np.array([place.get(sample, -1) for sample in model]),
                rules=rules,
                shifts=np.zeros(len(rules)),
            )
        super().__init__(data, model, blind=blind)


@dataclass(frozen=True, eq=False)
class _NativeForm(Likelihood):
    """In toys the templates stay as they are, and the constraints' centres fluctuate."""

    has_auxiliary_data: bool = True
    members: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    #: Of shape (bins, groups, fields). With variants, these two have a first axis for them.
    rules: Floats = field(default_factory=lambda: np.empty((0, 0, FIELDS)))
    shifts: Floats = field(default_factory=lambda: np.empty(0))

    def groups(self, sources: int) -> Ints:
        return self.members

    def _options(self, bins: Ints) -> Floats:
        first = self.shifts.shape[:-1]
        rules = self.rules[..., bins, :, :].reshape(*first, len(bins), -1)
        cells = np.concatenate([self.shifts[..., bins, np.newaxis], rules], axis=-1)
        count = np.full((*first, 1), len(bins))
        return np.concatenate([count, cells.reshape(*first, -1)], axis=-1)

    def kernel_options(self, channel: Channel) -> Floats:
        return (
            self._options(channel.bins)
            if self.rules.size and len(channel.bins)
            else np.zeros(1)
        )

    def expecting(self, channel: Channel, x: Floats, fitted: bool) -> Channel:
        rates = channel.samples.total(x)[0]
        if not self.rules.size:
            return channel.on_data(np.maximum(rates, 0.0), channel.samples)
        own = np.zeros(
            (self.rules.shape[1] + 1, 2, len(rates))
        )  # the last is for no group
        np.add.at(own, self.members, [each[0] for each in channel.samples.each(x)])
        yields, variances = own[:-1].transpose(1, 2, 0)
        kind, _, centre, low, high = np.moveaxis(self.rules, -1, 0)
        error = np.sqrt((variances * (kind == ADDED)).sum(axis=1))
        gamma, shifts = np.ones_like(centre).clip(low, high), np.zeros(len(rates))
        if fitted:
            assert self.routines is not None
            found = np.empty((len(own), len(rates)))
            pointwise.with_sources(
                routine_address(self.routines.value),
                routine_address(self.routines.gradient),
                self._options(np.arange(len(rates))),
                channel.counts,
                rates,
                own[:-1],
                found,
            )
            used = channel.active & np.isfinite(found[0])
            gamma[used], shifts[used] = (
                found[1:].T[used],
                (self.shifts - found[0] * error)[used],
            )
        rules = self.rules.copy()
        rules[..., CENTRE] = gamma
        rates = rates + (yields * (gamma - 1)).sum(axis=1) + shifts * error
        likelihood = replace(self, rules=rules, shifts=shifts)
        return channel.on_data(np.maximum(rates, 0.0), channel.samples).but(
            likelihood=likelihood
        )

    def redrawn(self, streams: Any, count: int) -> Self:
        if not self.rules.size:
            return self
        rules = np.repeat(self.rules[np.newaxis], count, axis=0)
        width, centre = rules[..., WIDTH], rules[..., CENTRE]
        moves = rules[..., LOW] < rules[..., HIGH]
        counted = moves & (rules[..., KIND] == POISSON)
        noise = next(streams).standard_normal(
            (count, len(self.shifts), 1 + rules.shape[2])
        )
        means = centre[counted] * width[counted]
        centre += noise[..., 1:] * width * moves
        # Beyond this, NumPy has no Poisson numbers, and nothing fluctuates visibly.
        drawn = np.where(
            means < 1e18, next(streams).poisson(means.clip(max=1e18)), means
        )
        centre[counted] = drawn / width[counted]
        return replace(self, rules=rules, shifts=self.shifts + noise[..., 0])

    def toy(self, index: int) -> Self:
        if self.shifts.ndim < 2:
            return self
        return replace(self, rules=self.rules[index], shifts=self.shifts[index])

    def on_samples(self) -> Likelihood:
        return Likelihood(CONWAY, errordef=1.0)
