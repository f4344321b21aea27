"""The covariance of templates in each bin: reading it, checking it, and doing without it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from finitemc._arguments import wrong
from finitemc._messages import warn
from finitemc._typing import Floats
from finitemc.binning.contents import Contents, read
from finitemc.binning.grid import Grid
from finitemc.model.combination.event_classes import standardised

# The checks allow for an error of this size in a correlation, as float32 histograms can have.
_ROUNDING = 1e-4
_MEANING = (
    "covariance[i][j] is the sum of w_i × w_j over a bin's events, with the weights that filled "
    "templates i and j."
)


def is_sequence(given: Any) -> bool:
    """True for a list, a tuple, an array or a stack, but not for one histogram."""
    if isinstance(given, np.ndarray):
        return given.ndim > 0
    if isinstance(given, str | Mapping) or hasattr(given, "variances"):
        return False
    return hasattr(given, "__len__") and hasattr(given, "__iter__")


def read_covariance(given: Any, size: int) -> list[list[Contents]]:
    """Copy the argument ``covariance``, for so many templates."""
    if not (is_sequence(given) and all(map(is_sequence, given))):
        raise wrong("covariance", "a list of lists of histograms or arrays", given)
    lengths = [len(row) for row in given]
    if lengths != [size] * size:
        raise ValueError(
            f"The covariance of {size} templates needs {size} rows of {size} histograms, but "
            f"its rows have the lengths {lengths}. {_MEANING}"
        )
    return [
        [read(entry, f"covariance[{i}][{j}]") for j, entry in enumerate(row)]
        for i, row in enumerate(given)
    ]


def checked_covariance(
    entries: Sequence[Sequence[Contents]],
    variances: Sequence[Floats | None],
    grid: Grid,
    subject: str,
) -> Floats:
    """Return the matrix of each bin. ``variances`` are those that the templates store, if any."""
    matrix = np.empty((grid.size, len(entries), len(entries)))
    for i, row in enumerate(entries):
        for j, entry in enumerate(row):
            matrix[:, i, j] = grid.align(entry, f"covariance[{i}][{j}] of {subject}")[0]
    _check_diagonal(matrix, variances, grid, subject)
    _check_pairs(matrix, grid, subject)
    matrix = (matrix + matrix.swapaxes(1, 2)) / 2
    eigenvalues = np.asarray(np.linalg.eigvalsh(standardised(matrix)[1]), np.float64)
    grid.refuse(
        eigenvalues[:, 0] < -_ROUNDING * eigenvalues[:, -1],
        eigenvalues[:, 0],
        f"The covariance of {subject} is not positive semi-definite: its correlations have a "
        "negative eigenvalue",
        _MEANING,
    )
    return matrix


def _check_diagonal(
    matrix: Floats, variances: Sequence[Floats | None], grid: Grid, subject: str
) -> None:
    for i, stored in enumerate(variances):
        given = matrix[:, i, i]
        entry = f"covariance[{i}][{i}] of {subject}"
        grid.refuse(given < 0, given, f"{entry} is negative", _MEANING)
        if stored is not None:
            grid.refuse(
                ~np.isclose(given, stored, rtol=_ROUNDING, atol=0),
                given,
                f"{entry} differs from the variance of template {i}",
                "Keep the templates' order, and scale the covariance as you scale them. If it "
                "is meant to differ, pass only the templates' values.",
            )


def _check_pairs(matrix: Floats, grid: Grid, subject: str) -> None:
    """Refuse a matrix that is not symmetric, or that has a correlation beyond ±1."""
    errors = standardised(matrix)[0]
    largest = errors[:, :, np.newaxis] * errors[:, np.newaxis]
    is_asymmetric = abs(matrix - matrix.swapaxes(1, 2)) > _ROUNDING * largest
    is_too_large = abs(matrix) > (1 + _ROUNDING) * largest
    for bad, fault in (
        (is_asymmetric, "symmetric: [{0}][{1}] differs from [{1}][{0}]"),
        (is_too_large, "positive semi-definite: [{0}][{1}] is a correlation beyond ±1"),
    ):
        if bad.any():
            i, j = np.argwhere(bad.any(axis=0))[0]
            problem = f"The covariance of {subject} is not {fault.format(i, j)}"
            grid.refuse(bad[:, i, j], matrix[:, i, j], problem, _MEANING)


def fully_correlated(
    sumw: Floats, variances: Sequence[Floats | None], subject: str
) -> Floats:
    """Return the matrix of each bin if all templates rise and fall together, and warn of that."""
    known = [each for each in variances if each is not None]
    if len(known) < len(variances):
        raise ValueError(
            f"The MC error of {subject} is unknown: it has no covariance, and not all its "
            f"templates store variances. Pass covariance=, where {_MEANING}"
        )
    errors = np.sqrt(known).T
    if (np.count_nonzero(errors, axis=1) > 1).any():
        warn(
            f"Without a covariance, the templates of {subject} are taken as fully correlated. "
            "Their MC error can then be far too small where they cancel. Pass covariance=, as "
            "fm.fill_hist gives it for a list of weights."
        )
    signed = np.where(sumw < 0, -errors, errors)
    return np.asarray(signed[:, :, np.newaxis] * signed[:, np.newaxis])
