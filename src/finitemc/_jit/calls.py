"""Calls from a kernel to code outside it, such as a user's function of the parameters.

The kernel fills a `Call` record and invokes ``run(routine, call)``. The routine is the
address of compiled code, or of a Python function that `Callback` has wrapped.
"""

import ctypes
import threading
from collections.abc import Callable
from typing import Any

from finitemc._jit.compilation import kernel
from finitemc._jit.records import Reals, Struct, as_reals, on_stack, run
from finitemc._typing import Floats

#: The outcomes of a call. One that Python never got to finish stays ``ABORTED``.
#: ``UNDEFINED`` means that the function has no value at these parameters.
ABORTED, DONE, UNDEFINED = range(3)


class Call(Struct):
    """A request to evaluate a function of the parameters, which may have many results."""

    #: ``ABORTED``, ``DONE`` or ``UNDEFINED``, as set by the routine.
    outcome: int
    #: The address of whatever data the routine needs.
    context: int
    toy: int
    #: The parameters' values.
    values: Reals
    #: If set, the row of results is followed by a row of derivatives for each parameter.
    derivatives: int
    #: If not null, these are weights, and the request is instead for the Hessian of the
    #: weighted sum of the results.
    adjoints: Reals
    out: Reals


new_call = on_stack(Call)


class _CallView(ctypes.Structure):
    """Python's access to a `Call`, in which every pointer is an integer."""

    _fields_ = tuple((name, ctypes.c_int64) for name in Call.dtype.names or ())


_ROUTINE = ctypes.CFUNCTYPE(None, ctypes.c_int64)
_failed = threading.local()


class Callback:
    """A Python ``function(call)`` with an ``address`` at which kernels can run it.

    An exception cannot pass through a kernel, so it is kept for `take_error`.
    """

    def __init__(self, function: Callable[[Any], None]) -> None:
        def guarded(address: int) -> None:
            call = _CallView.from_address(address)
            try:
                function(call)
            except BaseException as error:
                _failed.error = error
                if isinstance(error, ValueError | ArithmeticError):
                    call.outcome = UNDEFINED
            else:
                call.outcome = DONE

        self._pointer = _ROUTINE(guarded)
        self.address = ctypes.cast(self._pointer, ctypes.c_void_p).value


def take_error(aborted: bool) -> BaseException | None:
    """Return and forget the last error that a callback raised in this thread."""
    error: BaseException | None = _failed.__dict__.pop("error", None)
    if aborted and (error is None or isinstance(error, ValueError | ArithmeticError)):
        # An interrupt that comes just as a callback begins is swallowed by ctypes.
        return KeyboardInterrupt()
    return error


@kernel
def answer(routine: int, context: int, values: Floats, out: Floats) -> bool:
    """Run a routine from Python, and return true if its result is defined.

    If ``out`` has several rows, those after the first get the derivatives.
    """
    call = new_call()
    call.context = context
    call.values = as_reals(values)
    call.derivatives = len(out) > 1
    call.out = as_reals(out)
    run(routine, call)
    return call.outcome == DONE
