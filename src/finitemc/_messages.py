"""Warnings, hints and tables for users."""

import contextlib
import difflib
import importlib
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from types import FrameType, ModuleType


class FiniteMCWarning(UserWarning):
    """Something about the input or the result that can change a conclusion."""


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
    if (collected := _collected.get()) is not None:
        collected.append(message)
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] == "finitemc":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FiniteMCWarning, stacklevel=level)


def listing(items: Iterable[str], total: int | None = None, most: int = 8) -> str:
    """Join the first few items, and count the rest."""
    items = list(items)
    hidden = (len(items) if total is None else total) - len(items[:most])
    return ", ".join(items[:most]) + (f" and {hidden} more" if hidden > 0 else "")


def nearest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the known names closest to a misspelt one."""
    known = list(known)
    if close := difflib.get_close_matches(str(name)[:200], known, n=4):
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
