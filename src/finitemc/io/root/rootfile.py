"""Opening ROOT files and finding objects in them, with errors that say what is wrong."""

import contextlib
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from finitemc._messages import nearest

PathLike = str | os.PathLike[str]

_UNSUPPORTED = "NotImplementedError", "UnknownInterpretation", "CannotBeAwkward"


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
def reading(path: str, what: str, intact: Callable[[], bool] = bool) -> Iterator[None]:
    """Say what uproot's errors mean. ``intact()`` tells whether the bytes are sound."""
    try:
        yield
    except (MemoryError, ImportError):
        raise
    except Exception as error:
        cause = (
            f"{type(error).__name__}: {(str(error).strip().splitlines() or [''])[0]}"
        )
        if type(error).__name__ in _UNSUPPORTED or intact():
            raise TypeError(
                f"Cannot read {what} of {path!r}: its class cannot be read as plain "
                f"numbers ({cause}). Name one of its members, or write it out with ROOT."
            ) from error
        # uproot cannot tell bytes that it does not understand from wrong ones.
        doubt = ", or its class cannot be read" * (
            type(error).__name__ == "DeserializationError"
        )
        raise OSError(
            f"Cannot read {what} of {path!r}: the file is damaged, or is not a ROOT file{doubt} "
            f"({cause}). Copy or write it again."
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


def entries(directory: Any) -> dict[str, Any]:
    """A directory's keys by name, and by name and cycle.

    uproot reads a meaning into the ":" and "/" that ROOT allows in a name.
    """
    keys = sorted(directory._keys, key=lambda key: key.fCycle)
    latest = {key.fName: key for key in keys}
    by_name = {key.fName: latest[key.fName] for key in directory._keys}
    return {f"{key.fName};{key.fCycle}": key for key in keys} | by_name


def classes(directory: Any, path: str) -> dict[str, str]:
    """The class of every object in a directory and below, by its full key."""
    found = {}
    with reading(path, "the list of keys"):
        for name, key in entries(directory).items():
            if name == key.fName:
                found[name] = key.fClassName
                inner = classes(key.get(), path) if _is_directory(key) else {}
                found |= {f"{name}/{below}": kind for below, kind in inner.items()}
    return found


def _is_directory(key: Any) -> bool:
    return key.fClassName in ("TDirectory", "TDirectoryFile")


def _lookup(directory: Any, name: str) -> Any:
    if (known := vars(directory).get("_named_keys")) is None:
        known = directory._named_keys = entries(directory)
    if name in known:
        return known[name]
    for slash in re.finditer("/+", name):
        key = known.get(name[: slash.start()])
        if (
            key
            and _is_directory(key)
            and (found := _lookup(key.get(), name[slash.end() :]))
        ):
            return found
    return None


def fetch(directory: Any, path: str, key: str, pattern: str, wanted: str) -> Any:
    """The object at ``key``, whose class must match ``pattern``; ``wanted`` names that."""
    key = key.strip("/")
    with reading(path, f"the key {key!r}"):
        entry = _lookup(directory, key)
        found = entry and entry.fClassName
        if found and re.fullmatch(pattern, found):
            return entry.get()
    known = classes(directory, path)
    hint = nearest(key, (name for name in known if re.fullmatch(pattern, known[name])))
    if found:
        raise TypeError(f"{key!r} in {path!r} is a {found}, not {wanted}. {hint}")
    if not key:
        raise ValueError(f"Name {wanted} in {path!r}, as in 'file.root:name'. {hint}")
    raise KeyError(f"{path!r} has no key {key!r}. {hint}")
