"""The one place for Numba's options and its disk cache."""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

F = TypeVar("F", bound=Callable[..., Any])

# Fused multiply-add is the only safe part of fastmath: "reassoc" undoes the
# rounding tricks of vecmath, and "nnan" and "ninf" remove checks.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}


@functools.cache
def source_digest() -> str:
    """A hash of all kernel sources."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


def cached(
    decorator: Callable[..., Any], function: Callable[..., Any], **options: Any
) -> Any:
    """Apply a Numba decorator, with the disk cache where a folder is writable."""
    # Numba watches only the function's own file. It names cache files after the
    # qualified name, so the digest there also covers callees in other files.
    function.__qualname__ = f"{function.__name__}_{source_digest()}"
    try:
        return decorator(cache=True, **OPTIONS | options)(function)
    except RuntimeError as error:
        if "no locator available" not in str(error):
            raise
        return decorator(**OPTIONS | options)(function)


def kernel(function: F) -> F:
    """Compile on first use, for calls from Python. The call releases the GIL."""
    return cast(F, cached(functools.partial(numba.njit, nogil=True), function))


def inline(function: F) -> F:
    """A helper for kernels, always inlined so that loops over it vectorise."""
    return cast(F, register_jitable(forceinline=True, **OPTIONS)(function))
