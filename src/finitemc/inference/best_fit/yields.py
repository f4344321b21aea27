"""All channels' predictions: the yield table, the spectra and the summary of regions."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from iminuit import Minuit

from finitemc._arguments import flag
from finitemc._messages import nearest
from finitemc._reports import Report, Table
from finitemc._typing import Floats
from finitemc.binning.axis import Axis
from finitemc.binning.grid import Grid
from finitemc.cost.regions import region_of
from finitemc.cost.spectrum import Prediction, Spectrum
from finitemc.engine.evaluation import Evaluation
from finitemc.inference.best_fit.postfit import FIT_BAND, PostFit, covariance_of
from finitemc.inference.best_fit.uncertainty import postfit_predictions
from finitemc.inference.estimates import Estimate
from finitemc.solver.problem import Problem

#: The label of the uncertainty band in pre-fit plots.
_PRIOR_BAND = "Prior and MC uncertainty"
#: This many channels always print as columns. More may read better as rows.
_CHANNEL_COLUMNS = 6


class Yields(Report, Mapping[str, PostFit]):
    """The result of `yields`: by channel, a `PostFit`. It prints as a table.

    Attributes
    ----------
    notes
        What a reader of the table must know, such as a signal that was only assumed.
    """

    def __init__(self, channels: Mapping[str, PostFit], notes: list[str]) -> None:
        self._channels = dict(channels)
        self.notes = notes

    def __getitem__(self, name: str) -> PostFit:
        if name not in self._channels:
            raise KeyError(
                f"There is no channel {name!r}. {nearest(name, self._channels)}"
            )
        return self._channels[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._channels)

    def __len__(self) -> int:
        return len(self._channels)

    @property
    def _samples(self) -> list[str]:
        """The names of the samples of all channels, without repeats."""
        return list(
            dict.fromkeys(name for each in self.values() for name in each.yields)
        )

    def _table(self) -> Table:
        """Make a table with a row for each sample and a column for each channel."""
        results = list(self.values())
        rows = []
        for name in self._samples:
            found = (each.yields.get(name) for each in results)
            rows.append([name, *("" if x is None else _cell(x) for x in found)])
        rows.append(["total", *(_cell(each.total_yield) for each in results)])
        rows.append(["data", *(each._observed_text for each in results)])
        return Table(["", *self], rows)

    def _parts(self) -> list[str | Table]:
        table = self._table()
        if len(self) > max(_CHANNEL_COLUMNS, len(table.rows)):
            header, *rows = zip(table.header, *table.rows, strict=True)
            table = Table(header, rows)
        return [table, *self.notes]

    def to_latex(self) -> str:
        """Return a ``tabular`` that needs no package, with a column for each channel."""
        return self._table().latex(rules=(-2, -1))

    def plot(self, *, ax: Any = None, log: bool = False) -> list[Any]:
        """Draw every channel's spectrum, and return the axes.

        ``ax`` is an array of axes. The default is a new figure.
        """
        from finitemc.plot.spectrum import draw_spectra

        return draw_spectra([each._spectrum for each in self.values()], ax, log)

    def plot_summary(self, *, ax: Any = None, log: bool = False) -> Any:
        """Draw one bin for each channel, and return the axes."""
        from finitemc.plot import style

        # In inches. The figure grows with the number of channels and the length of their names.
        width = max(6.4, 2 + 0.25 * len(self))
        height = 4.8 + 0.05 * max(map(len, self))
        return self._summary().draw(style.axes_or_new(ax, (width, height)), log=log)

    def _summary(self) -> Spectrum:
        """Make a spectrum that has one bin for each channel."""
        results = list(self.values())
        grid = Grid([Axis(np.arange(len(self) + 1.0), tuple(self))], "drop")
        counts = np.array([each.observed for each in results])
        scale = np.array([np.median(each._spectrum.scale) for each in results])
        has_fitted_bins = np.array([each._spectrum.fitted.any() for each in results])
        fitted = has_fitted_bins & ~np.isnan(counts)
        samples = {
            name: _moments(each.yields.get(name, Estimate(0.0)) for each in results)
            for name in self._samples
        }
        total = _moments(each.total_yield for each in results)
        band = results[0]._spectrum.band
        return Spectrum(grid, counts, scale, fitted, samples, total, band)


def _cell(found: Estimate) -> str:
    return repr(found) if found.error else f"{found:.6g}"


def _moments(estimates: Iterable[Estimate]) -> Floats:
    """Return a row of values and a row of variances."""
    return np.array([[float(each), each.error**2] for each in estimates]).T


def yields(m: Any, *, prefit: bool = False) -> Yields:
    """Compute the yields and the spectrum of every channel, including blind and masked ones.

    Parameters
    ----------
    m
        A fitted Minuit object, for the result of `postfit` in each channel. A cost gives
        the pre-fit result.
    prefit
        Whether to take the cost's start values, with errors from the constraints and the MC alone.

    Examples
    --------
    >>> import finitemc as fm
    >>> model = {"top": fm.Template([20, 30], variance="zero")}
    >>> control = fm.PoissonBinnedNLL([40, 60], model, name="CR")
    >>> search = fm.PoissonBinnedNLL([0], {"top": fm.Template([4], variance="zero")}, name="SR", blind=True)
    >>> fm.yields(fm.fit(control + search))
                 CR           SR
    top    100 ± 10  8.00 ± 0.80
    total  100 ± 10  8.00 ± 0.80
    data        100        blind
    """
    problem = Problem.starting(m, {})
    total = problem.total
    region_of(total, 0)  # this refuses a cost that has no channel
    fitted = not flag("prefit", prefit) and isinstance(m, Minuit)
    with problem.confining():
        if fitted:
            x = problem.values
            covariance = covariance_of(m, problem)
            predictions = postfit_predictions(problem, covariance, total.regions)
            band = FIT_BAND
        else:
            x = total.defaults.start
            predictions = _prefit_predictions(problem, x)
            band = _PRIOR_BAND
    results = (PostFit._of(each, band) for each in predictions)
    by_name = dict(zip(total.region_names, results, strict=True))
    return Yields(by_name, _notes(problem, x))


def _prefit_predictions(problem: Problem, x: Floats) -> list[Prediction]:
    covariance = _prior_covariance(problem)
    return [
        Prediction(
            Evaluation(channel, x[indices], derivatives=True),
            covariance[np.ix_(indices, indices)],
        )
        for channel, indices in problem.total.regions
    ]


def _notes(problem: Problem, x: Floats) -> list[str]:
    """Write what a reader must know about the yields at ``x``."""
    total = problem.total
    in_blind_channels: set[str] = set()
    for channel, _ in total.regions:
        if channel.blind.any():
            in_blind_channels.update(channel.parameters)
    _, _, (low, high), has_effect = total.defaults
    assumed = ~has_effect & (x != 0) & (low < high)
    notes = [
        f"No fitted bin measures {name}. The blind yields take it as {value:g}."
        for name, value, is_assumed in zip(problem.names, x, assumed, strict=True)
        if is_assumed and name in in_blind_channels
    ]
    for name, (channel, _) in zip(total.region_names, total.regions, strict=True):
        if channel.selected.any() and not channel.selected.all():
            notes.append(f"The yields of {name} leave out its masked bins.")
    if any(channel.truth is not None for channel, _ in total.regions):
        notes.append("The data are Asimov data.")
    return notes


def _prior_covariance(problem: Problem) -> Floats:
    """Return the covariance that the constraints give the free parameters, and zero for others."""
    priors = problem.total.priors()
    constrained = [i for i in priors if problem.free[i]]
    widths = np.ones(len(problem.names))
    widths[constrained] = [priors[i][1] for i in constrained]
    precision = np.eye(len(widths))  # in units of the widths
    for gaussian, indices in problem.total.gaussians:
        if gaussian.is_correlated:
            extra = gaussian.precision - np.diag(1 / gaussian.variances)
            scales = np.outer(widths[indices], widths[indices])
            precision[np.ix_(indices, indices)] += extra * scales
    block = np.ix_(constrained, constrained)
    covariance = np.zeros_like(precision)
    covariance[block] = np.linalg.inv(precision[block])
    return covariance * np.outer(widths, widths)
