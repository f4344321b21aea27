"""Opening ROOT files and finding objects in them, with errors that say what is wrong."""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from finitemc._messages import nearest

PathLike = str | os.PathLike[str]


def split(spec: PathLike) -> tuple[str, str]:
    """The file and the object in ``file.root:object``; the object may be empty."""
    if not isinstance(spec, str | os.PathLike):
        raise TypeError(f"Expected a path like 'file.root:name', not {spec!r}.")
    text = os.fspath(spec)
    if os.path.isfile(text):  # noqa: PTH113 (Path.is_file raises for overlong names)
        return text, ""
    # A colon in "root://host:1094/" or "C:\\" does not start an object's name.
    match = re.fullmatch(
        r"(.*?\.root(?:\.\d+)?):(.*)", text, re.DOTALL
    ) or re.fullmatch(r"((?:\w+://[^/]*/)?[^:]{2,}):(?!//|\d+/)(.*)", text, re.DOTALL)
    return (match[1], match[2]) if match else (text, "")


def is_remote(path: str) -> bool:
    """Whether a path is a URL."""
    return "://" in path


@contextlib.contextmanager
def reading(path: str, what: str) -> Iterator[None]:
    """Report whatever uproot raises on bad bytes as a damaged file."""
    try:
        yield
    except (MemoryError, ImportError):
        raise
    except Exception as error:
        cause = (str(error).strip().splitlines() or [""])[0]
        raise OSError(
            f"Cannot read {what} of {path!r}: the file is damaged, or is not a ROOT file "
            f"({type(error).__name__}: {cause}). Copy or write it again."
        ) from error


@contextlib.contextmanager
def opened(path: str) -> Iterator[Any]:
    """The top directory of a ROOT file."""
    import uproot

    with contextlib.ExitStack() as stack:
        if is_remote(path):
            yield stack.enter_context(uproot.open({path: None}, array_cache=None))
            return
        local = Path(path).expanduser()
        if not local.is_file():
            folder = local if local.is_dir() else local.parent
            others = sorted(each.name for each in folder.glob("*.root"))
            raise FileNotFoundError(
                f"There is no file {path!r}. {nearest(local.name, others)}"
            )
        # A file object keeps uproot from reading any meaning into the name.
        handle = stack.enter_context(local.open("rb"))
        with reading(path, "the header"):
            directory = stack.enter_context(uproot.open(handle, array_cache=None))
            if directory.file.fEND > (size := local.stat().st_size):
                raise EOFError(f"it ends after {size} of {directory.file.fEND} bytes")
        yield directory


def classes(directory: Any, path: str) -> dict[str, str]:
    """The class of every object in a file, by its full key."""
    with reading(path, "the list of keys"):
        return dict(directory.classnames(recursive=True, cycle=False))


def fetch(directory: Any, path: str, key: str, pattern: str, wanted: str) -> Any:
    """The object at ``key``, whose class must match ``pattern``; ``wanted`` names that."""
    key = key.strip("/")
    with reading(path, f"the key {key!r}"):
        try:
            found = directory.classname_of(key) if key else None
        except (KeyError, AttributeError):
            found = None
        if found and re.fullmatch(pattern, found):
            return directory[key]
    known = classes(directory, path)
    hint = nearest(key, (name for name in known if re.fullmatch(pattern, known[name])))
    if found:
        raise TypeError(f"{key!r} in {path!r} is a {found}, not {wanted}. {hint}")
    if not key:
        raise ValueError(f"Name {wanted} in {path!r}, as in 'file.root:name'. {hint}")
    raise KeyError(f"{path!r} has no key {key!r}. {hint}")
