"""SciPy's BLAS and LAPACK for kernels, by address. Matrices here are stored row by row."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from numba.extending import get_cython_function_address

from finitemc._jit import interrupts, libraries
from finitemc._jit.compilation import inline
from finitemc._jit.records import Reals, Struct, as_integers, on_stack, run
from finitemc._settings import SharedSetting, run_with

_AS_IS, _TRANSPOSED, _UPPER = b"NTU"


@functools.cache
def routine(name: str) -> int:
    """Return a routine's address. The first call takes 0.1 s, to import ``scipy.linalg``."""
    library = "blas" if name == "dgemm" else "lapack"
    with interrupts.deferred():  # an extension cannot be imported a second time
        return int(get_cython_function_address(f"scipy.linalg.cython_{library}", name))


P = ParamSpec("P")
R = TypeVar("R")


@functools.cache
def one_thread() -> list[SharedSetting[int]]:
    """List the settings that run BLAS on one thread. Its last digits depend on their number."""
    routine("dgemm")  # only libraries that are loaded can be found
    return libraries.one_thread_each("blas")


def on_one_thread(function: Callable[P, R]) -> Callable[P, R]:
    """Run a function with `one_thread`. On a busy machine, BLAS threads wait for each other."""

    @functools.wraps(function)
    def wrapped(*arguments: P.args, **named: P.kwargs) -> R:
        return run_with(one_thread(), functools.partial(function, *arguments, **named))

    return wrapped


class _Arguments(Struct):
    """The scalar arguments of a Fortran routine, which takes each by address.

    On a little-endian machine, a 64-bit word can also be read as a letter or an int32.
    """

    first_letter: int
    second_letter: int
    m: int
    n: int
    k: int
    stride: int
    info: int
    one: float
    zero: float


_new_arguments = on_stack(_Arguments)
# The offsets in words of the fields after the first.
_SECOND_LETTER, _M, _N, _K, _STRIDE, _INFO, _ONE, _ZERO = range(1, 9)


@inline
def multiply(
    dgemm: int,
    a: Reals,
    a_rows: int,
    b: Reals,
    b_rows: int,
    k: int,
    stride: int,
    out: Reals,
) -> None:
    """Write A Bᵀ to ``out``, for rows of length ``k`` that lie ``stride`` apart."""
    given = _new_arguments()
    # Fortran stores columns, so it sees each matrix transposed, and computes B Aᵀ.
    given.first_letter = _TRANSPOSED
    given.second_letter = _AS_IS
    given.m = b_rows
    given.n = a_rows
    given.k = k
    given.stride = stride
    given.one = 1.0
    at = as_integers(given)
    m = at + _M
    leading = at + _STRIDE
    run(
        dgemm, at, at + _SECOND_LETTER, m, at + _N, at + _K,
        at + _ONE, b, leading, a, leading, at + _ZERO, out, m,
    )  # fmt: skip


@inline
def on_lower_triangle(address: int, matrix: Reals, size: int, stride: int) -> int:
    """Run dpotrf or dpotri. Return 0, or the row that failed, counted from 1."""
    given = _new_arguments()
    given.first_letter = _UPPER  # Fortran sees the matrix transposed
    given.n = size
    given.stride = stride
    at = as_integers(given)
    run(address, at, at + _N, matrix, at + _STRIDE, at + _INFO)
    return given.info
