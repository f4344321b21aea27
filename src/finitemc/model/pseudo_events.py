"""One made-up MC event for each bin that has data and no MC."""

from typing import Self

import numpy as np

from finitemc._typing import Bools, Floats
from finitemc.model.dual import squared
from finitemc.model.source import Source


def mean_weight(source: Source, moments: Floats) -> Floats:
    """A source's mean weight and its derivatives, from the result of ``evaluate``.

    Where the number of events is unknown, it is the effective weight sumw2/sumw.
    """
    sumw, sumw2 = moments.sum(axis=2).T
    if source.counts is not None:
        return np.asarray(sumw / max(source.counts.sum(), 1.0))
    if sumw[0] == 0:
        return np.zeros(len(sumw))
    weight = sumw2[0] / sumw[0]
    return np.concatenate([[weight], (sumw2[1:] - weight * sumw[1:]) / sumw[0]])


class PseudoEvents(Source):
    """Events that follow the mean weight of a ``donor``, under the donor's name."""

    def __init__(self, donor: Source, bins: Bools) -> None:
        self.name = donor.name
        self.parameters = donor.parameters
        self.occupied = bins
        self.exact_derivatives = donor.exact_derivatives
        self._donor = donor

    def evaluate(self, values: Floats, derivatives: bool = False) -> Floats:
        weight = mean_weight(self._donor, self._donor.evaluate(values, derivatives))
        one_event = np.stack([weight, squared(weight)], axis=1)
        return one_event[..., np.newaxis] * self.occupied

    def resampled(self, factors: Floats) -> Self:
        return type(self)(self._donor, self.occupied & (factors > 0))
