"""A few classes of equal events that have the same sums as a bin's real events.

A real event has a vector w of weights, with one entry for each template. A bin knows only
h = Σ w and S = Σ w wᵀ. Classes with the weights a and the sizes t reproduce both if

    Σ t a = h   and   Σ t a aᵀ = S.

Write S = L Lᵀ, where L has r columns, and h = L z. Then N = |z|² is the least number of events
that can have these sums, and the counterpart of sumw²/sumw2 for one histogram. The bin gets
M = max(N, r) events in r classes of equal size, whose weights are the columns of L after a
rotation. If M exceeds N, the weights must cancel, so some events of each class have the opposite
sign. No event then has more than the bin's sumw2, whatever the coefficients are. A bin of one or
two real events gets just those back.

Poisson fluctuations of the classes give the templates the covariance S. And to leave out one
event at a time, as debiasing does, changes a smooth function of the sums as for the real events.
"""

from typing import NamedTuple

import numpy as np

from finitemc._typing import Bools, Floats, Ints

#: A part of the templates that has no variance is a class of so many events. Its relative
#: error of 1e-15 is nothing in double precision.
EXACT_EVENTS = 1e30
# A fraction below this is the rounding of double precision.
_ZERO = 16 * np.finfo(float).eps
# An eigenvalue of the correlations may be rounding below this fraction of the largest, if the
# histograms were stored as float32.
_DOUBTFUL_EIGENVALUE = 1e-6
# Rounding makes positive eigenvalues of up to so many times the most negative one.
_ROUNDING_MARGIN = 4
# A doubtful eigenvalue is not believed if it alone implies so many times the events of the others.
_MOST_DOUBTFUL_EVENTS = 100.0
# What the classes lack of a template is rounding below this fraction of its yield plus its error.
_ROUNDING = 1e-13
# Below this fraction of its error, that may still come from the rounding of float32 histograms.
_STORAGE_ROUNDING = 1e-3


class EventClasses(NamedTuple):
    """Classes of equal events, sorted by bin."""

    #: Bin ``i`` holds the classes ``offsets[i]:offsets[i + 1]``.
    offsets: Ints
    #: For each template, a row with the total weight of each class.
    totals: Floats
    #: How many events each class has. That need not be an integer.
    sizes: Floats
    #: True for the exact classes that only make up for the rounding of the histograms.
    is_rounding: Bools


def event_classes(sumw: Floats, covariance: Floats) -> EventClasses:
    """Return classes with these sums, of the shapes (bins, n) and (bins, n, n)."""
    bin_count, templates = sumw.shape
    errors, correlations = standardised(covariance)
    scales = np.where(errors > 0, errors, 1.0)
    eigenvalues, vectors = np.linalg.eigh(correlations)
    eigenvalues = eigenvalues[:, ::-1]
    vectors = vectors[:, :, ::-1] * (errors > 0)[:, :, np.newaxis]
    ranks = _ranks(eigenvalues)

    # Each bin has room for the most classes that it can need. The last one is the exact part.
    totals = np.zeros((bin_count, templates, 2 * templates + 1))
    sizes = np.zeros((bin_count, 2 * templates + 1))
    for rank in np.unique(ranks[ranks > 0]).tolist():
        bins = ranks == rank
        standard, sizes[bins, : 2 * rank] = _of_one_rank(
            sumw[bins] / scales[bins], eigenvalues[bins, :rank], vectors[bins, :, :rank]
        )
        totals[bins, :, : 2 * rank] = standard * scales[bins, :, np.newaxis]

    remainder = sumw - totals.sum(axis=2)
    has_exact_part = (abs(remainder) > _ROUNDING * (abs(sumw) + errors)).any(axis=1)
    totals[:, :, -1] = remainder
    sizes[has_exact_part, -1] = EXACT_EVENTS
    is_rounding = np.zeros(sizes.shape, bool)
    is_rounding[:, -1] = (abs(remainder) <= _STORAGE_ROUNDING * errors).all(axis=1)

    used = sizes > 0
    offsets = np.concatenate([[0], np.cumsum(used.sum(axis=1))])
    by_template = totals.swapaxes(0, 1)[:, used]
    return EventClasses(offsets, by_template, sizes[used], is_rounding[used])


