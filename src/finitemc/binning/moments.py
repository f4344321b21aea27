"""``sumw`` and ``sumw2`` of simulated histograms, and counts of observed ones."""

import numpy as np
from numpy.typing import ArrayLike

from finitemc._messages import warn
from finitemc._typing import Bools, Floats
from finitemc.binning.contents import Contents, as_floats
from finitemc.binning.grid import Grid

#: A bin's content counts as an integer if it is within this fraction of one, for rounding.
_COUNT_ROUNDING = 1e-12
#: The data's variances count as equal to their values within this fraction, which allows
#: for float32 storage, or within this many events, for empty bins.
_VARIANCE_RTOL = 1e-6
_VARIANCE_ATOL = 1e-9

_NO_VARIANCES = (
    "Fill it with Weight storage (Sumw2 in ROOT), or say what the variances are: "
    "fm.Template(h, variance='poisson'), variance='zero', or an array."
)


def simulated(
    contents: Contents,
    grid: Grid,
    subject: str,
    variance: str | ArrayLike | None = None,
) -> Floats:
    """Return ``sumw`` and ``sumw2`` in the shape (2, bins). A variance is never guessed."""
    contents = contents.split(len(grid.axes), subject)
    if isinstance(variance, str):
        stated = {"poisson": contents.values, "zero": np.zeros_like(contents.values)}
        contents = contents._replace(variances=stated[variance])
    elif variance is not None:
        contents = contents._replace(variances=_with_flow(variance, contents, subject))
    sumw, sumw2 = grid.align(contents, subject)
    if sumw2 is None:
        if contents.weighted:
            raise ValueError(
                f"The variances of {subject} are unknown: weights or arithmetic were "
                f"applied to storage that does not track them. {_NO_VARIANCES}"
            )
        counts = np.round(sumw)
        grid.refuse(
            np.abs(sumw - counts) > _COUNT_ROUNDING * counts,
            sumw,
            f"The variances of {subject} are unknown: it stores none, and holds no counts",
            _NO_VARIANCES,
        )
        sumw2 = sumw
    return np.array([sumw, sumw2])


def _with_flow(variance: ArrayLike, contents: Contents, subject: str) -> Floats:
    """Return a user's variances in the shape of the values, which includes flow bins."""
    array = as_floats(variance, f"the variance of {subject}")
    if array.shape == contents.values.shape:
        return array
    # Flow bins with entries stay unknown, which matters only if they are used.
    full = np.where(contents.values == 0, 0.0, np.nan)
    inner = full[tuple(axis.inner for axis in contents.axes or ())]
    if array.shape != inner.shape:
        raise ValueError(
            f"The variance of {subject} has the shape {array.shape}, but its bins have "
            f"{inner.shape}. Pass one variance per bin."
        )
    inner[...] = array
    return full


def observed(
    contents: Contents, grid: Grid, weighted: bool | None, blind: Bools
) -> tuple[Floats, Floats | None]:
    """Return the data's values, and their variances if Bohm–Zech scaling is to use them.

    Both are zero in the blind bins, so nothing that follows can show or use what was there.
    """
    values, variances = grid.align(contents, "the data", blind)
    if weighted:
        if variances is None or not ((values * variances).any() or blind.all()):
            raise ValueError(
                "weighted_data=True needs the data's variances, and these data have "
                "none. Fill them with Weight storage, or pass a last axis of 2."
            )
        return values, variances
    grid.refuse(
        values < 0,
        values,
        "The data are negative",
        "Fit the observed counts, and put what was subtracted into the model. For sWeights, "
        "pass weighted_data=True.",
    )
    if weighted is None:
        _warn_if_weighted(contents, grid, values, variances)
    return values, None


def _warn_if_weighted(
    contents: Contents, grid: Grid, values: Floats, variances: Floats | None
) -> None:
    """Warn of data that look weighted, when the user has not said whether they are."""
    if variances is None:
        if not contents.weighted:
            return
        where = "(their storage has lost them)"
    else:
        differ = ~np.isclose(
            variances, values, rtol=_VARIANCE_RTOL, atol=_VARIANCE_ATOL
        )
        if not differ.any():
            return
        where = f"in {grid.list_bins(differ, variances)}"
    message = (
        f"The data's variances differ from their values {where}. They are fitted "
        "as counts. Pass weighted_data=False if that is meant, or "
        "weighted_data=True for Bohm–Zech scaling."
    )
    if contents.axes is None and contents.values.shape != grid.shape:
        message += (
            f" The last axis of their shape {contents.values.shape} is taken as values and "
            "variances. If it holds two bins, pass a histogram, or (counts, edges of each axis)."
        )
    warn(message)


def bohm_zech_scale(values: Floats, variances: Floats) -> Floats:
    """Return the factors that turn weighted data into counts. Empty bins take the median."""
    known = (values > 0) & (variances > 0)
    scale = np.divide(values, variances, out=np.ones_like(values), where=known)
    if known.any():
        scale[~known] = np.median(scale[known])
    return scale


def effective_counts(sumw: Floats, sumw2: Floats) -> Floats:
    """Return sumw²/sumw2, which is infinite for an exact yield and zero unless sumw > 0."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.where(sumw > 0, sumw * (sumw / sumw2), 0.0)
