"""Calls from a kernel to code outside it, such as a user's function of the parameters.

The kernel fills a `Call` record. It hands that to compiled code with ``run(routine, call)``,
and to a Python function with ``run_python(callback, call)``.
"""

import ctypes
import threading
from collections.abc import Callable
from typing import Any

from numba import types

from finitemc._jit.compilation import helper, kernel
from finitemc._jit.records import (
    Reals,
    Records,
    Struct,
    as_address,
    as_reals,
    on_stack,
    run,
)
from finitemc._typing import Floats

#: The outcomes of a call. ``UNDEFINED`` means that the function has no value at these
#: parameters, and ``ABORTED`` that it was interrupted, or failed in any other way.
ABORTED, DONE, UNDEFINED = range(3)
#: With these errors a function says that it has no value here.
UNDEFINED_ERRORS = ValueError, ArithmeticError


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


class CallbackRecord(Struct):
    """The addresses of the Python objects that `run_python` needs."""

    function: int
    undefined_errors: int
    #: An error is stored as the attribute ``name`` of ``keeper``.
    keeper: int
    name: int


class _Raised(Struct):
    """An exception, in the three parts that Python's C interface writes."""

    kind: int
    error: int
    traceback: int


_new_raised = on_stack(_Raised)
_failed = threading.local()
_ERROR = "error"


class Callback:
    """A Python ``function(call)``, with the ``address`` of its `CallbackRecord`.

    The outcome is ``DONE`` unless the function sets another, or raises. An exception cannot
    pass through a kernel, so it is kept for `take_error`.
    """

    def __init__(self, function: Callable[[Any], None]) -> None:
        self._function = lambda address: function(_CallView.from_address(address))
        fields = {
            "function": id(self._function),
            "undefined_errors": id(UNDEFINED_ERRORS),
            "keeper": id(_failed),
            "name": id(_ERROR),
        }
        self._record = Records(CallbackRecord, fields)
        self.address = self._record.address


def take_error() -> BaseException | None:
    """Return and forget the last error that a callback raised in this thread."""
    return _failed.__dict__.pop(_ERROR, None)


# These functions belong to Python's stable C interface. A word stands for any pointer.
_word, _int, _void = types.int64, types.int32, types.void
_take_gil = types.ExternalFunction("PyGILState_Ensure", _int())
_release_gil = types.ExternalFunction("PyGILState_Release", _void(_int))
_new_integer = types.ExternalFunction("PyLong_FromLongLong", _word(_word))
_new_tuple = types.ExternalFunction("PyTuple_New", _word(_word))
_set_item = types.ExternalFunction("PyTuple_SetItem", _int(_word, _word, _word))
_call_object = types.ExternalFunction("PyObject_CallObject", _word(_word, _word))
_set_attribute = types.ExternalFunction("PyObject_SetAttr", _int(_word, _word, _word))
_drop = types.ExternalFunction("Py_DecRef", _void(_word))
_error_matches = types.ExternalFunction("PyErr_ExceptionMatches", _int(_word))
_fetch_error = types.ExternalFunction("PyErr_Fetch", _void(_word, _word, _word))
_complete_error = types.ExternalFunction(
    "PyErr_NormalizeException", _void(_word, _word, _word)
)
_set_traceback = types.ExternalFunction("PyException_SetTraceback", _int(_word, _word))


@helper
def run_python(callback: CallbackRecord, call: Call) -> None:
    """Run a `Callback`, and keep whatever it raises.

    A ctypes callback would not do. An interrupt that came during the kernel is raised as the
    function is entered, before any ``try`` in it, and ctypes would print and drop it.
    """
    state = _take_gil()
    call.outcome = DONE
    result = 0
    arguments = _new_tuple(1)
    address = _new_integer(as_address(call))
    if arguments and address:
        _set_item(arguments, 0, address)
        result = _call_object(callback.function, arguments)
    if not result:
        undefined = _error_matches(callback.undefined_errors)
        call.outcome = UNDEFINED if undefined else ABORTED
        raised = _new_raised()
        at = as_address(raised)
        _fetch_error(at, at + 8, at + 16)
        _complete_error(at, at + 8, at + 16)
        if raised.traceback:
            _set_traceback(raised.error, raised.traceback)
        _set_attribute(callback.keeper, callback.name, raised.error)
        _drop(raised.kind)
        _drop(raised.error)
        _drop(raised.traceback)
    _drop(result)
    _drop(arguments)
    _release_gil(state)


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
