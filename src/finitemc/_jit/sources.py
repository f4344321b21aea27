"""A hash of the source files that decide a kernel's machine code.

Those are the kernel's own file, and all of finitemc's that it imports, directly or not.
"""

import functools
import hashlib
import re
import sys
from pathlib import Path

_IMPORT = re.compile(r"from (finitemc[\w.]*) import (\([^)]*\)|.*)")


def _read_package() -> dict[str, bytes]:
    package = Path(__file__).parents[1]
    sources = {}
    for path in package.rglob("*.py"):
        parts = path.relative_to(package.parent).with_suffix("").parts
        sources[".".join(parts)] = path.read_bytes()
    return sources


# Read now, since an upgrade may replace the files under a running process.
_SOURCES = _read_package()


@functools.cache
def _imports(source: bytes) -> set[str]:
    """The modules of finitemc that this source names in its imports."""
    candidates = set()
    for origin, names in _IMPORT.findall(source.decode()):
        candidates.add(origin)
        candidates.update(f"{origin}.{name}" for name in re.findall(r"\w+", names))
    return candidates & _SOURCES.keys()


@functools.cache
def source_digest(module: str) -> str | None:
    """The hash for a module of finitemc, or for generated code.

    It is ``None`` for anybody else's module, whose dependencies are not known.
    """
    source = _SOURCES.get(module) or getattr(
        sys.modules.get(module), "__generated_source__", None
    )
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
