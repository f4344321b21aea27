"""A hash of the source files that decide a kernel's machine code.

Those are the kernel's own file, and all of finitemc's that it imports, directly or not.
"""

import functools
import hashlib
import os
import re
import sys
from pathlib import Path

_IMPORT = re.compile(r"from (finitemc[\w.]*) import (\([^)]*\)|.*)")


def _read_package(folder: str, package: str) -> dict[str, bytes]:
    """Return the source of every module in a folder and below, by its dotted name."""
    # This runs at every import, and pathlib would take longer than the reading does.
    sources = {}
    with os.scandir(folder) as entries:
        for entry in entries:
            name = f"{package}.{entry.name}"
            if entry.name.endswith(".py"):
                with open(entry, "rb", buffering=0) as file:  # noqa: PTH123
                    sources[name.removesuffix(".py")] = file.read()
            elif entry.name != "__pycache__" and entry.is_dir(follow_symlinks=False):
                sources |= _read_package(entry.path, name)
    return sources


# Read now, since an upgrade may replace the files under a running process.
_FOLDER = Path(__file__).parents[1]
_SOURCES = _read_package(str(_FOLDER), _FOLDER.name) if _FOLDER.is_dir() else {}


@functools.cache
def _imports(source: bytes) -> set[str]:
    """Return the modules of finitemc that a source file names in its imports."""
    candidates = set()
    for origin, names in _IMPORT.findall(source.decode()):
        candidates.add(origin)
        candidates.update(f"{origin}.{name}" for name in re.findall(r"\w+", names))
    return candidates & _SOURCES.keys()


@functools.cache
def source_digest(module: str) -> str | None:
    """Return the hash for a module of finitemc, or for one that finitemc has generated.

    Any other module gets ``None``, since its dependencies are not known.
    """
    source = _SOURCES.get(module)
    if not source:
        source = getattr(sys.modules.get(module), "__generated_source__", None)
    if source is None:
        return None
    needed = set[str]()
    pending = _imports(source) | {"finitemc._jit.compilation"}
    while pending:
        name = pending.pop()
        needed.add(name)
        pending |= _imports(_SOURCES[name]) - needed
    digest = hashlib.sha256(source)
    for name in sorted(needed):
        digest.update(_SOURCES[name])
    return digest.hexdigest()
