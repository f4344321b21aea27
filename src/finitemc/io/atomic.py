"""Writing files so that they appear whole or not at all."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from finitemc._arguments import wrong


def as_path(path: Any) -> Path:
    """The argument ``path``, or an error if it is none."""
    if not isinstance(path, str | os.PathLike):
        raise wrong("path", "the name of a file", path)
    return Path(path).expanduser()


def write_files(contents: Mapping[Path, bytes]) -> None:
    """Write all of these files, in order, or leave all as they were.

    Each is first written in full under another name. A file that is replaced keeps its permissions.
    """
    targets = {path: path.resolve() for path in contents}
    for path, target in targets.items():
        if os.path.exists(target) and not os.path.isfile(target):  # noqa: PTH110, PTH113
            raise ValueError(
                f"Cannot save to {os.fspath(path)!r}, which is no plain file. Name one."
            )
    drafts = {path: _spare_name(target) for path, target in targets.items()}
    # The last file needs no backup, since nothing can fail after it.
    backups = {path: _spare_name(targets[path]) for path in list(contents)[:-1]}
    replaced = []
    try:
        for path in contents:
            _write_draft(drafts[path], contents[path], targets[path])
            if path in backups and targets[path].exists():
                shutil.copy2(targets[path], backups[path])
        for path in contents:
            replaced.append(path)
            drafts[path].replace(targets[path])
    except BaseException as error:
        is_complete = len(replaced) == len(contents) and not drafts[path].exists()
        for done in [] if is_complete else replaced:
            if not drafts[done].exists():
                _restore(targets[done], backups[done])
        if isinstance(error, OSError):
            message = f"Cannot save to {os.fspath(path)!r}: {error.strerror}. Nothing was changed."
            raise type(error)(message) from None
        raise
    finally:
        for spare in (*drafts.values(), *backups.values()):
            with contextlib.suppress(OSError):
                spare.unlink()


def _spare_name(target: Path) -> Path:
    return target.with_name(f".{uuid.uuid4().hex}.part")


def _write_draft(draft: Path, contents: bytes, target: Path) -> None:
    with draft.open("xb") as file:
        if target.exists():
            shutil.copymode(target, draft)
        file.write(contents)
        file.flush()
        os.fsync(file.fileno())


def _restore(target: Path, backup: Path) -> None:
    if backup.exists():
        backup.replace(target)
    else:
        target.unlink()
