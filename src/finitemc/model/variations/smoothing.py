"""The true effect of a noisy variation, estimated by a Gaussian process on its ratio to the nominal.

The process's length and amplitude are averaged over, by how well each explains the variation. So the
estimate changes smoothly with its input. A precise variation stays as it is, sharp features included.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from finitemc._math import lapack
from finitemc._typing import Floats, Ints

#: In bins, the lengths over which a ratio may change. The first makes all bins independent.
_LENGTHS = np.array([1e-3, 1.5, 4.0, 12.0, 40.0])
#: The variance of the process's largest mode, over that of the noise.
_AMPLITUDES = np.geomspace(0.1, 1e7, 13)
#: From so many bins on, a run's overall ratio is kept as it is, and only its shape is smoothed.
_LEAST_BINS_OF_A_SHAPE = 6


class Smoothed(NamedTuple):
    """Estimates of the true differences from the nominal, with a row for each histogram."""

    differences: Floats
    #: The share of its own noise that each bin keeps.
    leverages: Floats


class _RunModes(NamedTuple):
    """The process on one run of bins, in units of their errors."""

    bins: Ints
    #: For each length: the eigenvalues, and the eigenvectors as columns.
    variances: Floats
    vectors: Floats
    #: The direction that is not smoothed, as a unit vector or as zeros.
    kept: Floats


class Smoother:
    """It smooths rows of differences, whose noise has ``sizes`` times the variance ``unit``."""

    @lapack.on_one_thread
    def __init__(
        self, sizes: Floats, nominal: Floats, unit: Floats, runs: Sequence[Ints]
    ) -> None:
        self._errors = np.sqrt(np.outer(sizes, unit))
        self._runs = [_run(bins, nominal[bins] / np.sqrt(unit[bins])) for bins in runs]
        largest = np.max([run.variances.max(axis=1) for run in self._runs], axis=0)
        scales = _AMPLITUDES / np.where(largest > 0, largest, np.inf)[:, np.newaxis]
        #: For each run, by length, amplitude and mode: the share of a mode's variance that is noise.
        self._noise_shares = [
            1 / (1 + scales[..., np.newaxis] * run.variances[:, np.newaxis])
            for run in self._runs
        ]
        logarithms = [np.log(each).sum(axis=2) for each in self._noise_shares]
        self._log_determinants = -np.sum(logarithms, axis=0)[:, np.newaxis]

    @lapack.on_one_thread
    def __call__(self, differences: Floats) -> Smoothed:
        errors = self._errors
        pulls = differences / np.where(errors > 0, errors, np.inf)
        # From here on, the axes are the length, the histogram, and the mode or the amplitude.
        modes = []
        chi2 = self._log_determinants
        for run, noise_shares in zip(self._runs, self._noise_shares, strict=True):
            own = pulls[:, run.bins]
            modes.append((own - np.outer(own @ run.kept, run.kept)) @ run.vectors)
            chi2 = chi2 + modes[-1] ** 2 @ noise_shares.swapaxes(1, 2)
        weights = np.exp((chi2.min(axis=(0, 2), keepdims=True) - chi2) / 2)
        weights /= weights.sum(axis=(0, 2), keepdims=True)

        result = Smoothed(differences.copy(), np.ones(differences.shape))
        for run, noise_shares, own in zip(
            self._runs, self._noise_shares, modes, strict=True
        ):
            shrinkage = weights @ (1 - noise_shares)
            back = run.vectors.swapaxes(1, 2)
            mean = ((shrinkage * own) @ back).sum(axis=0)
            mean += np.outer(pulls[:, run.bins] @ run.kept, run.kept)
            result.differences[:, run.bins] = mean * errors[:, run.bins]
            result.leverages[:, run.bins] = (shrinkage @ back**2).sum(
                axis=0
            ) + run.kept**2
        return result


def _run(bins: Ints, precision: Floats) -> _RunModes:
    """Diagonalise the process on some bins, whose nominal yields over their errors are given."""
    size = len(bins)
    steps = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    distances = np.sqrt(3) * steps / _LENGTHS[:, np.newaxis, np.newaxis]
    matern = (1 + distances) * np.exp(-distances)
    kept = np.zeros(size)
    if size >= _LEAST_BINS_OF_A_SHAPE and precision.any():
        kept = precision / np.linalg.norm(precision)
    without_kept = (np.eye(size) - np.outer(kept, kept)) * precision
    variances, vectors = np.linalg.eigh(without_kept @ matern @ without_kept.T)
    return _RunModes(bins, variances.clip(min=0.0), vectors, kept)
