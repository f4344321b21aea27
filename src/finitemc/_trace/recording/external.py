"""Any Python code as a part of a compiled weight."""

import contextlib
import functools
import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextvars import ContextVar
from typing import Any

import cloudpickle
import numpy as np

from finitemc._arguments import wrong
from finitemc._trace.recording.outside import with_slots
from finitemc._trace.recording.tracers import is_symbol
from finitemc._typing import Floats

# Differences by a dozen parameters come back to this many points.
_MOST_RESULTS, _MOST_BYTES = 64, 2**28

_in_a_model = ContextVar("in_a_model", default=False)
_builds = 0


@contextlib.contextmanager
def remembering() -> Iterator[None]:
    """Let external functions reuse their results. A user's own call always runs them."""
    token = _in_a_model.set(True)
    try:
        yield
    finally:
        _in_a_model.reset(token)


def forget_results() -> None:
    """For a new component, as whatever an external function reads may have changed."""
    global _builds
    _builds += 1


def external(function: Callable[..., Any]) -> "External":
    """Mark a function that a weight, scale or factor calls, and that need not compile.

    It runs in Python, one call at a time, and only for arguments that it has not just had.
    Samples that call the same marked function share its results. It alone is differentiated
    numerically, with four calls for each free parameter, so it must be smooth. The rest of the
    weight stays compiled.

    Parameters
    ----------
    function
        It takes parameters, expressions of them or anything else, and returns a number or an
        array of one fixed shape. Columns of whole numbers may index that array.

    Examples
    --------
    >>> import math
    >>> import finitemc as fm
    >>> table = fm.external(lambda a: [math.gamma(a), math.gamma(a + 1)])
    >>> events = {"x": [0.5, 1.5], "cell": [1, 0]}
    >>> sample = fm.Reweighted(events, lambda cell, *, a=3.0: table(a)[cell], "x")
    >>> cost = fm.PoissonBinnedNLL(([5, 3], [0, 1, 2]), sample)
    >>> sample.compiled, cost.prediction([3.0])[0]
    (True, array([6., 2.]))
    """
    if not callable(function):
        raise wrong("The argument of fm.external", "a function", function)
    return function if isinstance(function, External) else External(function)


class External:
    """The result of `external`."""

    def __init__(self, function: Callable[..., Any]) -> None:
        functools.update_wrapper(self, function, updated=())
        self._function, self._lock, self._build = function, threading.RLock(), _builds
        self._results: OrderedDict[Hashable, tuple[Floats, Any]] = OrderedDict()

    def __repr__(self) -> str:
        return f"fm.external({getattr(self._function, '__name__', 'function')})"

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (cloudpickle.dumps(self._function),)

    def __get__(self, owner: Any, kind: Any = None) -> Any:
        return self if owner is None else functools.partial(self, owner)

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        symbols: list[Any] = []
        _key((arguments, named), symbols, hashed=False)
        if symbols:
            return symbols[0].recorder.outside(self, (arguments, named))
        if _in_a_model.get():
            return self.result(arguments, named).copy()[()]
        return self._run(arguments, named)[()]

    def _run(self, arguments: Any, named: Any) -> Floats:
        with self._lock:
            arguments, named = with_slots((arguments, named), id)
            found = self._function(*arguments, **named)
        with contextlib.suppress(ValueError):  # arrays of several shapes
            if (result := np.array(found)).dtype.kind in "buif" and not np.ma.is_masked(
                found
            ):
                return result.astype(np.float64, copy=False)
        raise TypeError(
            f"{self!r} must return a real number or one array of them, and not this "
            f"{type(found).__name__}. Stack several results, or use one function for each."
        )

    def result(self, arguments: Any, named: Any) -> Floats:
        """The function's result, which others share."""
        key, known = _key((arguments, named), []), self._results
        with self._lock:
            if self._build != _builds:
                self._build = _builds
                known.clear()
            if key not in known:
                result = self._run(arguments, named)
                while known and len(known) >= min(
                    _MOST_RESULTS, _MOST_BYTES / (result.nbytes + 1)
                ):
                    known.popitem(last=False)
                known[key] = (
                    result,
                    (arguments, named),
                )  # which keeps their identities taken
            known.move_to_end(key)
            return known[key][0]

    def gives(self, result: Floats, arguments: Any, named: Any) -> bool:
        """Whether it still gives this result."""
        found = self._run(arguments, named)
        return found.shape == result.shape and np.allclose(found, result, 1e-9, 0, True)


def _unpickled(function: bytes) -> External:
    return External(cloudpickle.loads(function))


def _key(argument: Any, symbols: list[Any], hashed: bool = True) -> Any:
    """What tells arguments apart. It also collects the stand-ins among them."""
    if is_symbol(argument):
        symbols.append(argument)
        return None
    kind = type(argument)
    if kind in (tuple, list, dict):
        parts = argument.items() if kind is dict else argument
        return kind, *(_key(each, symbols, hashed) for each in parts)
    if isinstance(argument, np.ndarray) and hashed:
        return (
            argument.shape,
            argument.dtype.str,
            hashlib.sha256(argument.tobytes()).digest(),
        )
    if isinstance(argument, str | bytes | int | float | np.generic):
        return kind, repr(argument)
    return id(argument)
