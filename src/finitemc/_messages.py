"""Warnings for users, and the pieces that messages are made of."""

import contextlib
import difflib
import importlib
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from types import FrameType, ModuleType

#: Only so many characters of a name are compared with others, since that takes quadratic time.
_LONGEST_COMPARED = 200


class FiniteMCWarning(UserWarning):
    """A warning about the input or the result that can change a conclusion."""


_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


@contextlib.contextmanager
def collecting() -> Iterator[list[str]]:
    """Gather this thread's warnings, so that a thousand toys can report them once."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def warn(message: str) -> None:
    """Warn, pointing at the first caller outside this package."""
    collected = _collected.get()
    if collected is not None:
        collected.append(message)
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] == "finitemc":
        frame = frame.f_back
        level += 1
    warnings.warn(message, FiniteMCWarning, stacklevel=level)


def listing(items: Iterable[str], total: int | None = None, most: int = 8) -> str:
    """Join the first ``most`` items with commas, and say how many of ``total`` remain."""
    items = list(items)
    shown = items[:most]
    hidden = (len(items) if total is None else total) - len(shown)
    text = ", ".join(shown)
    return f"{text} and {hidden} more" if hidden > 0 else text


def nearest(name: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the known names closest to a misspelt one."""
    known = list(known)
    if close := difflib.get_close_matches(str(name)[:_LONGEST_COMPARED], known, n=4):
        return f"Nearest names: {listing(map(repr, close))}."
    return f"Available: {listing(map(repr, known)) or 'none'}."


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.split('.')[0]}, which is not installed. Install "
            f"finitemc with its '{extra}' extra: pip install '.[{extra}]' in a checkout."
        ) from error
