"""One channel's prediction, with its uncertainty."""

import math
from dataclasses import dataclass
from typing import Any, Self

import hist
import numpy as np
from iminuit import Minuit

from finitemc._messages import listing, warn
from finitemc._reports import Report, Table, rounded
from finitemc._typing import Bools, Floats
from finitemc.cost.regions import region_of
from finitemc.cost.spectrum import Prediction, Spectrum
from finitemc.engine.channel import Channel
from finitemc.engine.evaluation import Evaluation
from finitemc.inference.estimates import Estimate
from finitemc.solver.problem import Problem

FIT_BAND = "Fit and MC uncertainty"


@dataclass(repr=False, eq=False)
class PostFit(Report):
    """The result of `postfit`. Variances are those of the fit plus ``sumw2``.

    Attributes
    ----------
    yields
        By sample, the events with their ``error``: in the fitted and the blind bins, or in all
        if a mask leaves none.
    total_yield
        The same for the sum of all samples.
    observed
        The data in those bins; NaN if any is blind.
    """

    yields: dict[str, Estimate]
    total_yield: Estimate
    observed: float
    _spectrum: Spectrum

    @classmethod
    def _of(
        cls,
        channel: Channel,
        x: Floats,
        covariance: Floats,
        band: str,
        fitted: bool,
        bins: Bools | None = None,
    ) -> Self:
        if bins is None:
            bins = channel.active | (channel.blind & channel.selected)
            bins = bins if bins.any() else ~bins
        prediction = Prediction(
            Evaluation(channel, x, derivatives=True, fitted=fitted), covariance
        )
        spectrum, (samples, total) = prediction.spectrum(band), prediction.summed(bins)
        yields = {name: _estimate(each) for name, each in samples.items()}
        return cls(
            yields, _estimate(total), float(spectrum.counts[bins].sum()), spectrum
        )

    @property
    def components(self) -> dict[str, hist.Hist[Any]]:
        """By sample, a Weight-storage histogram."""
        grid, samples = self._spectrum.grid, self._spectrum.samples
        return {
            name: grid.to_hist(each[0], each[1], name) for name, each in samples.items()
        }

    @property
    def total(self) -> hist.Hist[Any]:
        """The sum of all samples, whose variances are the band of ``plot``."""
        sumw, variance = self._spectrum.total
        return self._spectrum.grid.to_hist(sumw, variance, "total")

    @property
    def _data(self) -> str:
        return "blind" if math.isnan(self.observed) else f"{self.observed:.8g}"

    def _parts(self) -> list[str | Table]:
        rows = [
            [name, rounded(found, found.error), rounded(found.error, found.error)]
            for name, found in [*self.yields.items(), ("total", self.total_yield)]
        ]
        header = [self._spectrum.grid.name or "", "yield", "error"]
        return [Table(header, [*rows, ["data", self._data, ""]])]

    def plot(
        self, *, ax: Any = None, axis: int | str | None = None, log: bool = False
    ) -> Any:
        """Draw the data over the stacked samples, with the band. Returns the axes.

        Several dimensions are drawn as labelled slices if those are few, and else as each
        projection. ``axis`` asks for one projection, by its name or position.
        """
        return self._spectrum.draw(ax, axis, log)


def _estimate(moments: Floats) -> Estimate:
    return Estimate(moments[0], math.sqrt(moments[1]))


def postfit(m: Minuit, channel: Any = None, *, bins: Any = None) -> PostFit:
    """Yields and histograms at the best fit, with errors from the covariance and the MC.

    The covariance is propagated linearly, and ``sumw2`` is added as if it were independent.
    A free scale absorbs part of the MC's noise, so the sum errs on the large side. Blind and
    masked bins are predicted too.

    With `HistFactoryChi2` or a file's native likelihood, the yields include the fitted factor
    of each bin, and the errors include its uncertainty in place of ``sumw2``, as in pyhf.

    Parameters
    ----------
    m
        The result of `fit`, or a Minuit object after Migrad and Hesse.
    channel
        For a sum of several binned costs: one of them, its name, or its number from 0.
        `yields` gives all at once.
    bins
        The bins whose yields are wanted, as for ``cost.mask``.

    Examples
    --------
    >>> import finitemc as fm
    >>> model = {"mc": fm.Template([20, 30], variance="zero")}
    >>> fm.postfit(fm.fit(fm.PoissonBinnedNLL([40, 60], model))).yields
    {'mc': 100 ± 10}
    """
    problem = Problem.of(m)
    found, indices = region_of(problem.total, channel)
    covariance = covariance_of(m, problem)[np.ix_(indices, indices)]
    chosen = None if bins is None else found.grid.selection(bins)
    with problem.confining():
        return PostFit._of(
            found, problem.values[indices], covariance, FIT_BAND, True, chosen
        )


def covariance_of(m: Minuit, problem: Problem) -> Floats:
    """A fit's covariance, if it still belongs to the fit."""
    if m.covariance is None:
        raise ValueError("This Minuit object has no covariance. Call fm.fit(m) first.")
    moved = abs(problem.value(problem.values) - m.fval / problem.total.errordef) > 1e-4
    if moved or (np.diag(m.covariance) > 0).tolist() != problem.free.tolist():
        raise ValueError(
            "Values, fixed parameters or the cost have changed since the fit, so its "
            "covariance is stale. Use fm.fit(m)."
        )
    if not (m.valid and m.accurate):
        warn(
            "The fit is not valid or its covariance is not accurate, so the post-fit errors are unreliable."
        )
    elif m.fmin.has_parameters_at_limit:
        room = np.minimum(
            problem.values - problem.bounds[0], problem.bounds[1] - problem.values
        )
        near = np.compress(
            problem.free & (room <= 0.5 * problem.errors), problem.names
        ).tolist()
        warn(
            f"{listing(map(repr, near)) or 'A parameter'} is at or near its limit, so the post-fit errors are "
            "unreliable. Fix it, and fit again."
        )
    return np.asarray(np.array(m.covariance) * problem.total.errordef / m.errordef)
