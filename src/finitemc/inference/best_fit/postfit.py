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
from finitemc.inference.best_fit.uncertainty import postfit_predictions
from finitemc.inference.estimates import Estimate
from finitemc.inference.tolerances import (
    NEAR_BOUND,
    STALE_ABSOLUTE_CHANGE,
    YIELD_ROUNDING,
)
from finitemc.solver.problem import Problem

#: The label of the uncertainty band in post-fit plots.
FIT_BAND = "Fit and MC uncertainty"


@dataclass(repr=False, eq=False)
class PostFit(Report):
    """The result of `postfit`. Variances hold the errors of the fit and of the MC.

    Attributes
    ----------
    yields
        By sample, the predicted events with their ``error``. They are summed over the fitted
        and the blind bins, or over all bins if a mask leaves none.
    total_yield
        The predicted events of all samples together, with their ``error``.
    observed
        The data in those bins, or NaN if any of them is blind.
    """

    yields: dict[str, Estimate]
    total_yield: Estimate
    observed: float
    _spectrum: Spectrum

    @classmethod
    def _of(cls, prediction: Prediction, band: str, bins: Bools | None = None) -> Self:
        """Sum a prediction's yields over ``bins``. ``band`` labels the uncertainty."""
        channel = prediction.channel
        if bins is None:
            bins = channel.active | (channel.blind & channel.selected)
            if not bins.any():
                bins = np.ones_like(bins)
        spectrum = prediction.spectrum(band)
        samples, total = prediction.summed(bins)
        yields = {name: _estimate(each) for name, each in samples.items()}
        observed = float(spectrum.counts[bins].sum())
        return cls(yields, _estimate(total), observed, spectrum)

    @property
    def components(self) -> dict[str, hist.Hist[Any]]:
        """By sample, a Weight-storage histogram."""
        grid = self._spectrum.grid
        return {
            name: grid.to_hist(sumw, variance, name)
            for name, (sumw, variance) in self._spectrum.samples.items()
        }

    @property
    def total(self) -> hist.Hist[Any]:
        """The sum of all samples, whose variances are the band of ``plot``."""
        sumw, variance = self._spectrum.total
        return self._spectrum.grid.to_hist(sumw, variance, "total")

    @property
    def _observed_text(self) -> str:
        return "blind" if math.isnan(self.observed) else f"{self.observed:.8g}"

    def _parts(self) -> list[str | Table]:
        rows = [
            [name, rounded(found, found.error), rounded(found.error, found.error)]
            for name, found in [*self.yields.items(), ("total", self.total_yield)]
        ]
        header = [self._spectrum.grid.name or "", "yield", "error"]
        return [Table(header, [*rows, ["data", self._observed_text, ""]])]

    def plot(
        self, *, ax: Any = None, axis: int | str | None = None, log: bool = False
    ) -> Any:
        """Draw the data over the stacked samples, with the band. Returns the axes.

        Several dimensions are drawn as labelled slices if those are few, and else as each
        projection. ``axis`` asks for one projection, by its name or position.
        """
        return self._spectrum.draw(ax, axis, log)


def _estimate(moments: Floats) -> Estimate:
    value = moments[0]
    error = math.sqrt(moments[1])
    return Estimate(value, 0.0 if error < YIELD_ROUNDING * abs(value) else error)


def postfit(m: Minuit, channel: Any = None, *, bins: Any = None) -> PostFit:
    """Compute yields and histograms at the best fit, with errors from the covariance and the MC.

    The covariance is propagated linearly. The MC's noise counts once: whatever of it the fit has
    absorbed, as a free scale does, is not added again. Blind and masked bins are predicted too.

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
    region, indices = region_of(problem.total, channel)
    covariance = covariance_of(m, problem)
    chosen = None if bins is None else region.grid.selection(bins)
    with problem.confining():
        (prediction,) = postfit_predictions(problem, covariance, [(region, indices)])
    return PostFit._of(prediction, FIT_BAND, chosen)


def covariance_of(m: Minuit, problem: Problem) -> Floats:
    """Return a fit's covariance for 1σ errors. It refuses a stale one, and warns of a poor one."""
    if m.covariance is None:
        raise ValueError("This Minuit object has no covariance. Call fm.fit(m) first.")
    change = problem.value(problem.values) - m.fval / problem.total.errordef
    free_in_fit = (np.diag(m.covariance) > 0).tolist()
    if abs(change) > STALE_ABSOLUTE_CHANGE or free_in_fit != problem.free.tolist():
        raise ValueError(
            "Values, fixed parameters or the cost have changed since the fit, so its "
            "covariance is stale. Use fm.fit(m)."
        )
    if not (m.valid and m.accurate):
        warn(
            "The fit is not valid or its covariance is not accurate, so the post-fit errors are unreliable."
        )
    elif m.fmin.has_parameters_at_limit:
        _warn_near_bounds(problem)
    return np.asarray(np.array(m.covariance) * problem.total.errordef / m.errordef)


def _warn_near_bounds(problem: Problem) -> None:
    low, high = problem.bounds
    margins = np.minimum(problem.values - low, high - problem.values)
    is_near = problem.free & (margins <= NEAR_BOUND * problem.errors)
    near = np.compress(is_near, problem.names).tolist()
    subject = listing(map(repr, near)) or "A parameter"
    warn(
        f"{subject} is at or near its limit, so the post-fit errors are "
        "unreliable. Fix it, and fit again."
    )
