"""A user's function, with its parameters read from its signature."""

import functools
import inspect
import math
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import cloudpickle
import numpy as np

from finitemc._messages import warn
from finitemc._trace.tolerances import SAME_RESULT
from finitemc._trace.user.attempts import attempt
from finitemc._trace.user.captured import FunctionCopy
from finitemc._typing import Floats
from finitemc.description.parameters import Parameter, declared, nearby

_lock = threading.RLock()


class UserFunction:
    """This wraps a user's function, keeps the meaning that it has now, and pickles it by value.

    ``role`` names the function in messages. Its first ``inputs`` arguments are not parameters;
    with ``None``, all positional ones are inputs. ``guesses`` are sets of inputs that the
    function may accept, with which its present results can be recorded at once.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        role: str,
        inputs: int | None,
        guesses: Sequence[Sequence[Any]] = (),
    ) -> None:
        arguments = _free_arguments(function, role)
        positional = sum(each.kind is not each.KEYWORD_ONLY for each in arguments)
        self.takes_events = inputs is None
        if inputs is None:
            inputs = positional
        if positional < inputs:
            raise TypeError(f"{role} must take the bin edges as its first argument.")
        self.role = role
        self.name = getattr(function, "__name__", "function")
        self.inputs = [argument.name for argument in arguments[:inputs]]
        self.parameters: dict[str, Parameter] = {}
        #: Each further argument has the index of its first parameter here, and its shape.
        self._layout: list[tuple[int, tuple[int, ...]]] = []
        for argument in arguments[inputs:]:
            own, shape = declared(function, argument)
            self._layout.append((len(self.parameters), shape))
            self.parameters |= own
        self._positional = positional - inputs
        self._keywords = [argument.name for argument in arguments[positional:]]

        copy = FunctionCopy(function, {})
        #: These are the global and built-in names that the function and its helpers use.
        self.names = copy.names
        self._function = copy.function
        self._original = function
        #: Until the first call, it is open which captured objects the copy must share.
        self._unsettled = (copy, copy.fingerprints()) if copy.pairs else None
        #: These are the inputs and the result against which ``has_drifted`` compares.
        self._first: tuple[Sequence[Any], Any] | None = None
        if copy.pairs or copy.names:
            self._try_guesses(guesses)
        else:  # nothing can change the function
            self.remember(None)

    def _try_guesses(self, guesses: Sequence[Sequence[Any]]) -> None:
        for guess in guesses:
            if self._probe(self._original, self.start, guess) is not None:
                self._settle(guess)
                self.remember(guess)
                return

    @classmethod
    def of_values(
        cls,
        function: Callable[..., Any],
        role: str,
        parameters: Mapping[str, Parameter],
    ) -> Self:
        """Wrap one of finitemc's own functions, which takes these parameters in order."""
        self = cls(lambda: None, role, 0)
        self._function = self._original = function
        self.parameters = dict(parameters)
        self._positional = len(parameters)
        self._layout = [(index, ()) for index in range(len(parameters))]
        self.remember(None)
        return self

    @property
    def start(self) -> Floats:
        """These are the start values of the parameters."""
        return np.array([each.initial for each in self.parameters.values()])

    @functools.cached_property
    def _generic(self) -> Floats:
        """This point is near the start, where a value of zero could hide a factor."""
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
        own = []
        for first, shape in self._layout:
            if shape:
                stop = first + math.prod(shape)
                own.append(values[first:stop].reshape(shape).copy())
            else:
                own.append(values[first])
        keywords = dict(zip(self._keywords, own[self._positional :], strict=True))
        return function(*inputs, *own[: self._positional], **keywords)

    def _probe(
        self, function: Callable[..., Any], values: Floats, inputs: Sequence[Any]
    ) -> Any:
        """Return the result as an array, or ``None`` if the function refuses these arguments."""

        @np.errstate(all="ignore")
        def result() -> Floats:
            found = self._call(function, values, [np.array(each) for each in inputs])
            return np.array(found.values() if hasattr(found, "axes") else found, float)

        found = attempt(result)
        return None if isinstance(found, Exception) else found

    def can_run(self) -> bool:
        """True if a function without inputs is ready to give a result."""
        return self._first is not None

    def remember(self, inputs: Sequence[Any] | None) -> None:
        """Keep the result for these inputs, for ``has_drifted``. With ``None``, keep nothing."""
        if inputs is None:
            self._first = (), None
        else:
            result = self._probe(self._function, self._generic, inputs)
            self._first = [np.array(each) for each in inputs], result

    def _settle(self, inputs: Sequence[Any]) -> None:
        with _lock:
            if self._unsettled:
                self._function = self._sharing_state(*self._unsettled, inputs)
                self._unsettled = None

    def _sharing_state(
        self, copy: FunctionCopy, built: list[Any], inputs: Sequence[Any]
    ) -> Any:
        """Choose the function to call from now on: a copy if possible, or else the original.

        Whatever the function changes itself, such as a buffer or a counter, must stay shared
        with the original. ``built`` holds the fingerprints from when the copy was made.
        """
        before = copy.fingerprints()
        shared: dict[int, Any] = {}
        for values in (self.start, self._generic):
            expected = self._probe(self._original, values, inputs)
            after = copy.fingerprints()
            for (original, copied), old, new in zip(
                copy.pairs, before, after, strict=True
            ):
                if old != new:
                    shared[id(copied)] = original
        function = copy.function
        if shared:
            function = FunctionCopy(function, shared).function
        found = self._probe(function, self._generic, inputs)
        if found is None and expected is not None:
            return self._original  # the copy lacks something that was defined later
        if before == built and not _same(found, expected):
            return self._original  # the function can tell a copy from the original
        return function

    def has_drifted(self) -> bool:
        """True if the first result has changed, through something that could not be copied."""
        if self._first is None or self._first[1] is None:
            return False
        inputs, result = self._first
        return not _same(self._probe(self._function, self._generic, inputs), result)

    def is_steady(self, sample: str) -> bool:
        """True if the function has not drifted. Otherwise this warns."""
        drifted = self.has_drifted()
        if drifted:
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
        except Exception:
            # A module's own function is pickled by name, without its unpicklable globals.
            if self._original is None:
                raise
            return bytes(cloudpickle.dumps(state | {"_function": self._original}))

    def __setstate__(self, state: bytes) -> None:
        self.__dict__ = cloudpickle.loads(state)


def _free_arguments(function: Callable[..., Any], role: str) -> list[inspect.Parameter]:
    """List a function's arguments, except those that ``functools.partial`` has filled."""
    if not callable(function):
        raise TypeError(f"{role} must be a function, not a {type(function).__name__}.")
    filled = function.keywords if isinstance(function, functools.partial) else {}
    signature = inspect.signature(function).parameters
    arguments = [each for name, each in signature.items() if name not in filled]
    for argument in arguments:
        if argument.kind in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD):
            raise TypeError(
                f"{role} takes {argument}, which has no names to fit. Name each argument."
            )
    return arguments


def _same(first: Floats | None, second: Floats | None) -> bool:
    if first is None or second is None or first.shape != second.shape:
        return first is second
    if first.tobytes() == second.tobytes():
        return True
    return bool(np.allclose(first, second, rtol=SAME_RESULT, atol=0, equal_nan=True))
