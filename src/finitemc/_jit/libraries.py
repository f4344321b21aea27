"""Holding the threads of BLAS and OpenMP to one.

Apple's Accelerate offers threadpoolctl no such setting, so it keeps its threads.
"""

import functools
from typing import Any

from finitemc._jit import interrupts
from finitemc._settings import SharedSetting

#: By the path of each library, its number of threads.
_counts: dict[str, SharedSetting[int]] = {}


def one_thread_each(*kinds: str) -> list[SharedSetting[int]]:
    """List settings that give one thread to each loaded ``"blas"`` or ``"openmp"`` library."""
    with interrupts.deferred():  # the search runs in a ctypes callback
        from threadpoolctl import ThreadpoolController

        libraries = ThreadpoolController().lib_controllers
    return [
        _counts.setdefault(
            each.filepath,
            SharedSetting(each.get_num_threads, functools.partial(_set, each), 1),
        )
        for each in libraries
        if each.user_api in kinds
    ]


def _set(library: Any, count: int) -> None:
    library.set_num_threads(count)
    # Newer threadpoolctl ignores all other threads until this one gives up its control.
    if hasattr(library, "clear_controlling_thread"):
        library.clear_controlling_thread()
