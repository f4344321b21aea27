"""Numba's compiled functions with finitemc's cache, or without it where Numba has changed.

The cache and the direct call of a kernel rely on Numba's private names. A version that is newer
than the known ones must first pass a trial. If it fails, only Numba's public functions are used,
and each process compiles anew.
"""

import functools
from collections.abc import Callable
from typing import Any

import numba

from finitemc._jit import cache
from finitemc._jit.cache import KNOWN_NUMBA, Cache
from finitemc._jit.sources import source_digest

_Function = Callable[..., Any]


def dispatcher_of(function: _Function, options: dict[str, Any]) -> Any:
    """Wrap a function as ``numba.njit`` does, so that its calls release the GIL."""
    if shortcuts_hold():
        return _cached_dispatcher(function, options)
    return numba.njit(nogil=True, **options)(function)


def cfunc_of(function: _Function, signature: Any, options: dict[str, Any]) -> Any:
    """Compile a function as ``numba.cfunc`` does, or load it."""
    if shortcuts_hold():
        return _cached_cfunc(function, signature, options)
    return numba.cfunc(signature, **options)(function)


def _cached_dispatcher(function: _Function, options: dict[str, Any]) -> Any:
    dispatcher = numba.njit(nogil=True, **options)(function)
    dispatcher._cache = Cache(function, options)
    return dispatcher


def _cached_cfunc(function: _Function, signature: Any, options: dict[str, Any]) -> Any:
    from numba.core.ccallback import CFunc
    from numba.core.sigutils import normalize_signature

    compiled: Any = CFunc(function, normalize_signature(signature), {}, options)
    compiled._cache = Cache(function, options)
    compiled.compile()
    return compiled


@functools.cache
def shortcuts_hold() -> bool:
    """True if Numba is a known version, or has passed the trial in this or an earlier process."""
    if KNOWN_NUMBA or numba.config.DISABLE_JIT:
        return KNOWN_NUMBA
    name = cache.file_name("trial", source_digest(__name__))
    if cache.find(name):
        return True
    if not _passes_trial():
        return False
    cache.store(name, b"passed")
    return True


def _quotient(a: float, b: float) -> float:
    return a / b


def _passes_trial() -> bool:
    """Compile a function in both ways, load it again, and check what it computes."""
    real = numba.float64
    options = {"error_model": "numpy"}  # which shows in a division by zero
    try:
        for _ in ("compiled", "loaded"):
            direct = _cached_dispatcher(_quotient, options).compile((real, real))
            routine = _cached_cfunc(_quotient, real(real, real), options)
            for divide in (direct, routine.ctypes):
                if (divide(6.0, 3.0), divide(1.0, 0.0)) != (2, float("inf")):
                    return False
    except Exception:  # another version may fail in any way
        return False
    return True
