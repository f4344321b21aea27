"""Opening ROOT files and finding objects in them, with errors that say what is wrong."""

import contextlib
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from finitemc._messages import listing, nearest, warn

PathLike = str | os.PathLike[str]

_UNSUPPORTED = "NotImplementedError", "UnknownInterpretation", "CannotBeAwkward"
# A path and an object's name. A colon in "root://host:1094/" or "C:\\" separates nothing.
_AFTER_SUFFIX = re.compile(r"(.*?\.root(?:\.\d+)?):(.*)", re.DOTALL)
_HOST_OR_DRIVE = r"\w+://[^/]*/|(?:\\\\[?.]\\)?[A-Za-z]:(?=[\\/])"
_AFTER_ANY_PATH = re.compile(
    rf"((?:{_HOST_OR_DRIVE})?+[^:]{{2,}}):(?!//|\d+/)(.*)", re.DOTALL
)


def split(spec: PathLike) -> tuple[str, str]:
    """Split ``file.root:object`` into the file and the object, which may be empty."""
    if not isinstance(spec, str | os.PathLike):
        raise TypeError(f"Expected a path like 'file.root:name', not {spec!r}.")
    text = os.fspath(spec)
    if os.path.isfile(text):  # noqa: PTH113 (Path.is_file raises for overlong names)
        return text, ""
    match = _AFTER_SUFFIX.fullmatch(text) or _AFTER_ANY_PATH.fullmatch(text)
    return (match[1], match[2]) if match else (text, "")


def is_remote(path: str) -> bool:
    """Return true if a path is a URL."""
    return "://" in path


@contextlib.contextmanager
def reading(path: str, what: str, intact: Callable[[], bool] = bool) -> Iterator[None]:
    """Turn uproot's errors into ones that say whether the file or its class is at fault.

    ``intact()`` returns true if the bytes are known to be sound. By default they are not.
    """
    try:
        yield
    except (MemoryError, ImportError):
        raise
    except Exception as error:
        kind = type(error).__name__
        lines = str(error).strip().splitlines()
        cause = f"{kind}: {lines[0] if lines else ''}"
        if kind in _UNSUPPORTED or intact():
            raise TypeError(
                f"Cannot read {what} of {path!r}: its class cannot be read as plain "
                f"numbers ({cause}). Name one of its members, or write it out with ROOT."
            ) from error
        # uproot cannot tell bytes that it does not understand from wrong ones.
        doubt = (
            ", or its class cannot be read" if kind == "DeserializationError" else ""
        )
        raise OSError(
            f"Cannot read {what} of {path!r}: the file is damaged, or is not a ROOT file{doubt} "
            f"({cause}). Copy or write it again."
        ) from error


@contextlib.contextmanager
def opened(path: str) -> Iterator[Any]:
    """Open a ROOT file, and yield its top directory.

    At the end, one warning names the objects that were fetched from an outdated cycle.
    """
    with _top_directory(path) as directory:
        outdated: dict[str, int] = {}
        directory._outdated = outdated
        yield directory
    if outdated:
        first = next(iter(outdated))
        warn(
            f"{Path(path).name!r} holds {listing(map(repr, outdated), most=2)} in cycles that differ. As "
            "in ROOT, the first listed is read, where uproot takes the highest. Write the file "
            f"again with one cycle, or name one, as in '{first};{outdated[first]}'."
        )


@contextlib.contextmanager
def _top_directory(path: str) -> Iterator[Any]:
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
            size = local.stat().st_size
            if directory.file.fEND > size:
                raise EOFError(f"it ends after {size} of {directory.file.fEND} bytes")
        yield directory


def entries(directory: Any) -> dict[str, list[Any]]:
    """Return the cycles of a directory's keys by name, and each alone as in ``name;1``.

    A plain name means the first in the list, as in ROOT. That is the highest cycle if ROOT wrote
    the file, and the lowest if uproot did. This avoids uproot's lookup, which also reads a
    meaning into the ":" and "/" that ROOT allows in a name.
    """
    by_name: dict[str, list[Any]] = {}
    for key in directory._keys:
        by_name.setdefault(key.fName, []).append(key)
    return {f"{key.fName};{key.fCycle}": [key] for key in directory._keys} | by_name


def classes(directory: Any, path: str) -> dict[str, str]:
    """Return the class of every object in a directory and below, by its full key."""
    found = {}
    with reading(path, "the list of keys"):
        for name, (key, *_) in entries(directory).items():
            if name == key.fName:
                found[name] = key.fClassName
                inner = classes(key.get(), path) if _is_directory(key) else {}
                found |= {f"{name}/{below}": kind for below, kind in inner.items()}
    return found


def _is_directory(key: Any) -> bool:
    return key.fClassName in ("TDirectory", "TDirectoryFile")


def _lookup(directory: Any, name: str) -> list[Any]:
    """Return the cycles of the key at a path below a directory. Names may contain slashes."""
    if "_named_keys" not in vars(directory):
        directory._named_keys = entries(directory)
    known: dict[str, list[Any]] = directory._named_keys
    if name in known:
        return known[name]
    for slash in re.finditer("/+", name):
        cycles = known.get(name[: slash.start()])
        if cycles and _is_directory(cycles[0]):
            found = _lookup(cycles[0].get(), name[slash.end() :])
            if found:
                return found
    return []


def _stored_bytes(key: Any) -> bytes:
    return bytes(key.get_uncompressed_chunk_cursor()[0].raw_data)


def has_key(directory: Any, path: str, key: str) -> bool:
    """Whether there is an object at ``key``. Unlike a failing `fetch`, this searches no other keys."""
    with reading(path, f"the key {key!r}"):
        return bool(_lookup(directory, key.strip("/")))


def fetch(directory: Any, path: str, key: str, pattern: str, wanted: str) -> Any:
    """Return the object at ``key``, whose class must match the regular expression ``pattern``.

    ``directory`` is one that `opened` gave. ``wanted`` describes such an object for
    messages, as in "a histogram".
    """
    key = key.strip("/")
    with reading(path, f"the key {key!r}"):
        cycles = _lookup(directory, key)
        found = cycles[0].fClassName if cycles else None
        if found and re.fullmatch(pattern, found):
            first, highest = cycles[0], max(cycles, key=lambda each: each.fCycle)
            if highest is not first and _stored_bytes(highest) != _stored_bytes(first):
                directory._outdated[key] = highest.fCycle
            return first.get()
    known = classes(directory, path)
    hint = nearest(key, (name for name in known if re.fullmatch(pattern, known[name])))
    if found:
        raise TypeError(f"{key!r} in {path!r} is a {found}, not {wanted}. {hint}")
    if not key:
        raise ValueError(f"Name {wanted} in {path!r}, as in 'file.root:name'. {hint}")
    raise KeyError(f"{path!r} has no key {key!r}. {hint}")
