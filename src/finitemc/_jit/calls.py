"""How a kernel asks for something outside it: ``run(routine, call)``.

The routine may be compiled, or a Python function behind a C pointer.
"""

import ctypes
import threading
from collections.abc import Callable
from typing import Any

from finitemc._jit.compilation import kernel
from finitemc._jit.records import Reals, Struct, as_reals, on_stack, run
from finitemc._typing import Floats

#: The outcomes. A call that Python never got to finish stays ``ABORTED``.
ABORTED, DONE, UNDEFINED = range(3)


class Call(Struct):
    """A request for a row of results, and with ``derivatives`` one more per value.

    With ``slopes``, it asks instead for the matrix of second derivatives of the results'
    sum, weighted by those.
    """

    outcome: int
    context: int
    toy: int
    values: Reals
    derivatives: int
    slopes: Reals
    out: Reals


new_call = on_stack(Call)


class _Call(ctypes.Structure):
    _fields_ = tuple((name, ctypes.c_int64) for name in Call.dtype.names or ())


_ROUTINE = ctypes.CFUNCTYPE(None, ctypes.c_int64)
_failed = threading.local()


class Callback:
    """``function(call)`` as a routine. Its errors wait for `take_error`."""

    def __init__(self, function: Callable[[Any], None]) -> None:
        def guarded(address: int) -> None:
            call = _Call.from_address(address)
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
    """The last error of this thread's callbacks, which is then forgotten."""
    error: BaseException | None = _failed.__dict__.pop("error", None)
    if aborted and (error is None or isinstance(error, ValueError | ArithmeticError)):
        return (
            KeyboardInterrupt()
        )  # it came just as a callback began, and was lost there
    return error


@kernel
def answer(routine: int, context: int, values: Floats, out: Floats) -> bool:
    """Any source's routine, for Python. Returns whether the result is defined."""
    call = new_call()
    call.context, call.values = context, as_reals(values)
    call.derivatives, call.out = len(out) > 1, as_reals(out)
    run(routine, call)
    return call.outcome == DONE
