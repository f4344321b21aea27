"""All channels' predictions: the yield table, the spectra and the summary of regions."""

from collections.abc import Iterator, Mapping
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
from finitemc.cost.spectrum import Spectrum
from finitemc.inference.best_fit.postfit import FIT_BAND, PostFit, covariance_of
from finitemc.solver.problem import Problem

_PRIOR_BAND = "Prior and MC uncertainty"


class Yields(Report, Mapping[str, PostFit]):
    """The result of `yields`: by channel, a `PostFit`. It prints as a table.

    Attributes
    ----------
    notes
        What a reader of the table must know, such as a signal that was only assumed.
    """

    def __init__(self, channels: Mapping[str, PostFit], notes: list[str]) -> None:
        self._channels, self.notes = dict(channels), notes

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
        return list(
            dict.fromkeys(name for each in self.values() for name in each.yields)
        )

    def _table(self) -> Table:
        rows = [
            [
                name,
                *(
                    repr(each.yields[name]) if name in each.yields else ""
                    for each in self.values()
                ),
            ]
            for name in self._samples
        ]
        rows.append(["total", *(repr(each.total_yield) for each in self.values())])
        return Table(
            ["", *self], [*rows, ["data", *(each._data for each in self.values())]]
        )

    def _parts(self) -> list[str | Table]:
        table = self._table()
        if len(self) <= max(6, len(table.rows)):
            return [table, *self.notes]
        header, *rows = zip(
            table.header, *table.rows, strict=True
        )  # many channels read better as rows
        return [Table(header, rows), *self.notes]

    def to_latex(self) -> str:
        """The table as a ``tabular`` that needs no package, with a column for each channel."""
        return self._table().latex(rules=(-2, -1))

    def plot(self, *, ax: Any = None, log: bool = False) -> list[Any]:
        """Draw every channel's spectrum, in a new figure or on an array of axes. Returns those."""
        from finitemc.plot.spectrum import draw_spectra

        return draw_spectra([each._spectrum for each in self.values()], ax, log)

    def plot_summary(self, *, ax: Any = None, log: bool = False) -> Any:
        """Draw one bin for each channel, and return the axes."""
        from finitemc.plot import style

        def moments(found: Any) -> Floats:
            return np.array(
                [[float(x), getattr(x, "error", 0.0) ** 2] for x in found]
            ).T

        results = list(self.values())
        counts = np.array([each.observed for each in results])
        spectrum = Spectrum(
            Grid([Axis(np.arange(len(self) + 1.0), tuple(self))], "drop"),
            counts,
            np.array([np.median(each._spectrum.scale) for each in results]),
            np.array([each._spectrum.fitted.any() for each in results])
            & ~np.isnan(counts),
            {
                n: moments(each.yields.get(n, 0.0) for each in results)
                for n in self._samples
            },
            moments(each.total_yield for each in results),
            results[0]._spectrum.band,
        )
        size = max(6.4, 2 + 0.25 * len(self)), 4.8 + 0.05 * max(map(len, self))
        return spectrum.draw(style.axes_or_new(ax, size), log=log)


def yields(m: Any, *, prefit: bool = False) -> Yields:
    """Every channel's yields and spectrum, blind and masked ones too.

    Parameters
    ----------
    m
        A fitted Minuit object, for the result of `postfit` in each channel. A cost gives
        the pre-fit result.
    prefit
        Take the cost's start values, with errors from the constraints and the MC alone.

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
    region_of(total, 0)
    fitted = not flag("prefit", prefit) and isinstance(m, Minuit)
    if not fitted:
        x, covariance, band = total.defaults[0], _of_priors(problem), _PRIOR_BAND
    else:
        x, covariance, band = problem.values, covariance_of(m, problem), FIT_BAND
    with problem.confining():
        results = [
            PostFit._of(term, x[at], covariance[np.ix_(at, at)], band, fitted)
            for term, at in total.regions
        ]
    hidden = {
        name
        for term, _ in total.regions
        if term.blind.any()
        for name in term.parameters
    }
    assumed = (
        ~total.defaults[3] & (x != 0) & (total.defaults[2][0] < total.defaults[2][1])
    ).tolist()
    notes = [
        f"No fitted bin measures {name}. The blind yields take it as {value:g}."
        for name, value, is_assumed in zip(problem.names, x, assumed, strict=True)
        if is_assumed and name in hidden
    ]
    for name, (term, _) in zip(total.region_names, total.regions, strict=True):
        notes += [f"The yields of {name} leave out its masked bins."] * bool(
            term.selected.any() and not term.selected.all()
        )
    if any(term.truth is not None for term, _ in total.regions):
        notes.append("The data are Asimov data.")
    return Yields(dict(zip(total.region_names, results, strict=True)), notes)


def _of_priors(problem: Problem) -> Floats:
    """The covariance of the free parameters that have a constraint."""
    priors = {
        i: width for i, (_, width) in problem.total.priors().items() if problem.free[i]
    }
    indices, widths = list(priors), np.ones(len(problem.names))
    widths[indices] = list(priors.values())
    precision = np.eye(len(widths))  # in units of the widths
    for gaussian, at in problem.total.gaussians:
        if gaussian.is_correlated:
            extra = gaussian.precision - np.diag(1 / gaussian.variances)
            precision[np.ix_(at, at)] += extra * np.outer(widths[at], widths[at])
    result, chosen = np.zeros_like(precision), np.ix_(indices, indices)
    result[chosen] = np.linalg.inv(precision[chosen])
    return result * np.outer(widths, widths)
