"""The one place for Numba's options."""

import contextlib
import functools
import gc
import inspect
import threading
from collections.abc import Callable, Iterator
from typing import Any, NoReturn, TypeVar, cast

import numba
from numba.core.ccallback import CFunc
from numba.core.sigutils import normalize_signature
from numba.extending import register_jitable

from finitemc._jit.cache import KNOWN_NUMBA, Cache
from finitemc._jit.records import Reals, numba_type

F = TypeVar("F", bound=Callable[..., Any])

# Fused multiply-add is the only safe part of fastmath: "reassoc" undoes the
# rounding tricks of elementary, and "nnan" and "ninf" remove checks.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}

_pointer = numba.types.CPointer(numba.float64)
_ROUTINE_SIGNATURE = numba.void(
    _pointer, numba.int64, numba.int64, _pointer, numba.int64
)

_lock = threading.RLock()


def _refuse(*_: Any) -> NoReturn:
    raise RuntimeError(
        "finitemc's kernels use machine addresses, and cannot run with NUMBA_DISABLE_JIT set. "
        "Unset it, and start Python again."
    )


def kernel(function: F) -> F:
    """Compile on first use, for calls from Python. The call releases the GIL."""
    if numba.config.DISABLE_JIT:
        return cast(F, _refuse)
    dispatcher = numba.njit(nogil=True, **OPTIONS)(function)
    dispatcher._cache = Cache(function, OPTIONS)
    # This would import every Numba extension, though kernels take only arrays.
    dispatcher._compilation_chain_init_hook = lambda: None
    return cast(F, dispatcher)


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """The compiler makes millions of objects, and collecting them is a tenth of its time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


@functools.cache
def _compiled(function: Callable[..., Any], signature: Any, **options: Any) -> Any:
    if numba.config.DISABLE_JIT:
        _refuse()
    if signature is None:
        *kinds, result = inspect.get_annotations(function).values()
        returned = numba.void if result is None else numba_type(result)
        signature = returned(*map(numba_type, kinds))
    compiled: Any = CFunc(
        function, normalize_signature(signature), {}, OPTIONS | options
    )
    compiled._cache = Cache(function, OPTIONS | options)
    with _without_collection():
        compiled.compile()
    return compiled


def address(function: Callable[..., Any], signature: Any = None, **options: Any) -> int:
    """Compile a function, or load it, for calls by address within this process.

    Without a signature, its annotations give one. A callee that is linked in would be
    optimised again with each caller, so large ones are called this way too.
    """
    # A second compilation would be dropped from the cache, and its code freed while in use.
    with _lock:
        return int(_compiled(function, signature, **options).address)


def routine_address(routine: Callable[..., None], **options: Any) -> int:
    """Compile a routine, or load it. Its ``work`` is for ``rows``, unless it is ``Reals``."""
    plain = routine.__annotations__.get("work") is Reals
    return address(routine, None if plain else _ROUTINE_SIGNATURE, **options)


@functools.cache
def entry(function: Any, *example: Any) -> Any:
    """A kernel's code for arguments of these types. Dispatch would double a small call."""
    if numba.config.DISABLE_JIT:
        _refuse()
    with _without_collection():
        return function.compile(example)


def _for_kernels(function: F, forceinline: bool) -> F:
    options = OPTIONS | {"forceinline": forceinline}
    if not KNOWN_NUMBA:
        return cast(F, register_jitable(**options)(function))
    from finitemc._jit import linking

    linking.register(function, options)
    return function


def helper(function: F) -> F:
    """A function that only kernels call."""
    return _for_kernels(function, forceinline=False)


def inline(function: F) -> F:
    """A helper for kernels, always inlined so that loops over it vectorise."""
    return _for_kernels(function, forceinline=True)
