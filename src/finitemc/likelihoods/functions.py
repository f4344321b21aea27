"""The public functions of ``finitemc.likelihoods``, for arrays and for jitted code."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numba.extending import overload
from numpy.typing import ArrayLike

from finitemc._arguments import numbers
from finitemc._jit import threads
from finitemc._jit.compilation import routine_address
from finitemc._typing import Floats
from finitemc.likelihoods import pointwise
from finitemc.likelihoods.base import Likelihood
from finitemc.likelihoods.blocks import BLOCK
from finitemc.likelihoods.gamma import MEAN, MODE, gamma_likelihood, prior_options
from finitemc.likelihoods.poisson_counts import POISSON

# Each thread gets so many bins at a time.
_BINS_PER_PIECE = 50 * BLOCK


def effective(
    k: ArrayLike,
    sumw: ArrayLike,
    sumw2: ArrayLike,
    prior: tuple[float, float] = (1.0, 0.0),
) -> Floats:
    """ln L_Eff of Argüelles, Schneider and Yuan, JHEP 06 (2019) 030.

    Parameters
    ----------
    k
        Observed counts, which need not be integers.
    sumw, sumw2
        Sums of the MC weights and of their squares.
    prior
        Shape and rate ``(a, b)`` of the gamma prior on the bin's expectation.

    Examples
    --------
    >>> print(effective([0, 10], 8.0, 4.0).round(4))
    [-6.8929 -2.3936]
    """
    return _evaluate(gamma_likelihood(prior_options(prior)), k, sumw, sumw2)


def mean(k: ArrayLike, sumw: ArrayLike, sumw2: ArrayLike) -> Floats:
    """ln L_Mean: the gamma has the mean ``sumw`` and the variance ``sumw2``."""
    return _evaluate(gamma_likelihood(MEAN), k, sumw, sumw2)


def mode(k: ArrayLike, sumw: ArrayLike, sumw2: ArrayLike) -> Floats:
    """ln L_Mode: the gamma has the mode ``sumw`` and the variance ``sumw2``."""
    return _evaluate(gamma_likelihood(MODE), k, sumw, sumw2)


def poisson(k: ArrayLike, sumw: ArrayLike, sumw2: ArrayLike = 0.0) -> Floats:
    """The Poisson ln L, the paper's L_AdHoc. It ignores ``sumw2``."""
    return _evaluate(POISSON, k, sumw, sumw2)


def _broadcast(k: ArrayLike, sumw: ArrayLike, sumw2: ArrayLike) -> Sequence[Floats]:
    """Return the three inputs as arrays of one shape."""
    arrays = numbers("k", k), numbers("sumw", sumw), numbers("sumw2", sumw2)
    try:
        return np.broadcast_arrays(*arrays)
    except ValueError:
        shapes = [each.shape for each in arrays]
        raise ValueError(
            f"k, sumw and sumw2 must broadcast, but have the shapes {shapes}."
        ) from None


def _require_finite(name: str, array: Floats, *, signed: bool) -> None:
    valid = np.isfinite(array)
    if not signed:
        valid &= array >= 0
    if not valid.all():
        rule = "finite" if signed else "finite and not negative"
        raise ValueError(f"{name} must be {rule}, but it holds {array[~valid][0]}.")


def _evaluate(likelihood: Likelihood, *inputs: ArrayLike) -> Floats:
    """Check the inputs k, sumw and sumw2, and return ln L in their common shape."""
    arrays = _broadcast(*inputs)
    k, sumw, sumw2 = (array.flatten() for array in arrays)
    _require_finite("k", k, signed=False)
    _require_finite("sumw", sumw, signed=True)
    _require_finite("sumw2", sumw2, signed=False)
    out = np.empty_like(k)
    assert likelihood.value is not None
    routine = routine_address(likelihood.value)
    options = np.array(likelihood.options)

    def task(first: int) -> None:
        part = slice(first, first + _BINS_PER_PIECE)
        pointwise.per_bin(routine, options, k[part], sumw[part], sumw2[part], out[part])

    threads.each(task, range(0, len(k), _BINS_PER_PIECE))
    return out.reshape(arrays[0].shape)[()]


# Numba wants these signatures to match their lambdas, annotations included.
def _jit_effective(k, sumw, sumw2, prior=(1.0, 0.0)):  # type: ignore[no-untyped-def]
    ufunc = pointwise.gamma_ufunc()
    return lambda k, sumw, sumw2, prior=(1.0, 0.0): ufunc(
        k, sumw, sumw2, float(prior[0]), float(prior[1]), 0.0
    )


def _jit_poisson(k, sumw, sumw2=0.0):  # type: ignore[no-untyped-def]
    ufunc = pointwise.gamma_ufunc()
    return lambda k, sumw, sumw2=0.0: ufunc(k, sumw, 0.0 * sumw2, 0.0, 0.0, 0.0)


def _jit_with_options(a: float, b: float, is_mode: float) -> Any:
    """Return the jitted version of the member of the gamma family with these options."""

    def implement(k, sumw, sumw2):  # type: ignore[no-untyped-def]
        ufunc = pointwise.gamma_ufunc()
        return lambda k, sumw, sumw2: ufunc(k, sumw, sumw2, a, b, is_mode)

    return implement


overload(effective)(_jit_effective)
overload(poisson)(_jit_poisson)
overload(mean)(_jit_with_options(*MEAN))
overload(mode)(_jit_with_options(*MODE))
