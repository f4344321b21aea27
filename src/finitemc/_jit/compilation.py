"""The ways to compile a function, and the one home of Numba's options.

- `kernel` is for a function that Python calls.
- `helper` and `inline` are for a function that is linked into the kernels that call it.
- `address` is for a function that is compiled on its own, and that kernels reach through
  ``records.call`` or ``records.run``.
"""

import contextlib
import functools
import inspect
import threading
from collections.abc import Callable, Iterator
from typing import Any, NoReturn, TypeVar, cast

import numba
from numba.core import event
from numba.extending import register_jitable

from finitemc._garbage import without_collection
from finitemc._jit import interrupts
from finitemc._jit.cache import KNOWN_NUMBA
from finitemc._jit.records import Reals, numba_type
from finitemc._jit.shortcuts import cfunc_of, dispatcher_of, shortcuts_hold

F = TypeVar("F", bound=Callable[..., Any])

# Fused multiply-add is the only safe part of fastmath: "reassoc" undoes the
# rounding tricks of _math.elementary, and "nnan" and "ninf" remove checks.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}

_pointer = numba.types.CPointer(numba.float64)
_ROUTINE_SIGNATURE = numba.void(
    _pointer, numba.int64, numba.int64, _pointer, numba.int64
)

_lock = threading.RLock()
#: By the arguments of `address`, the compiled functions, whose code lives as long as they do.
_routines: dict[Any, Any] = {}


def _refuse(*_: Any) -> NoReturn:
    raise RuntimeError(
        "finitemc's kernels use machine addresses, and cannot run with NUMBA_DISABLE_JIT set. "
        "Unset it, and start Python again."
    )


class _BetweenPasses(event.Listener):  # type: ignore[misc]
    """This lets one thread's compilation end where each of Numba's passes begins."""

    def __init__(self, deliver: Callable[[], None]) -> None:
        self._deliver = deliver
        self._thread = threading.get_ident()

    def on_start(self, _: Any) -> None:
        if threading.get_ident() == self._thread:
            self._deliver()
            interrupts.check()

    def on_end(self, _: Any) -> None:
        pass


@contextlib.contextmanager
def _compiling() -> Iterator[None]:
    """Surround a compilation, or the loading of one.

    Within a pass, an interrupt could be lost in one of LLVM's callbacks and finalisers, or
    leave Numba's tables half filled.
    """
    with (
        interrupts.deferred() as deliver,
        event.install_listener("numba:run_pass", _BetweenPasses(deliver)),
        without_collection(),
    ):
        yield


def kernel(function: F) -> F:
    """Compile on first use, for calls from Python. The call releases the GIL."""
    if numba.config.DISABLE_JIT:
        return cast(F, _refuse)
    dispatcher = dispatcher_of(function, OPTIONS)
    dispatcher.compile = _compiling()(dispatcher.compile)
    # This would import every Numba extension, though kernels take only arrays.
    dispatcher._compilation_chain_init_hook = lambda: None
    return cast(F, dispatcher)


def _compile(function: Callable[..., Any], signature: Any, **options: Any) -> Any:
    if numba.config.DISABLE_JIT:
        _refuse()
    if signature is None:
        *kinds, result = inspect.get_annotations(function).values()
        returned = numba.void if result is None else numba_type(result)
        signature = returned(*map(numba_type, kinds))
    return cfunc_of(function, signature, OPTIONS | options)


def address(function: Callable[..., Any], signature: Any = None, **options: Any) -> int:
    """Compile a function, or load it, for calls by address within this process.

    The default signature is that of the annotations. A callee that is linked in would be
    optimised again with each caller, so large ones are called this way too.
    """
    key = function, signature, *options.items()
    if key not in _routines:
        # A second compilation would replace the first, whose code would be freed while in use.
        with _lock, _compiling():
            if key not in _routines:
                _routines[key] = _compile(function, signature, **options)
    return int(_routines[key].address)


def routine_address(routine: Callable[..., None], **options: Any) -> int:
    """Return the address of a compiled routine that works on a block of scratch space.

    If its argument ``work`` is annotated as ``Reals``, the annotations give the signature.
    Otherwise ``work`` is a C pointer, which ``numba.carray`` can wrap as an array.
    """
    annotated = routine.__annotations__.get("work") is Reals
    return address(routine, None if annotated else _ROUTINE_SIGNATURE, **options)


@functools.cache
def entry(function: Any, *example: Any) -> Any:
    """Return a kernel's compiled code for arguments of the Numba types ``example``.

    Calling that code skips Numba's dispatch, which would double the time of a small call.
    """
    if numba.config.DISABLE_JIT:
        _refuse()
    direct = function.compile(example)
    return direct if shortcuts_hold() else function


def _for_kernels(function: F, forceinline: bool) -> F:
    options = OPTIONS | {"forceinline": forceinline}
    if not KNOWN_NUMBA:
        return cast(F, register_jitable(**options)(function))
    from finitemc._jit import linking

    linking.register(function, options)
    return function


def helper(function: F) -> F:
    """Mark a function that only kernels call."""
    return _for_kernels(function, forceinline=False)


def inline(function: F) -> F:
    """Mark a helper that is always inlined, so that loops over it vectorise."""
    return _for_kernels(function, forceinline=True)
