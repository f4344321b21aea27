"""Changing a setting for a while, where several threads may do so at once."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator
from typing import Generic, TypeVar

T = TypeVar("T")

_lock = threading.RLock()


def _renew_lock() -> None:
    global _lock
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


class SharedSetting(Generic[T]):
    """A setting of Python or of a library, which has the value ``wanted`` while it is `held`.

    If each thread just put back what it had found, the last could put back another's change
    for good. So a thread that leaves early hands that duty to one that relies on its change.
    That also suits a setting of which each thread has its own.
    """

    def __init__(
        self, read: Callable[[], T], write: Callable[[T], object], wanted: T
    ) -> None:
        self._read = read
        self._write = write
        self._wanted = wanted
        #: For each thread that holds the setting, the value that it is to put back.
        self._owed: dict[int, T] = {}

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """Give the setting its wanted value within a ``with`` block."""
        thread = threading.get_ident()
        if thread in self._owed:
            yield
            return
        try:
            with _lock:
                self._owed[thread] = self._read()
                if self._owed[thread] != self._wanted:
                    self._write(self._wanted)
            yield
        finally:
            try:
                self._release(thread)
            except BaseException:  # an interrupt cut it short
                self._release(thread)
                raise

    def _release(self, thread: int) -> None:
        with _lock:
            owed = self._owed.get(thread, self._wanted)
            if owed != self._wanted:
                for other, value in self._owed.items():
                    if value == self._wanted:
                        self._owed[other] = owed
                        self._owed[thread] = self._wanted
                        break
                else:
                    self._write(owed)
            self._owed.pop(thread, None)
