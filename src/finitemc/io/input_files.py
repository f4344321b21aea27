"""Reading the file of a workspace, a patch or a datacard."""

import gzip
import os
import zlib
from pathlib import Path
from typing import Any, BinaryIO

from finitemc._messages import nearest

# The first bytes of a gzip file, and the marks of a tar archive with their position.
_GZIP = b"\x1f\x8b"
_TAR, _TAR_POSITION = (b"ustar\0", b"ustar  \0"), 257
# In bytes. A small file can unpack to any size, so it is unpacked in steps of this.
_STEP = 2**20


def contents_of(file: Any, kind: str, suffix: str, most_bytes: int) -> bytes:
    """The file's bytes, unpacked if it is gzipped.

    If it is missing, the error offers others with the same ``suffix``.
    """
    path = Path(file).expanduser()
    source = repr(os.fspath(file))
    # Path's own methods raise for names that are too long.
    if not os.path.isfile(path):  # noqa: PTH113
        others = []
        if os.path.isdir(path.parent):  # noqa: PTH112
            names = (each.name for each in path.parent.glob(f"*{suffix}*"))
            others = sorted(n for n in names if n.removesuffix(".gz").endswith(suffix))
        raise FileNotFoundError(
            f"There is no file {source}. {nearest(path.name, others)}"
        )
    limit = f"over {most_bytes // 10**6:,} MB, the limit for a {kind}. Prune it."
    if path.stat().st_size > most_bytes:
        raise ValueError(f"{source} is {limit}")
    with path.open("rb") as stream:
        if stream.peek().startswith(_GZIP):
            contents = _unpacked(stream, source, most_bytes)
        else:
            contents = stream.read()
    if contents is None:
        raise ValueError(f"{source} unpacks to {limit}")
    if contents.startswith(_TAR, _TAR_POSITION):
        raise ValueError(f"{source} is a tar archive. Unpack it, and name its {kind}.")
    return contents


def _unpacked(stream: BinaryIO, source: str, most_bytes: int) -> bytes | None:
    """What a gzip file holds, or ``None`` as soon as that is more than ``most_bytes``."""
    parts, size = [], 0
    try:
        with gzip.open(stream) as unpacking:
            while part := unpacking.read(_STEP):
                size += len(part)
                if size > most_bytes:
                    return None
                parts.append(part)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise ValueError(
            f"{source} is a damaged gzip file ({error}). Copy or pack it again."
        ) from None
    return b"".join(parts)
