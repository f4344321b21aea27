"""A channel's samples at one point, for plots and yields."""

import numpy as np

from finitemc._typing import Floats
from finitemc.engine.channel import Channel
from finitemc.likelihoods.native.propagation import Propagated, propagate

#: The rows of an evaluation. The derivatives of the yield by each parameter follow.
YIELD, VARIANCE, DERIVATIVES = range(3)


class Evaluation:
    """The yield of each sample and of their sum in every bin, as the likelihood has them.

    ``VARIANCE`` is the part of the uncertainty that no parameter of the fit carries, and that is
    independent between bins. As a rule it is sumw2. If the likelihood has nuisances in each
    bin, the yields include those, and the variance is theirs. They are at their nominal values
    unless ``fitted`` asks for their best fit to the data.
    """

    def __init__(
        self,
        channel: Channel,
        x: Floats,
        derivatives: bool = False,
        fitted: bool = False,
    ) -> None:
        self.channel = channel
        found = _with_nuisances(channel, x, _moments(channel, x, derivatives), fitted)
        self.samples: dict[str, Floats] = {}
        triples = zip(channel.model.sources, found.yields, found.variances, strict=True)
        for source, yields, variance in triples:
            # Pseudo-events are a second source under the name of their sample.
            rows = np.insert(yields, VARIANCE, variance, axis=0)
            self.samples[source.name] = rows + self.samples.get(source.name, 0.0)
        self.total = np.insert(
            found.yields.sum(axis=0), VARIANCE, found.total_variance, axis=0
        )

    def take_errors_of_variation(self, parameter: str, side: str) -> set[str]:
        """Give each sample the relative errors of its ``"up"`` or ``"down"`` histogram.

        Returns the names of the samples that have such a histogram, with errors, for this parameter.
        """
        changed = set()
        for sample in self.channel.description.samples:
            for modifier in sample.variations:
                if modifier.parameter != parameter:
                    continue
                histogram = modifier.up if side == "up" else modifier.down
                if histogram.sumw2 is None:
                    continue
                rows = self.samples[sample.name]
                variance = rows[VARIANCE].copy()
                filled = histogram.sumw != 0
                scale = rows[YIELD, filled] / histogram.sumw[filled]
                variance[filled] = scale**2 * histogram.sumw2[filled]
                self.total[VARIANCE] += variance - rows[VARIANCE]
                rows[VARIANCE] = variance
                changed.add(sample.name)
        self.total[VARIANCE] = self.total[VARIANCE].clip(min=0)
        return changed


def _moments(channel: Channel, x: Floats, derivatives: bool) -> Floats:
    """The results of all sources, of shape (sources, 1 + derivatives, 2, bins)."""
    model = channel.model
    moments = np.zeros(
        (len(model.sources), 1 + derivatives * len(x), 2, channel.grid.size)
    )
    for own, (source, indices) in zip(moments, model, strict=True):
        result = source.evaluate(x[indices], derivatives)
        own[0] = result[0]
        if derivatives:
            own[1 + indices] = result[1:]
    return moments


def _with_nuisances(
    channel: Channel, x: Floats, moments: Floats, fitted: bool
) -> Propagated:
    nuisances = channel.likelihood.nuisances
    if nuisances is None or not nuisances.group_of:
        variances = moments[:, 0, 1] * channel.variance_ratio(x)
        return Propagated(moments[:, :, 0], variances, variances.sum(axis=0))
    members = nuisances.members(channel.model)
    solution = nuisances.solution(channel, members, moments[:, 0], fitted)
    return propagate(nuisances, solution, members, moments)
