"""Writing results to files and reading them, with a version and a checksum."""

import hashlib
import json
import os
from typing import Any

from finitemc._version import __version__
from finitemc.io.atomic import as_path, write_files
from finitemc.io.results.records import decoded, encoded, names_in_order, reordered

_FORMAT = "finitemc"
_VERSION = 1
_MOST_BYTES = 2**30


def save(result: Any, path: str | os.PathLike[str]) -> None:
    """Write a result as JSON, which every later release can `load`.

    The file holds neither code nor events, nor the data of blind bins. It is written
    completely or not at all, and replaces any file of the same name.

    Parameters
    ----------
    result
        A fit, scan, toy table, limit, ranking of impacts, significance, or a result of `postfit`,
        `yields` or `debias`; or a list or dict of such. A scan first finds its intervals or
        contours at the usual levels, and at all that it has been asked for.
    path
        The name of the file.
    """
    target = as_path(path)
    content = encoded(result)
    document = {
        "format": _FORMAT,
        "version": _VERSION,
        "written_by": __version__,
        "checksum": _checksum(content),
        # The order of a dict's keys has a meaning, and tools that tidy JSON sort them.
        "order": names_in_order(content),
        "result": content,
    }
    text = json.dumps(document, separators=(",", ":"), allow_nan=False) + "\n"
    if len(text) > _MOST_BYTES:
        raise ValueError(
            f"The result takes {len(text):,} bytes, and a file may have {_MOST_BYTES:,}. Save it in parts."
        )
    write_files({target: text.encode("ascii")})


def load(path: str | os.PathLike[str]) -> Any:
    """Read what `save` wrote.

    The result prints, plots and gives its intervals, and toy tables join with ``+``. It has no
    model, so it cannot fit again. A scan interpolates for levels that it has not stored.
    """
    file = as_path(path)
    name = repr(os.fspath(path))
    if not file.is_file():
        raise FileNotFoundError(f"There is no file {name}. Check the path.")
    if file.stat().st_size > _MOST_BYTES:
        raise ValueError(
            f"{name} has more than {_MOST_BYTES:,} bytes, so fm.save did not write it."
        )
    damaged = ValueError(
        f"{name} is damaged, or fm.save did not write it. Restore it, or save the result again."
    )
    try:
        document = json.loads(file.read_bytes())
        is_ours = document["format"] == _FORMAT
        version = document["version"]
    except (ValueError, LookupError, TypeError, RecursionError):
        raise damaged from None
    if is_ours and isinstance(version, int) and version > _VERSION:
        raise ValueError(
            f"{name} has the format version {version}, which is newer than the {_VERSION} that "
            f"finitemc {__version__} reads. Upgrade finitemc."
        )
    if not is_ours or version != _VERSION:
        raise damaged
    try:
        content = document["result"]
        if document["checksum"] != _checksum(content):
            orders = iter(document.get("order", []))
            content = reordered(content, lambda keys: next(orders, keys))
        if document["checksum"] == _checksum(content):
            return decoded(content)
    except Exception:  # a damaged file may hold anything
        raise damaged from None
    raise damaged


def _checksum(content: Any) -> str:
    """Hash the parsed content, so that the checksum does not depend on a file's indentation."""
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()
