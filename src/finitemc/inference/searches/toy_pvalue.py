"""The p-value of a point from toys, which are reweighted if the data lie far out in a tail."""

from concurrent.futures import Executor

import numpy as np

from finitemc._messages import warn
from finitemc._typing import Floats
from finitemc.inference.coverage.calibration import (
    Calibration,
    Case,
    Distribution,
    PointTest,
)
from finitemc.inference.coverage.ensemble import Ensemble
from finitemc.inference.coverage.reweighting import (
    TiltLine,
    WeightedToys,
    effective_count,
    standard_error,
)
from finitemc.inference.coverage.variates import Sampling
from finitemc.inference.estimates import Estimate
from finitemc.inference.tolerances import (
    EMPTIED_BIN_RANGE,
    EXTREME_FRACTION,
    FAVOURED_FRACTION,
    LEAST_FAVOURED_SHARE,
    LEAST_REWEIGHTED_STATISTIC,
    RELIABLE_TAIL_TOYS,
)
from finitemc.solver.result import Minimum


def pvalue_from_toys(
    calibration: Calibration,
    test: PointTest,
    conditional: Minimum,
    best: Minimum,
    executor: Executor | None,
) -> Estimate:
    """Compute the p-value from the data's fit at the tested point, and their best fit."""
    observed = test.between(conditional, best)
    null = calibration.ensemble(conditional.x)
    # With several tested parameters, a tail lies in all directions, and no line leads to it.
    if len(test.point) > 1 or observed < LEAST_REWEIGHTED_STATISTIC:
        (toys,) = calibration.run([Case(null, test)], calibration.toys, executor)
        p = Distribution(toys.statistics).pvalue(observed)
    else:
        p = _reweighted(calibration, test, observed, null, best.x, executor)
    _warn_of_emptied_bins(null, p)
    return p


def _warn_of_emptied_bins(null: Ensemble, p: float) -> None:
    """Warn if the tail is made of toys that have data in a bin, and no MC left to explain them."""
    chance = null.chance_of_unexplained_data()
    if p / EMPTIED_BIN_RANGE < chance < p * EMPTIED_BIN_RANGE:
        warn(
            f"In about {chance:.1%} of the toys, a bin loses all MC events of its background, and so "
            "looks like a discovery. That makes this p-value too large. Simulate more, or give "
            "the background a control region or a shapesys."
        )


def _reweighted(
    calibration: Calibration,
    test: PointTest,
    observed: float,
    null: Ensemble,
    best: Floats,
    executor: Executor | None,
) -> Estimate:
    """Compute the p-value from weighted toys if they prove reliable, and else from the plain ones."""
    tails = _tails(calibration, null, best, observed, both_sides=not test.side)
    # Every other toy is a plain one.
    mixture = [each for tail in tails for each in (null.sampling, tail)]
    case = Case(null, test, mixture)
    (toys,) = calibration.run([case], 2 * calibration.toys, executor)

    weights = toys.weights()[0]
    extreme = toys.is_extreme(observed)
    is_plain = np.array([each is null.sampling for each in mixture])[toys.origins]
    plain_statistics = toys.statistics[is_plain]
    is_precise = effective_count(weights[extreme]) >= RELIABLE_TAIL_TOYS
    if is_precise and _finds_whole_tail(plain_statistics, weights[is_plain]):
        return _weighted_pvalue(toys, observed)
    return Distribution(plain_statistics).pvalue(observed)


def _tails(
    calibration: Calibration,
    null: Ensemble,
    best: Floats,
    observed: float,
    both_sides: bool,
) -> list[Sampling]:
    """Return the distributions whose typical toys are as extreme as the data."""
    # A fluctuation of the MC can fake a signal too, so its rates move as they do in the fits.
    start = calibration.ensemble(null.truth, fitted_mc=True)
    line = TiltLine(null, start=start, end=calibration.ensemble(best, fitted_mc=True))
    positions = [line.where(line.preference, observed, side=1)]
    if both_sides:
        positions.append(line.where(line.tension, observed, side=-1))
    return [line.at(each) for each in positions]


def _finds_whole_tail(statistics: Floats, weights: Floats) -> bool:
    """Whether the most extreme plain toys are of the kind that the reweighted ones favour.

    If not, there are other ways to be extreme, as with a peak at another mass. The reweighted
    toys would miss those, and give too small a p-value with too small an error.
    """
    valid = np.isfinite(statistics)
    statistics, weights = statistics[valid], weights[valid]
    if len(statistics) * EXTREME_FRACTION < RELIABLE_TAIL_TOYS:
        return False
    threshold = np.quantile(statistics, 1 - EXTREME_FRACTION, method="higher")
    # With few counts, toys tie. Those that tie at the threshold may be most of them.
    extreme = statistics > threshold
    if not extreme.any():
        return True
    favoured = weights <= np.quantile(weights, FAVOURED_FRACTION, method="higher")
    return bool(favoured[extreme].mean() >= LEAST_FAVOURED_SHARE)


def _weighted_pvalue(toys: WeightedToys, observed: float) -> Estimate:
    weights = toys.weights()[0]
    weights /= weights.sum()
    extreme = toys.is_extreme(observed)
    p = weights[extreme].sum()
    return Estimate(p, standard_error(weights * (extreme - p), toys.origins))
