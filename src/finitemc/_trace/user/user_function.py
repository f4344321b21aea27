"""A user's function, with its parameters read from its signature."""

import contextlib
import functools
import inspect
import math
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import cloudpickle
import numpy as np

from finitemc._messages import warn
from finitemc._trace.user.captured import Copy
from finitemc._typing import Floats
from finitemc.description.parameters import Parameter, declared, nearby

_lock = threading.RLock()


class UserFunction:
    """It keeps the meaning that the function has now, and pickles by value.

    The first ``inputs`` arguments are not parameters. With ``None``, all positional ones
    are inputs. ``guesses`` are inputs that it may take, with which to learn its meaning now.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        role: str,
        inputs: int | None,
        guesses: Sequence[Sequence[Any]] = (),
    ) -> None:
        if not callable(function):
            raise TypeError(
                f"{role} must be a function, not a {type(function).__name__}."
            )
        bound = function.keywords if isinstance(function, functools.partial) else {}
        arguments = [
            argument
            for argument in inspect.signature(function).parameters.values()
            if argument.name not in bound
        ]
        for argument in arguments:
            if argument.kind in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD):
                raise TypeError(
                    f"{role} takes {argument}, which has no names to fit. Name each argument."
                )
        positional = sum(each.kind is not each.KEYWORD_ONLY for each in arguments)
        self.takes_events = inputs is None
        inputs = positional if inputs is None else inputs
        if positional < inputs:
            raise TypeError(f"{role} must take the bin edges as its first argument.")
        self.role, self.name = role, getattr(function, "__name__", "function")
        self.inputs = [argument.name for argument in arguments[:inputs]]
        self.parameters: dict[str, Parameter] = {}
        #: For each argument, its first parameter's place and its shape.
        self._places: list[tuple[int, tuple[int, ...]]] = []
        for argument in arguments[inputs:]:
            own, shape = declared(function, argument)
            self._places.append((len(self.parameters), shape))
            self.parameters |= own
        self._positional = positional - inputs
        self._keywords = [argument.name for argument in arguments[positional:]]
        copy = Copy(function, {})
        #: The global and built-in names that it and its helpers use.
        self.names = copy.names
        self._function, self._original = copy.function, function
        self._unsettled = (copy, copy.marks()) if copy.pairs else None
        self._first: tuple[Sequence[Any], Any] | None = None
        if not (copy.pairs or copy.names):  # nothing can change it
            self.remember(None)
        for guess in guesses if self._first is None else ():
            if self._probe(function, self.start, guess) is not None:
                self._settle(guess)
                self.remember(guess)
                break

    @classmethod
    def of_values(
        cls,
        function: Callable[..., Any],
        role: str,
        parameters: Mapping[str, Parameter],
    ) -> Self:
        """A function of our own, which takes these parameters in order."""
        self = cls(lambda: None, role, 0)
        self._function = self._original = function
        self.parameters, self._positional = dict(parameters), len(parameters)
        self._places = [(place, ()) for place in range(len(parameters))]
        self.remember(None)
        return self

    @property
    def start(self) -> Floats:
        """The start values."""
        return np.array([each.initial for each in self.parameters.values()])

    @functools.cached_property
    def _generic(self) -> Floats:
        """A start value of zero could hide a factor."""
        return nearby(self.parameters)

    def __call__(self, values: Any, *inputs: Any) -> Any:
        if self._unsettled:
            self._settle(inputs)
        if self._first is None:
            self.remember(inputs)
        return self._call(self._function, values, inputs)

    def _call(
        self, function: Callable[..., Any], values: Any, inputs: Sequence[Any]
    ) -> Any:
        own = [
            values[at : at + math.prod(shape)].reshape(shape).copy()
            if shape
            else values[at]
            for at, shape in self._places
        ]
        keywords = dict(zip(self._keywords, own[self._positional :], strict=True))
        return function(*inputs, *own[: self._positional], **keywords)

    def _probe(
        self, function: Callable[..., Any], values: Floats, inputs: Sequence[Any]
    ) -> Any:
        """The result as an array, or ``None``. A real call will report any error."""
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            found = self._call(function, values, [np.array(each) for each in inputs])
            return np.array(found.values() if hasattr(found, "axes") else found, float)
        return None

    def can_run(self) -> bool:
        """Whether a function without inputs gives a result now."""
        return self._first is not None

    def remember(self, inputs: Sequence[Any] | None) -> None:
        """Keep the result for these inputs, for ``has_drifted``; or with ``None``, nothing."""
        self._first = (), None
        if inputs is not None:
            result = self._probe(self._function, self._generic, inputs)
            self._first = [np.array(each) for each in inputs], result

    def _settle(self, inputs: Sequence[Any]) -> None:
        with _lock:
            if self._unsettled:
                self._function = self._sharing_state(*self._unsettled, inputs)
                self._unsettled = None

    def _sharing_state(
        self, copy: Copy, built: list[Any], inputs: Sequence[Any]
    ) -> Any:
        """What the function changes itself, such as a buffer or a counter, must be the real one."""
        before, state = copy.marks(), dict[int, Any]()
        for values in (self.start, self._generic):
            expected = self._probe(self._original, values, inputs)
            marks = zip(copy.pairs, before, copy.marks(), strict=True)
            state |= {id(own): real for (real, own), old, new in marks if old != new}
        function = Copy(copy.function, state).function if state else copy.function
        found = self._probe(function, values, inputs)
        if (
            found is None and expected is not None
        ):  # it lacked something that came later
            return self._original
        if before == built and not _same(found, expected):
            return self._original  # it can tell a copy from the real thing
        return function

    def has_drifted(self) -> bool:
        """Whether its first result has changed, through something that could not be copied."""
        if self._first is None or self._first[1] is None:
            return False
        inputs, result = self._first
        return not _same(self._probe(self._function, self._generic, inputs), result)

    def is_steady(self, sample: str) -> bool:
        """Whether it has not. If it has, it warns."""
        if drifted := self.has_drifted():
            warn(
                f"{self.role}, in sample {sample!r}, now gives another result for the same "
                "parameters, so fits of it cannot be trusted. If it draws random numbers, fix "
                "its seed inside it. If something that it uses was changed, build it again."
            )
        return not drifted

    def __getstate__(self) -> bytes:
        state = self.__dict__ | {"_original": None, "_unsettled": None}
        try:
            return bytes(cloudpickle.dumps(state))
        except Exception:  # by name, a module's function leaves its globals behind
            if self._original is None:
                raise
            return bytes(cloudpickle.dumps(state | {"_function": self._original}))

    def __setstate__(self, state: bytes) -> None:
        self.__dict__ = cloudpickle.loads(state)


def _same(first: Floats | None, second: Floats | None) -> bool:
    if first is None or second is None or first.shape != second.shape:
        return first is second
    # Threads in the user's code may sum in any order.
    return first.tobytes() == second.tobytes() or bool(
        np.allclose(first, second, rtol=1e-9, atol=0, equal_nan=True)
    )
