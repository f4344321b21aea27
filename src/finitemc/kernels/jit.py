"""The one place for Numba's options and its disk cache."""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.core.ccallback import CFunc
from numba.core.runtime import rtsys
from numba.core.sigutils import normalize_signature
from numba.extending import register_jitable

F = TypeVar("F", bound=Callable[..., Any])

# Fused multiply-add is the only safe part of fastmath: "reassoc" undoes the
# rounding tricks of elementary, and "nnan" and "ninf" remove checks.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}
# The quick cache relies on Numba's internals, so later versions get the usual one.
_NEWEST_KNOWN_NUMBA = (0, 68)


@functools.cache
def source_digest() -> str:
    """A hash of all kernel sources."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.glob("*.py")):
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
    function.__qualname__ = f"{function.__name__}_{source_digest()}"
    return function


def kernel(function: F) -> F:
    """Compile on first use, for calls from Python. The call releases the GIL."""
    dispatcher = numba.njit(nogil=True, **OPTIONS)(_named_after_sources(function))
    _cache(dispatcher)
    return cast(F, dispatcher)


def callback(function: Callable[..., Any], signature: Any, **options: Any) -> Any:
    """Compile now, for calls by address from kernels."""
    compiled = CFunc(
        _named_after_sources(function),
        normalize_signature(signature),
        {},
        OPTIONS | options,
    )
    _cache(compiled)
    compiled.compile()
    return compiled


def inline(function: F) -> F:
    """A helper for kernels, always inlined so that loops over it vectorise."""
    return cast(F, register_jitable(forceinline=True, **OPTIONS)(function))
