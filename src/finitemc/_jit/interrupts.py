"""Stopping work at points where that is safe.

Python raises ``KeyboardInterrupt`` wherever the main thread happens to be, and never in another
thread. So code that cannot take it at any moment uses `deferred`, and work that is done for
another thread calls `check`.
"""

import contextlib
import os
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any

#: The signals whose handlers commonly raise: Ctrl-C, a batch system's notice, and a time limit.
_SIGNALS = [
    getattr(signal, name)
    for name in ("SIGINT", "SIGTERM", "SIGALRM")
    if hasattr(signal, name)
]


class Abandoned(BaseException):
    """Nobody waits for this thread's result any more."""


class _Order(threading.local):
    #: If this thread works for another, the event by which that one calls the work off.
    called_off: threading.Event | None = None


_order = _Order()


@contextlib.contextmanager
def until(called_off: threading.Event) -> Iterator[None]:
    """Make `check` end this thread's ``with`` block once the event is set."""
    before = _order.called_off
    try:
        _order.called_off = called_off
        yield
    finally:
        _order.called_off = before


def check() -> None:
    """Raise `Abandoned` if this thread's work has been called off."""
    called_off = _order.called_off
    if called_off is not None and called_off.is_set():
        raise Abandoned


@contextlib.contextmanager
def deferred() -> Iterator[Callable[[], None]]:
    """Hold back the handlers of signals until the block ends, or calls the yielded function.

    This is for code that an exception would leave with a lock taken, and for code that runs
    in finalisers and ctypes callbacks, where Python prints an exception and drops it.
    """
    handlers: dict[int, Any] = {}
    if threading.current_thread() is threading.main_thread():
        found = {number: signal.getsignal(number) for number in _SIGNALS}
        handlers = {number: each for number, each in found.items() if callable(each)}
    arrived: dict[int, Any] = {}
    #: The process that defers. A child that is forked meanwhile inherits `note`, and must not.
    deferring: int | None = os.getpid()

    def note(number: int, frame: Any) -> None:
        if deferring == os.getpid():
            arrived[number] = frame
        else:
            handlers[number](number, frame)

    def deliver() -> None:
        while arrived:
            number, frame = arrived.popitem()
            handlers[number](number, frame)

    try:
        for number in handlers:
            signal.signal(number, note)
        yield deliver
    finally:
        deferring = None
        for number, handler in handlers.items():
            if signal.getsignal(number) is note:
                signal.signal(number, handler)
        deliver()
