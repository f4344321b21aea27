"""Reading the file of a workspace, a patch or a datacard."""

import os
from pathlib import Path
from typing import Any

from finitemc._messages import nearest


def contents_of(file: Any, kind: str, suffix: str, most_bytes: int) -> bytes:
    """The file's bytes. If it is missing, the error offers others with the same ``suffix``."""
    path = Path(file).expanduser()
    source = repr(os.fspath(file))
    # Path's own methods raise for names that are too long.
    if not os.path.isfile(path):  # noqa: PTH113
        others = []
        if os.path.isdir(path.parent):  # noqa: PTH112
            others = sorted(each.name for each in path.parent.glob(f"*{suffix}"))
        raise FileNotFoundError(
            f"There is no file {source}. {nearest(path.name, others)}"
        )
    if path.stat().st_size > most_bytes:
        raise ValueError(
            f"{source} is over {most_bytes // 10**6:,} MB, the limit for a {kind}. Prune it."
        )
    return path.read_bytes()
