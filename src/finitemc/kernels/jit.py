"""The one place for Numba's options and its disk cache."""

import contextlib
import functools
import gc
import hashlib
import inspect
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.core.ccallback import CFunc
from numba.core.runtime import rtsys
from numba.core.sigutils import normalize_signature
from numba.extending import register_jitable

from finitemc.kernels.structs import numba_type

F = TypeVar("F", bound=Callable[..., Any])

# Fused multiply-add is the only safe part of fastmath: "reassoc" undoes the
# rounding tricks of elementary, and "nnan" and "ninf" remove checks.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}
# The quick cache and linking rely on Numba's internals, so later versions get the usual ones.
_NEWEST_KNOWN_NUMBA = (0, 68)


_lock = threading.RLock()


@functools.cache
def source_digest(package: str) -> str:
    """A hash of all kernel sources, and of those of another package of ours, if it is one."""
    digest, kernels = hashlib.sha256(), Path(__file__).parent
    for folder in sorted({kernels, kernels.parent / package}):
        for path in sorted(folder.rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


class _QuickCache(FunctionCache):  # type: ignore[misc]
    """Loads machine code without first setting up the compiler, which takes 0.8 s."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


def _cache(compilable: Any) -> None:
    """Turn on the disk cache, where a folder is writable."""
    try:
        compilable.enable_caching()
    except RuntimeError as error:
        if "no locator available" not in str(error):
            raise
        return
    if numba.version_info.short <= _NEWEST_KNOWN_NUMBA:
        compilable._cache.__class__ = _QuickCache
        # This would import every Numba extension, though kernels take only arrays.
        compilable._compilation_chain_init_hook = lambda: None


def _named_after_sources(function: F) -> F:
    # Numba watches only the function's own file. It names cache files after the
    # qualified name, so the digest there also covers callees in other files.
    top, *below = function.__module__.split(".")
    package = below[0] if top == "finitemc" else "kernels"
    # A copy, since the original must keep its name to be pickled.
    copy = FunctionType(
        function.__code__, function.__globals__, closure=function.__closure__
    )
    copy.__qualname__ = f"{function.__name__}_{source_digest(package)}"
    return cast(F, copy)


def kernel(function: F) -> F:
    """Compile on first use, for calls from Python. The call releases the GIL."""
    dispatcher = numba.njit(nogil=True, **OPTIONS)(_named_after_sources(function))
    _cache(dispatcher)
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
    if signature is None:
        *kinds, result = inspect.get_annotations(function).values()
        returned = numba.void if result is None else numba_type(result)
        signature = returned(*map(numba_type, kinds))
    compiled = CFunc(
        _named_after_sources(function),
        normalize_signature(signature),
        {},
        OPTIONS | options,
    )
    _cache(compiled)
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


@functools.cache
def entry(function: Any, *example: Any) -> Any:
    """A kernel's code for arguments of these types. Dispatch would double a small call."""
    with _without_collection():
        return function.compile(example)


def _for_kernels(function: F, forceinline: bool) -> F:
    options = OPTIONS | {"forceinline": forceinline}
    if numba.version_info.short > _NEWEST_KNOWN_NUMBA:
        return cast(F, register_jitable(**options)(function))
    from finitemc.kernels import linking

    linking.register(function, options)
    return function


def helper(function: F) -> F:
    """A function that only kernels call."""
    return _for_kernels(function, forceinline=False)


def inline(function: F) -> F:
    """A helper for kernels, always inlined so that loops over it vectorise."""
    return _for_kernels(function, forceinline=True)
