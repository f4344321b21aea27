"""A disk cache of machine code that is safe in a folder shared by nodes and users.

Numba's own cache keeps an index beside numbered files, and two writers can mix them up.
Here a file's name is a hash of everything that decides its contents, and the file starts
with a checksum. A file appears complete or not at all, and any fault counts as a cache miss.
"""

import contextlib
import hashlib
import inspect
import os
import pickle
import sys
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.core.serialize import dumps
from numba.core.sigutils import normalize_signature

from finitemc._jit.sources import source_digest

#: Shortcuts through Numba's internals are known to hold up to this version.
KNOWN_NUMBA = numba.version_info.short <= (0, 68)
_CHECKSUM_BYTES = hashlib.sha256().digest_size
#: The settings of ``numba.config`` that change the machine code.
_CODE_SETTINGS = "OPT", "BOUNDSCHECK", "LOOP_VECTORIZE", "SLP_VECTORIZE", "ENABLE_AVX"


def folders() -> list[Path]:
    """Return the folders in which to look for a file or write one, the preferred first."""
    found = [Path(numba.config.CACHE_DIR)] if numba.config.CACHE_DIR else []
    if not (found and _is_writable(found[0])):
        with contextlib.suppress(RuntimeError):  # there may be no home
            base = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
            found.append(Path(base, "finitemc"))
        found.append(Path(__file__).parent / "__pycache__")
    return found


def _is_writable(folder: Path) -> bool:
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return os.access(folder, os.W_OK)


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
    """

    cache_path = None

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        self._function = function
        self._options = options

    def _digests(self) -> list[str | None]:
        """The hashes of the sources behind the function, and behind the functions that it captures."""
        captured = (cell.cell_contents for cell in self._function.__closure__ or ())
        functions = [self._function, *filter(inspect.isfunction, captured)]
        return [source_digest(each.__module__) for each in functions]

    def _file_name(self, signature: Any, codegen: Any) -> str:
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
            codegen.magic_tuple(),  # the system, the processor and its features
            (numba.__version__, llvmlite.__version__, np.__version__),
            sys.implementation.cache_tag,
            [getattr(numba.config, name, None) for name in _CODE_SETTINGS],
        )
        digest = hashlib.sha256(repr(key).encode()).hexdigest()[:32]
        return f"finitemc-{function.__name__}-{digest}.bin"

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return the compiled function, or ``None`` if no folder has it."""
        if KNOWN_NUMBA:
            rtsys.initialize(context)  # setting up the whole compiler takes 0.8 s
        else:
            context.refresh()
        with contextlib.suppress(Exception):
            name = self._file_name(signature, context.codegen())
            for folder in folders():
                if contents := read(folder / name):
                    return CompileResult._rebuild(context, *pickle.loads(contents))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        """Store the compiled function in the first folder that can be written to."""
        if None in self._digests():
            return
        with contextlib.suppress(Exception):
            if result.library.has_dynamic_globals:  # addresses die with the process
                return
            name = self._file_name(signature, result.codegen)
            contents = dumps(result._reduce())
            for folder in folders():
                if write(folder / name, contents):
                    return

    def flush(self) -> None:
        """Do nothing: changed code gets a new file name, so no file is ever stale."""
