"""A disk cache of machine code that is safe in a folder shared by nodes and users.

Numba's own cache keeps an index beside numbered files, and two writers can mix them up.
Here a file's name is a hash of everything that decides its contents, and the file starts
with a checksum. A file appears complete or not at all, and any fault counts as a cache miss.
"""

import contextlib
import functools
import hashlib
import inspect
import os
import pickle
import sys
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
import numpy as np

from finitemc._jit.sources import source_digest

#: Shortcuts through Numba's internals are known to hold up to this version.
KNOWN_NUMBA = numba.version_info.short <= (0, 68)
_CHECKSUM_BYTES = hashlib.sha256().digest_size
#: The settings of ``numba.config`` that change the machine code.
_CODE_SETTINGS = (
    "OPT",
    "BOUNDSCHECK",
    "LOOP_VECTORIZE",
    "SLP_VECTORIZE",
    "ENABLE_AVX",
    "CPU_NAME",
    "CPU_FEATURES",
)


def folders() -> list[Path]:
    """Return the folders in which to look for a file or write one, the preferred first."""
    found = [Path(numba.config.CACHE_DIR)] if numba.config.CACHE_DIR else []
    if not (found and _is_writable(found[0])):
        with contextlib.suppress(RuntimeError):  # there may be no home
            base = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
            found.append(Path(base, "finitemc"))
        found.append(Path(__file__).parent / "__pycache__")
    return found


@functools.cache
def _is_writable(folder: Path) -> bool:
    """Try to write, since ``os.access`` misjudges access control lists and network drives."""
    probe = folder / f"finitemc-{uuid.uuid4().hex[:12]}.tmp"
    if not write(probe, b""):
        return False
    with contextlib.suppress(OSError):
        probe.unlink()
    return True


@functools.cache
def _platform() -> tuple[Any, ...]:
    """Describe the system, the processor and the versions of all that makes machine code."""
    features = ""
    with contextlib.suppress(RuntimeError):  # LLVM cannot list them on every system
        features = llvmlite.binding.get_host_cpu_features().flatten()
    return (
        llvmlite.binding.get_process_triple(),
        llvmlite.binding.get_host_cpu_name(),
        features,
        (numba.__version__, llvmlite.__version__, np.__version__),
        sys.implementation.cache_tag,
    )


def file_name(title: str, key: Any) -> str:
    """Name the file for ``key``, on this platform and with Numba's present settings."""
    settings = [getattr(numba.config, name, None) for name in _CODE_SETTINGS]
    digest = hashlib.sha256(repr((key, _platform(), settings)).encode()).hexdigest()
    return f"finitemc-{title}-{digest[:32]}.bin"


def find(name: str) -> bytes | None:
    """Return the contents of the first sound file of this name, or ``None`` if no folder has one."""
    return next(filter(None, (read(folder / name) for folder in folders())), None)


def store(name: str, contents: bytes) -> None:
    """Write a file to the first folder that takes it, if any does."""
    for folder in folders():
        if write(folder / name, contents):
            return


def read(path: Path) -> bytes | None:
    """Return what `write` stored at ``path``, or ``None`` if it is missing or damaged."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    checksum, contents = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    return contents if checksum == _checksum(path, contents) else None


def write(path: Path, contents: bytes) -> bool:
    """Store a file, with the permissions of the user's umask. Return true on success."""
    draft = path.with_suffix(f".{uuid.uuid4().hex[:12]}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("xb") as file:
            file.write(_checksum(path, contents) + contents)
        draft.replace(path)
    except OSError:
        with contextlib.suppress(OSError):
            draft.unlink()
        return False
    return True


def _checksum(path: Path, contents: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + contents).digest()


class Cache:
    """The cache of one function, with the methods that Numba calls on its own cache.

    A function from outside finitemc is never stored, since its source may change unseen.
    Numba's private parts are imported only on use, since ``shortcuts.py`` can do without them.
    """

    cache_path = None

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        self._function = function
        self._options = options

    def _digests(self) -> list[str | None]:
        """The hashes of the sources behind the function, and behind the functions that it captures."""
        captured = (cell.cell_contents for cell in self._function.__closure__ or ())
        functions: list[Any] = [self._function, *filter(inspect.isfunction, captured)]
        # functools.wraps can give a user's function the ``__module__`` of one of ours.
        return [source_digest(each.__globals__.get("__name__")) for each in functions]

    def _file_name(self, signature: Any) -> str:
        from numba.core.serialize import dumps
        from numba.core.sigutils import normalize_signature

        function = self._function
        captured = [cell.cell_contents for cell in function.__closure__ or ()]
        key = (
            self._digests(),
            (
                function.__module__,
                function.__qualname__,
                function.__code__.co_firstlineno,
            ),
            captured and dumps(captured),
            sorted(self._options.items()),
            normalize_signature(signature)[0],
        )
        return file_name(function.__name__, key)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return the compiled function, or ``None`` if no folder has it."""
        from numba.core.compiler import CompileResult

        if KNOWN_NUMBA:
            from numba.core.runtime import rtsys

            rtsys.initialize(context)  # setting up the whole compiler takes 0.8 s
        else:
            context.refresh()
        with contextlib.suppress(Exception):
            if contents := find(self._file_name(signature)):
                return CompileResult._rebuild(context, *pickle.loads(contents))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        """Store the compiled function in the first folder that can be written to."""
        from numba.core.serialize import dumps

        if None in self._digests():
            return
        with contextlib.suppress(Exception):
            if result.library.has_dynamic_globals:  # addresses die with the process
                return
            store(self._file_name(signature), dumps(result._reduce()))

    def flush(self) -> None:
        """Do nothing: changed code gets a new file name, so no file is ever stale."""
