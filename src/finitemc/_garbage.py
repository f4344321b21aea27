"""Pausing Python's garbage collector."""

import gc
from contextlib import AbstractContextManager

from finitemc._settings import SharedSetting

_collection = SharedSetting(
    gc.isenabled, lambda enabled: gc.enable() if enabled else gc.disable(), False
)


def without_collection() -> AbstractContextManager[None]:
    """Pause the collector during work that makes very many objects, and keeps them.

    It would search them again and again, for up to a third of the work's time.
    """
    return _collection.changed()
