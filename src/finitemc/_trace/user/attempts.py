"""Running a user's code at points, or on inputs, for which it may never have been meant."""

from collections.abc import Callable
from typing import Any, TypeVar

from finitemc._jit.calls import UNDEFINED_ERRORS

T = TypeVar("T")


def attempt(action: Callable[..., T], *arguments: Any) -> T | Exception:
    """Return ``action(*arguments)``, or the error by which it refuses these arguments.

    Code may refuse with any error, such as an ``IndexError`` beyond the end of a table. But an
    error of the system is raised, and so is an unusual one that a second call does not repeat,
    since those say nothing about the arguments.
    """
    try:
        return action(*arguments)
    except (OSError, MemoryError):
        raise
    except UNDEFINED_ERRORS as error:
        return error
    except Exception as error:
        try:
            action(*arguments)
        except type(error):
            return error
        raise
