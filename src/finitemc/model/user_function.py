"""A user's function, with its parameters read from its signature."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import cloudpickle

from finitemc._typing import Floats
from finitemc.model.parameters import Parameter, declared


class UserFunction:
    """Pickles by value, so that lambdas and notebook functions reach worker processes.

    The first ``inputs`` arguments are not parameters. With ``None``, all positional ones
    are inputs.
    """

    def __init__(
        self, function: Callable[..., Any], role: str, inputs: int | None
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
        inputs = positional if inputs is None else inputs
        if positional < inputs:
            raise TypeError(f"{role} must take the bin edges as its first argument.")
        self.function = function
        self.inputs = [argument.name for argument in arguments[:inputs]]
        self.parameters: dict[str, Parameter] = {
            argument.name: declared(function, argument)
            for argument in arguments[inputs:]
        }
        self._positional = positional - inputs
        self._keywords = list(self.parameters)[self._positional :]

    def __call__(self, values: Floats | list[Any], *inputs: Any) -> Any:
        keywords = dict(zip(self._keywords, values[self._positional :], strict=True))
        return self.function(*inputs, *values[: self._positional], **keywords)

    def __getstate__(self) -> bytes:
        return bytes(cloudpickle.dumps(self.__dict__))

    def __setstate__(self, state: bytes) -> None:
        self.__dict__ = cloudpickle.loads(state)