def standardised(covariance: Floats) -> tuple[Floats, Floats]:
    """Return each bin's errors and correlations. A template without an error has zeros."""
    errors = np.sqrt(covariance.diagonal(axis1=1, axis2=2))
    inverse = np.divide(1, errors, out=np.zeros(errors.shape), where=errors > 0)
    return errors, covariance * inverse[:, :, np.newaxis] * inverse[:, np.newaxis]


def _ranks(eigenvalues: Floats) -> Ints:
    """Count each bin's falling eigenvalues that are no rounding, whose size negative ones show."""
    relative = eigenvalues / np.maximum(eigenvalues[:, :1], 1.0)
    least = np.clip(-_ROUNDING_MARGIN * relative.min(), _ZERO, _DOUBTFUL_EIGENVALUE)
    return np.asarray((relative > least).sum(axis=1))


def _of_one_rank(
    sumw: Floats, eigenvalues: Floats, vectors: Floats
) -> tuple[Floats, Floats]:
    """Return the totals and the sizes of each bin's r classes, and then of their opposites."""
    rank = eigenvalues.shape[1]
    roots = np.sqrt(eigenvalues)
    z = np.einsum("bij,bi->bj", vectors, sumw) / roots
    # The sign of an eigenvector is arbitrary, and must not decide a result.
    factor = vectors * np.where(z < 0, -roots, roots)[:, np.newaxis]
    z = abs(z)

    is_certain = eigenvalues > _DOUBTFUL_EIGENVALUE * eigenvalues[:, :1]
    certain_events = np.maximum((z**2 * is_certain).sum(axis=1, keepdims=True), 1.0)
    z[~is_certain & (z**2 > _MOST_DOUBTFUL_EVENTS * certain_events)] = 0.0
    least_events = (z**2).sum(axis=1)
    # A bin's only event must not come out as a little more than one.
    is_single = (least_events > 1) & (least_events < 1 + _STORAGE_ROUNDING)
    z[is_single] /= np.sqrt(least_events[is_single, np.newaxis])
    least_events[is_single] = 1.0
    events = np.maximum(least_events, rank)[:, np.newaxis]

    # After the rotation, each class has the same share of z.
    rotated = factor @ _first_axis_along(z) @ _hartley(rank)
    weights = rotated * np.sqrt(rank / events)[:, np.newaxis]
    opposite = (1 - np.sqrt(least_events[:, np.newaxis] / events)) / 2
    opposite[opposite < _ZERO] = 0.0
    sizes = np.repeat(np.hstack([1 - opposite, opposite]) * events / rank, rank, axis=1)
    return np.concatenate([weights, -weights], axis=2) * sizes[:, np.newaxis], sizes


def _first_axis_along(z: Floats) -> Floats:
    """Return orthogonal matrices whose first column points along each row of ``z`` ≥ 0."""
    lengths = np.linalg.norm(z, axis=1, keepdims=True)
    normal = np.divide(z, lengths, out=np.zeros(z.shape), where=lengths > 0)
    normal[:, 0] += 1
    normal /= np.linalg.norm(normal, axis=1, keepdims=True)
    projection = normal[:, :, np.newaxis] * normal[:, np.newaxis]
    return np.asarray(2 * projection - np.eye(z.shape[1]))


def _hartley(size: int) -> Floats:
    """Return an orthogonal matrix with a constant first row, and no large entry.

    It shares each direction's variance among all classes, so that no class is an outlier.
    """
    angles = 2 * np.pi / size * np.outer(np.arange(size), np.arange(size))
    return np.asarray((np.cos(angles) + np.sin(angles)) / np.sqrt(size))
