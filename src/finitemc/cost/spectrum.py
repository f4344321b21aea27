"""A channel's data and prediction as plain numbers, for tables, plots and files."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from finitemc._typing import Bools, Floats
from finitemc.binning.grid import Grid
from finitemc.engine.channel import Channel
from finitemc.engine.evaluation import DERIVATIVES, VARIANCE, YIELD, Evaluation


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The data and the prediction of one channel. Arrays are flat."""

    grid: Grid
    #: The data, which are NaN where they are blind.
    counts: Floats
    #: The factor that makes the data of each bin a count.
    scale: Floats
    fitted: Bools
    #: By sample, and of their sum: sumw and its variance.
    samples: dict[str, Floats]
    total: Floats
    #: What that variance holds, as the label of its band.
    band: str
    #: With several axes, the projection on each.
    projections: list["Spectrum"] = field(default_factory=list)

    def draw(self, ax: Any, axis: int | str | None = None, log: bool = False) -> Any:
        """Draw the data over the stacked samples, and return the axes."""
        from finitemc.plot.spectrum import draw_spectrum

        chosen = self
        if axis is not None and self.projections:
            chosen = self.projections[self.grid.position(axis)]
        return draw_spectrum(ax, chosen, log)


class Prediction:
    """An evaluation, with the errors that a covariance of the parameters adds to it.

    ``response`` says how far each fitted parameter moves for one event of MC noise in each bin.
    """

    def __init__(
        self,
        evaluation: Evaluation,
        covariance: Floats | None = None,
        response: Floats | None = None,
    ) -> None:
        self.channel = evaluation.channel
        self._evaluation = evaluation
        self._covariance = covariance
        self._response = response

    def _moments(self, rows: Floats, add_up: Callable[[Floats], Floats]) -> Floats:
        """The yield and its whole variance, after a sum over bins."""
        summed = add_up(rows)
        if self._covariance is None:
            return summed[:DERIVATIVES]
        derivatives = summed[DERIVATIVES:]
        from_fit = np.sum(derivatives * (self._covariance @ derivatives), axis=0)
        variance = summed[VARIANCE] + from_fit
        if self._response is not None:
            with_noise = add_up(self._response * rows[VARIANCE])
            variance += 2 * np.sum(derivatives * with_noise, axis=0)
        return np.array([summed[YIELD], np.maximum(variance, 0.0)])

    def _reduced(
        self, add_up: Callable[[Floats], Floats]
    ) -> tuple[dict[str, Floats], Floats]:
        """The yield and its variance after a sum over bins: by sample, and in all."""
        samples = {
            name: self._moments(rows, add_up)
            for name, rows in self._evaluation.samples.items()
        }
        return samples, self._moments(self._evaluation.total, add_up)

    def summed(self, bins: Bools) -> tuple[dict[str, Floats], Floats]:
        """The yield in these bins together, and its variance: by sample, and in all."""
        return self._reduced(lambda rows: rows[:, bins].sum(axis=1))

    def spectrum(self, band: str) -> Spectrum:
        """The data and the prediction in each bin."""
        channel = self.channel
        counts = np.where(channel.blind, np.nan, channel.counts)
        samples, total = self._reduced(lambda rows: rows)
        projections = []
        if len(channel.grid.axes) > 1:
            projections = [
                self._projection(i, band) for i in range(len(channel.grid.axes))
            ]
        return Spectrum(
            channel.grid,
            counts,
            channel.scale,
            channel.active,
            samples,
            total,
            band,
            projections,
        )

    def _projection(self, axis: int, band: str) -> Spectrum:
        channel = self.channel
        grid = channel.grid
        others = tuple(i - len(grid.axes) for i in range(len(grid.axes)) if i != axis)

        def along(array: Any) -> Any:
            return array.reshape(*array.shape[:-1], *grid.shape).sum(axis=others)

        def spread(array: Any) -> Any:
            return np.broadcast_to(np.expand_dims(array, others), grid.shape).ravel()

        # Data and prediction are summed over the same bins: the fitted ones, wherever there are any.
        fitted = along(channel.active) > 0
        seen = along(~channel.blind) > 0
        used = np.where(spread(fitted), channel.active, ~channel.blind | ~spread(seen))
        counts = along(channel.counts * used)
        variances = along(channel.counts / channel.scale * used)
        scale = np.divide(
            counts, variances, out=np.ones(len(counts)), where=counts * variances > 0
        )
        line = Grid([grid.axes[axis]], grid.flow, grid.has_edges)
        line.name = grid.name
        samples, total = self._reduced(lambda rows: along(rows * used))
        return Spectrum(
            line, np.where(seen, counts, np.nan), scale, fitted, samples, total, band
        )


def spectrum_at(channel: Channel, x: Floats) -> Spectrum:
    """The data and the prediction, with the MC's errors alone."""
    return Prediction(Evaluation(channel, x)).spectrum("MC uncertainty")
