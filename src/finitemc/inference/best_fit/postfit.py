"""The prediction at the best fit, with its uncertainty."""

import math
from typing import Any

import hist
import numpy as np
from iminuit import Minuit

from finitemc._messages import Report, table, warn
from finitemc._typing import Floats
from finitemc.cost.channel import Channel
from finitemc.cost.hooks import channel_of
from finitemc.inference.estimates import Estimate
from finitemc.solver.problem import Problem


class PostFit(Report):
    """The result of `postfit`. Variances are those of the fit plus ``sumw2``.

    Attributes
    ----------
    yields
        By sample, the events in the fitted bins, with their ``error``.
    total_yield
        The same for the sum of all samples.
    components
        By sample, a Weight-storage histogram.
    total
        The sum of all samples, whose variances are the band of ``plot``.
    """

    def __init__(self, channel: Channel, x: Floats, covariance: Floats) -> None:
        self._channel, self._x, self._covariance = channel, x, covariance
        samples: dict[str, Floats] = {}
        model = channel.model
        for source, index, moments in zip(
            model.sources, model.indices, model.each(x, derivatives=True), strict=True
        ):
            # The rows are sumw, sumw2, and the derivative of sumw by each parameter.
            rows = samples.setdefault(
                source.name, np.zeros((2 + len(x), channel.grid.size))
            )
            rows[:2] += moments[0]
            rows[2 + index] += moments[1:, 0]
        total = np.sum(list(samples.values()), axis=0)
        self._band = self._variance(total)
        self.yields = {name: self._yield(rows) for name, rows in samples.items()}
        self.total_yield = self._yield(total)
        self.components: dict[str, hist.Hist[Any]] = {
            name: channel.grid.to_hist(rows[0], self._variance(rows), name)
            for name, rows in samples.items()
        }
        self.total: hist.Hist[Any] = channel.grid.to_hist(total[0], self._band, "total")

    def _variance(self, rows: Floats) -> Floats:
        from_fit = np.sum(rows[2:] * (self._covariance @ rows[2:]), axis=0)
        return np.asarray(rows[1] + np.maximum(from_fit, 0.0))

    def _yield(self, rows: Floats) -> Estimate:
        summed = rows[:, self._channel.active].sum(axis=1)
        return Estimate(summed[0], math.sqrt(self._variance(summed)))

    def __str__(self) -> str:
        rows = [
            [name, f"{found:.6g}", f"{found.error:.4g}"]
            for name, found in [*self.yields.items(), ("total", self.total_yield)]
        ]
        observed = self._channel.counts[self._channel.active].sum()
        return table(["", "yield", "error"], [*rows, ["data", f"{observed:.8g}", ""]])

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the data over the stacked samples, with the band. Returns the axes."""
        return self._channel.draw(self._x, self._band, ax)


def postfit(m: Minuit, channel: Any = None) -> PostFit:
    """Yields and histograms at the best fit, with errors from the covariance and the MC.

    The covariance is propagated linearly, and ``sumw2`` is added as if it were independent.
    A free scale absorbs part of the MC's noise, so the sum errs on the large side.

    Parameters
    ----------
    m
        The result of `fit`, or a Minuit object after Migrad and Hesse.
    channel
        For a sum of several binned costs: one of them, or its number, from 0.

    Examples
    --------
    >>> import finitemc as fm
    >>> model = {"mc": fm.Template([20, 30], variance="zero")}
    >>> fm.postfit(fm.fit(fm.PoissonBinnedNLL([40, 60], model))).yields
    {'mc': 100 ± 10}
    """
    problem = Problem.of(m)
    channels = problem.total.channels
    if not channels:
        raise TypeError(
            "postfit needs a fit of finitemc's costs, and this one has none."
        )
    if channel is None and len(channels) == 1:
        channel = 0
    chosen = [
        pair
        for i, pair in enumerate(channels)
        if pair[0] is channel_of(channel)
        or (isinstance(channel, int | np.integer) and channel == i)
    ]
    if not chosen:
        raise ValueError(
            f"The cost has {len(channels)} channels. Pass one of them as channel, or its "
            f"number from 0 to {len(channels) - 1}, not {channel!r}."
        )
    if m.covariance is None:
        raise ValueError("This Minuit object has no covariance. Call fm.fit(m) first.")
    moved = abs(problem.value(problem.values) - m.fval / problem.total.errordef) > 1e-4
    if moved or (np.diag(m.covariance) > 0).tolist() != problem.free.tolist():
        raise ValueError(
            "Values, fixed parameters or the cost have changed since the fit, so its "
            "covariance is stale. Use fm.fit(m)."
        )
    if not (m.valid and m.accurate) or m.fmin.has_parameters_at_limit:
        warn(
            "The fit is not valid, its covariance is not accurate, or a parameter is at its "
            "limit, so the post-fit errors are unreliable. Fix that parameter, and fit again."
        )
    found, places = chosen[0]
    covariance = (
        np.array(m.covariance)[np.ix_(places, places)]
        * problem.total.errordef
        / m.errordef
    )
    with problem.confining():
        return PostFit(found, problem.values[places], covariance)
