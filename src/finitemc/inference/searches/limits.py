"""Upper limits by the CLs method."""

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from iminuit import Minuit

from finitemc._arguments import count
from finitemc._messages import one_warning_per_kind, warn
from finitemc._reports import Report, Table
from finitemc._settings import isolated
from finitemc._typing import Floats
from finitemc.debiasing.methods import Method, wants_debiasing
from finitemc.inference.coverage.calibration import Calibration, advice_on_toys
from finitemc.inference.estimates import Estimate, checked_level
from finitemc.inference.searches.cls import BANDS, AsymptoticCLs
from finitemc.inference.searches.toy_cls import (
    ToyLimits,
    limits_from_toys,
    strengths_to_test,
)
from finitemc.inference.searches.validity import ask_for_toys, reason_for_toys
from finitemc.inference.tolerances import LARGEST_LIMIT_ERROR, RELIABLE_TAIL_TOYS
from finitemc.solver.problem import Problem

_CURVE_POINTS = 41
#: An asymptotic curve ends at this multiple of the largest upper limit.
_CURVE_MARGIN = 1.15
#: Without any finite upper limit, it ends this many errors above zero.
_CURVE_ERRORS = 10
_TITLES = (
    "observed",
    *(f"expected {band:+d}σ" if band else "expected median" for band in BANDS),
)


class Curve(NamedTuple):
    """CLs at each of the ``strengths``. ``expected`` has a row for each band, from −2σ up."""

    strengths: Floats
    observed: Floats
    expected: Floats


@dataclass(repr=False, eq=False)
class Limit(Report):
    """The result of `upper_limit`. With toys, each limit has an ``error``.

    Attributes
    ----------
    parameter, cl
        The name of the signal's strength, and the confidence level.
    observed
        The data's upper limit. It is infinite if the data exclude nothing within reach, and
        NaN if any of the data are blind.
    expected
        The upper limits expected without a signal: at −2σ, −1σ, the median, +1σ and +2σ.
    """

    parameter: str
    cl: float
    observed: Estimate
    expected: tuple[Estimate, ...]
    #: The curve, or the fits from which it is computed when first needed.
    _source: Curve | AsymptoticCLs
    _is_blind: bool

    @property
    def curve(self) -> Curve:
        """CLs against the strength: ``strengths``, ``observed``, and five rows ``expected``."""
        if not isinstance(self._source, Curve):
            limits = (self.observed, *self.expected)
            finite = [each for each in limits if math.isfinite(each)]
            self._source = _asymptotic_curve(self._source, finite)
        return self._source

    def plot(
        self, *, ax: Any = None, label: str | None = None, color: Any = None
    ) -> Any:
        """Draw ``curve``, and return the axes.

        With a label or a colour there are no bands, so that several results can be overlaid.
        """
        from finitemc.plot.limits import draw_cls

        return draw_cls(ax, self, label, color)

    def _parts(self) -> list[str | Table]:
        return [table_of(self)]


def table_of(limit: Limit) -> Table:
    """Return the table as which an upper limit prints."""
    limits = zip(_TITLES, (limit.observed, *limit.expected), strict=True)
    rows = [[title, repr(x) if x.error else f"{x:.4g}"] for title, x in limits]
    if np.isnan(limit.observed) and limit._is_blind:
        rows[0][1] = "blind"
    return Table([f"{limit.cl:.1%} CLs limit", limit.parameter], rows)


