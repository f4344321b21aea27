"""Any Python code as a part of a compiled weight."""

import contextlib
import functools
import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any

import cloudpickle
import numpy as np

from finitemc._arguments import wrong
from finitemc._trace.recording.core import is_tracer, substitute
from finitemc._trace.recording.tracers import new_tracer
from finitemc._trace.tolerances import SAME_RESULT
from finitemc._trace.user.arguments import called_by_model
from finitemc._typing import Floats

# Finite differences by a dozen parameters come back to about this many points.
_MOST_RESULTS = 64
# The stored results of one function take no more memory than this.
_MOST_RESULT_BYTES = 2**28

# Results that were stored before this number last changed are out of date.
_generation = 0


def forget_results() -> None:
    """Drop all stored results, since what an external function reads may have changed."""
    global _generation
    _generation += 1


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
        array of one fixed shape. Columns of integers may index that array.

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
    """This is a function that `external` has marked, with its latest results."""

    def __init__(self, function: Callable[..., Any]) -> None:
        functools.update_wrapper(self, function, updated=())
        self._function = function
        self._lock = threading.RLock()
        self._generation = _generation
        self._results: OrderedDict[Hashable, tuple[Floats, Any]] = OrderedDict()

    def __repr__(self) -> str:
        return f"fm.external({getattr(self._function, '__name__', 'function')})"

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (cloudpickle.dumps(self._function),)

    def __get__(self, owner: Any, kind: Any = None) -> Any:
        return self if owner is None else functools.partial(self, owner)

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        tracer = _first_tracer((arguments, named))
        if tracer is not None:
            node, shape = tracer.recorder.precompute(self, (arguments, named))
            return new_tracer(tracer.recorder, node, shape)
        if called_by_model.get():
            return self.result(arguments, named).copy()[()]
        return self._run(arguments, named)[()]  # a user's own call always runs

    def _run(self, arguments: Any, named: Any) -> Floats:
        with self._lock:
            # The function gets copies of arrays, since it may write to them.
            arguments, named = substitute((arguments, named), id)
            found = self._function(*arguments, **named)
        with contextlib.suppress(ValueError):  # arrays of several shapes
            result = np.array(found)
            if result.dtype.kind in "buif" and not np.ma.is_masked(found):
                return result.astype(np.float64, copy=False)
        raise TypeError(
            f"{self!r} must return a real number or one array of them, and not this "
            f"{type(found).__name__}. Stack several results, or use one function for each."
        )

    def result(self, arguments: Any, named: Any) -> Floats:
        """Return the result, from the store if possible. Callers must not change it."""
        key = _key((arguments, named))
        stored = self._results
        with self._lock:
            if self._generation != _generation:
                self._generation = _generation
                stored.clear()
            if key not in stored:
                result = self._run(arguments, named)
                capacity = min(_MOST_RESULTS, _MOST_RESULT_BYTES / (result.nbytes + 1))
                while stored and len(stored) >= capacity:
                    stored.popitem(last=False)
                # While the arguments stay alive, no other object can get an id in the key.
                stored[key] = result, (arguments, named)
            stored.move_to_end(key)
            return stored[key][0]

    def gives(self, result: Floats, arguments: Any, named: Any) -> bool:
        """True if a fresh call with these arguments gives this result."""
        found = self._run(arguments, named)
        return found.shape == result.shape and np.allclose(
            found, result, rtol=SAME_RESULT, atol=0, equal_nan=True
        )


def _unpickled(function: bytes) -> External:
    return External(cloudpickle.loads(function))


def _first_tracer(argument: Any) -> Any:
    """Find a tracer among nested arguments, or return ``None``."""
    if is_tracer(argument):
        return argument
    kind = type(argument)
    if kind in (tuple, list, dict):
        for part in argument.values() if kind is dict else argument:
            tracer = _first_tracer(part)
            if tracer is not None:
                return tracer
    return None


def _key(argument: Any) -> Any:
    """Make a dictionary key that tells nested arguments apart."""
    kind = type(argument)
    if kind in (tuple, list, dict):
        parts = argument.items() if kind is dict else argument
        return kind, *map(_key, parts)
    if isinstance(argument, np.ndarray):
        digest = hashlib.sha256(argument.tobytes()).digest()
        return argument.shape, argument.dtype.str, digest
    if isinstance(argument, str | bytes | int | float | np.generic):
        return kind, repr(argument)
    return id(argument)
