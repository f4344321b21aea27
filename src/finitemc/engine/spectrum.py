"""A channel's data and prediction as plain numbers, for tables, plots and files."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from finitemc._typing import Bools, Floats
from finitemc.binning.grid import Grid

if TYPE_CHECKING:
    from finitemc.engine.channel import Channel


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Arrays are flat."""

    grid: Grid
    #: NaN where they are blind.
    counts: Floats
    #: The factor that makes each a count.
    scale: Floats
    fitted: Bools
    #: By sample, and of their sum: sumw and its variance.
    samples: dict[str, Floats]
    total: Floats
    #: What that variance holds.
    band: str
    #: With several axes, the same along each alone.
    projections: list["Spectrum"] = field(default_factory=list)

    def draw(self, ax: Any, axis: int | str | None = None, log: bool = False) -> Any:
        """Draw the data over the stacked samples, and return the axes."""
        from finitemc.plot.spectrum import draw_spectrum

        chosen = self
        if axis is not None and self.projections:
            chosen = self.projections[self.grid.position(axis)]
        return draw_spectrum(ax, chosen, log)


class Prediction:
    """A channel at ``x``, with the errors that a covariance of its parameters gives it."""

    def __init__(
        self, channel: "Channel", x: Floats, covariance: Floats | None = None
    ) -> None:
        self._channel, self._covariance = channel, covariance
        model, size = channel.model, 0 if covariance is None else len(x)
        #: By sample: sumw, sumw2, and the derivative of sumw by each parameter.
        self.rows: dict[str, Floats] = {}
        ratio = channel.variance_ratio(x)
        found = model.each(x, derivatives=covariance is not None)
        for source, index, moments in zip(
            model.sources, model.indices, found, strict=True
        ):
            rows = self.rows.setdefault(
                source.name, np.zeros((2 + size, channel.grid.size))
            )
            rows[0] += moments[0, 0]
            rows[1] += moments[0, 1] * ratio
            rows[2 + index[: len(moments) - 1]] += moments[1:, 0]

    def _moments(self, rows: Floats) -> Floats:
        """sumw2 is added to the fit's variance as if it were independent."""
        if self._covariance is None:
            return rows[:2]
        from_fit = np.sum(rows[2:] * (self._covariance @ rows[2:]), axis=0)
        return np.array([rows[0], rows[1] + np.maximum(from_fit, 0.0)])

    def summed(self, bins: Bools) -> tuple[dict[str, Floats], Floats]:
        """The yield and its variance in some bins: by sample, and in all."""
        return self._of(
            {name: rows[:, bins].sum(axis=1) for name, rows in self.rows.items()}
        )

    def _of(self, rows: Mapping[str, Floats]) -> tuple[dict[str, Floats], Floats]:
        total = self._moments(np.sum(list(rows.values()), axis=0))
        return {name: self._moments(each) for name, each in rows.items()}, total

    def spectrum(self, band: str) -> Spectrum:
        """Bin by bin."""
        channel, grid = self._channel, self._channel.grid
        counts = np.where(channel.blind, np.nan, channel.counts)
        projections = [
            self._projection(i, band)
            for i in range(len(grid.axes))
            if len(grid.axes) > 1
        ]
        return Spectrum(
            grid,
            counts,
            channel.scale,
            channel.active,
            *self._of(self.rows),
            band,
            projections,
        )

    def _projection(self, axis: int, band: str) -> Spectrum:
        channel, grid = self._channel, self._channel.grid
        others = tuple(i - len(grid.axes) for i in range(len(grid.axes)) if i != axis)

        def along(array: Any) -> Any:
            return array.reshape(*array.shape[:-1], *grid.shape).sum(axis=others)

        def spread(array: Any) -> Any:
            return np.broadcast_to(np.expand_dims(array, others), grid.shape).ravel()

        # Data and prediction are summed over the same bins: the fitted ones, wherever there are any.
        fitted, seen = along(channel.active) > 0, along(~channel.blind) > 0
        used = np.where(spread(fitted), channel.active, ~channel.blind | ~spread(seen))
        counts, variances = (
            along(channel.counts * used),
            along(channel.counts / channel.scale * used),
        )
        scale = np.divide(
            counts, variances, out=np.ones(len(counts)), where=counts * variances > 0
        )
        line = Grid([grid.axes[axis]], grid.flow, grid.has_edges)
        line.name = grid.name
        rows = {name: along(each * used) for name, each in self.rows.items()}
        return Spectrum(
            line, np.where(seen, counts, np.nan), scale, fitted, *self._of(rows), band
        )
