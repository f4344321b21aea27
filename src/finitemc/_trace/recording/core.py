"""What all of the recording shares: how to recognise a tracer, and the error that ends a trace."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class UntraceableError(Exception):
    """The function does something with a parameter that the compiler does not know."""


class TracerBase:
    """A tracer takes the role of a value that depends on parameters, while a function is recorded.

    It refers to one ``node`` in the graph of its ``recorder``. Its arithmetic is in ``tracers.py``.
    """

    recorder: object
    node: int
    shape: tuple[int, ...]


def is_tracer(value: Any) -> bool:
    """True for a tracer. This avoids ``isinstance``, to which a tracer poses as a NumPy value."""
    return issubclass(type(value), TracerBase)


class Slot(NamedTuple):
    """A slot marks where a tracer stood among the arguments of an external function."""

    #: Which result of a program fills the slot.
    result: int
    shape: tuple[int, ...]
    dtype: Any


def substitute(arguments: Any, replace: Callable[[Any], Any]) -> Any:
    """Copy nested arguments and their arrays, passing each tracer or slot through ``replace``."""
    if is_tracer(arguments) or type(arguments) is Slot:
        return replace(arguments)
    if type(arguments) is dict:
        return {key: substitute(each, replace) for key, each in arguments.items()}
    if type(arguments) in (list, tuple):
        return type(arguments)(substitute(each, replace) for each in arguments)
    return arguments.copy() if isinstance(arguments, np.ndarray) else arguments
