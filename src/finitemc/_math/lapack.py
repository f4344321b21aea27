"""SciPy's BLAS and LAPACK for kernels, by address. Matrices here are stored row by row."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

from numba.extending import get_cython_function_address

from finitemc._jit.compilation import inline
from finitemc._jit.records import Reals, Struct, as_integers, on_stack, run

_N, _T, _U = b"NTU"
_lock = threading.Lock()
_limits: list[Any] = []


@functools.cache
def routine(name: str) -> int:
    """A routine's address. The first call imports ``scipy.linalg``, which takes 0.1 s."""
    library = "blas" if name == "dgemm" else "lapack"
    return int(get_cython_function_address(f"scipy.linalg.cython_{library}", name))


@functools.cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    routine("dgemm")  # it controls only what is loaded
    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Hold BLAS to one thread, since its last digits depend on their number."""
    # The setting is global, so the last of our threads to leave restores it.
    with _lock:
        _limits.append(None if _limits else _controller().limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            if limit := _limits.pop():
                limit.restore_original_limits()


class _Arguments(Struct):
    """Fortran takes all by address. A little-endian word also serves as a letter or int32."""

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
    given.first_letter, given.second_letter, given.one = _T, _N, 1.0
    given.m, given.n, given.k, given.stride = b_rows, a_rows, k, stride
    at = as_integers(given)
    m, apart = at + 2, at + 5
    run(
        dgemm, at, at + 1, m, at + 3, at + 4, at + 7, b, apart, a, apart, at + 8, out, m
    )


@inline
def on_lower_triangle(address: int, matrix: Reals, size: int, stride: int) -> int:
    """Run dpotrf or dpotri. Returns 0, or the number of the row that failed, from 1."""
    given = _new_arguments()
    given.first_letter, given.n, given.stride = _U, size, stride
    at = as_integers(given)
    run(address, at, at + 3, matrix, at + 5, at + 6)
    return given.info
