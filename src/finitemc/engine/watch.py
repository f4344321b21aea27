"""Letting a long compiled call be interrupted.

Python handles a signal only while it runs Python code. So a kernel reports the work that it
does, looks at the clock now and then, and briefly calls Python ten times a second.
"""

import ctypes
import sys

from finitemc._jit import interrupts
from finitemc._jit.calls import DONE, Callback, new_call, run_python
from finitemc._jit.compilation import helper, inline
from finitemc._jit.records import Records, Struct, on_stack, run
from finitemc.engine.objective import Request, Watch

# In nanoseconds. Another Python thread can make each call wait 5 ms for the GIL.
_PERIOD = 100_000_000
# In multiplications: after so much work, the 30 ns for reading the clock do not count.
_WORK_PER_READING = 1 << 16
# Any step counts as so much, since a likelihood or a weight may do far more than it seems to.
_LEAST_WORK = _WORK_PER_READING // 32

# Both write nanoseconds to their first argument. The older one takes a null as its second.
_CLOCK = (
    "PyTime_MonotonicRaw"
    if sys.version_info >= (3, 13)
    else "_PyTime_GetMonotonicClockWithInfo"
)

#: The one `Watch` that all objectives share.
WATCH = Records(
    Watch,
    {
        "clock": ctypes.cast(ctypes.pythonapi[_CLOCK], ctypes.c_void_p).value,
        "check": Callback(lambda _: interrupts.check()),
    },
)


class _Reading(Struct):
    nanoseconds: int


_new_reading = on_stack(_Reading)


@helper
def _check_if_due(watch: Watch, request: Request) -> None:
    request.work = 0
    now = _new_reading()
    run(watch.clock, now, 0)
    if not request.checked_at:
        request.checked_at = now.nanoseconds
    elif now.nanoseconds - request.checked_at > _PERIOD and not request.aborted:
        request.checked_at = now.nanoseconds
        call = new_call()
        run_python(watch.check, call)
        request.aborted = call.outcome != DONE


@inline
def must_stop(watch: Watch, request: Request, work: int) -> bool:
    """Report a step of about ``work`` multiplications, and return whether to give up.

    Only the thread that made the request may call this.
    """
    request.work += work + _LEAST_WORK
    if request.work > _WORK_PER_READING:
        _check_if_due(watch, request)
    return request.aborted != 0