@isolated
def upper_limit(
    m: Minuit,
    parameter: str,
    cl: float = 0.95,
    *,
    toys: int = 0,
    grid: Any = None,
    seed: int | None = None,
    resample_mc: bool = True,
    executor: Executor | None = None,
    method: Method = "likelihood",
) -> Limit:
    """Set the observed and expected CLs upper limits on a signal's strength.

    The test statistic is the one-sided profile likelihood ratio, with the best fit kept at
    zero or above. Without toys, its distributions come from Asimov data (Cowan, Cranmer, Gross
    and Vitells, Eur. Phys. J. C 71 (2011) 1554). A warning asks for toys if the likelihood is
    biased on Asimov data or ignores MC noise that matters, or if few data or MC events carry
    the signal. If the likelihood has several minima in the strength, each limit lies above all
    allowed strengths, and a warning says so.

    With blind bins, the other bins are fitted without a signal, and the limits are those
    expected after unblinding. The same holds if a mask hides all of the signal.

    Parameters
    ----------
    m
        A fitted Minuit object over finitemc's costs and Gaussian constraints.
    parameter
        The signal's strength, which is zero without a signal.
    cl
        The confidence level.
    toys
        At each point of the grid, twice this many toys are drawn: with the signal, without it,
        and around the data. All are weighted to both hypotheses, so a few thousand do even after
        a large deficit. Zero takes the asymptotic formulae.
    grid
        The strengths to test with toys. The default spans the asymptotic limits widely.
    seed, resample_mc, executor, method
        As for `profile`.

    Examples
    --------
    >>> import finitemc as fm
    >>> signal = fm.Template([10], variance="zero")
    >>> model = {"s": signal, "b": fm.Template([100], 1.0, variance="zero")}
    >>> limit = fm.upper_limit(fm.fit(fm.PoissonBinnedNLL([105], model)), "s")
    >>> round(limit.observed, 2), round(limit.expected[2], 2)
    (2.48, 2.09)
    """
    cl = checked_level(cl)
    toys = count("toys", 0 if toys is None else toys)
    if cl <= 0.5:
        raise ValueError(f"cl is the confidence level, such as 0.95, not {cl}.")
    if grid is not None and not toys:
        raise ValueError("A grid serves toys only. Pass toys=n, or leave it out.")
    problem = Problem.of(m)
    debias = wants_debiasing(problem, method, toys, resample_mc)
    with one_warning_per_kind():
        search = AsymptoticCLs(problem, parameter, debias)
        observed = search.observed(cl)
        expected = [search.expected(cl, band) for band in BANDS]
        median = expected[BANDS.index(0)]
        search.check_limits(observed, median)
    source: Curve | AsymptoticCLs
    if toys:
        strengths = strengths_to_test(search, [observed, *expected], grid)
        calibration = Calibration(search.problem, toys, seed, resample_mc)
        found = limits_from_toys(search, calibration, strengths, cl, executor)
        limits = found.limits
        source = Curve(strengths, found.curves[0], found.curves[1:])
        _warn_of_rough_limits(found, toys)
        if search.rivals:
            warn(
                f"The likelihood has several minima in {parameter!r}, so CLs may rise again "
                "beyond a limit. Each limit is the last crossing on the grid, which the toys' "
                "noise can move far. Check it with a finer grid and more toys."
            )
    else:
        limits = [Estimate(value) for value in (observed, *expected)]
        source = search
        ask_for_toys("These limits need", reason_for_toys(search, median, resample_mc))
    result = Limit(parameter, cl, limits[0], tuple(limits[1:]), source, search.blind)
    bound = search.problem.bounds[1, search.index]
    _warn_of_missing_limits(result, bound, grid_end=strengths[-1] if toys else bound)
    return result


def _warn_of_rough_limits(found: ToyLimits, toys: int) -> None:
    support = found.support
    pairs = zip(_TITLES, support, strict=True)
    thin = [title for title, count in pairs if count < RELIABLE_TAIL_TOYS]
    if any(each.error > LARGEST_LIMIT_ERROR * each for each in found.limits):
        warn(
            f"Some limits are uncertain by over {LARGEST_LIMIT_ERROR:.0%}. Use a finer grid around "
            "them, or more toys."
        )
    if thin:
        subject = "limits rest" if len(thin) > 1 else "limit rests"
        warn(
            f"The {', '.join(thin)} {subject} on fewer than {RELIABLE_TAIL_TOYS} toys, and may be "
            f"off by more than the stated error. {advice_on_toys(toys, min(support))}"
        )


def _warn_of_missing_limits(result: Limit, bound: float, grid_end: float) -> None:
    limits = dict(zip(_TITLES, (result.observed, *result.expected), strict=True))
    if result._is_blind:
        del limits["observed"]
    missing = [title for title, limit in limits.items() if not math.isfinite(limit)]
    if missing:
        is_bounded = grid_end == bound and math.inf in limits.values()
        remedy = "Widen its bounds with m.limits" if is_bounded else "Pass a wider grid"
        reach = f"up to its bound of {bound:g}" if is_bounded else "on the grid"
        warn(
            f"Found no {', '.join(missing)} limit on {result.parameter!r}: CLs does not cross "
            f"{1 - result.cl:.3g} {reach}. {remedy}."
        )


def _asymptotic_curve(search: AsymptoticCLs, limits: Sequence[float]) -> Curve:
    """Evaluate CLs on an even grid that reaches beyond the upper limits, and at each of them."""
    error = search.problem.errors[search.index]
    bound = search.problem.bounds[1, search.index]
    reach = _CURVE_MARGIN * max(limits, default=_CURVE_ERRORS * error)
    even = np.linspace(0, min(reach, bound), _CURVE_POINTS)
    strengths = np.unique([*even, *limits])
    rows = np.transpose([search.cls(each) for each in strengths.tolist()])
    return Curve(strengths, rows[0], rows[1:])
