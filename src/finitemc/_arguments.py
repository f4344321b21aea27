"""Checks that convert a user's argument to the expected type, or raise an error naming it."""

import math
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from finitemc._messages import listing

#: A value whose text has more characters is shown in messages by its type alone.
_LONGEST_SHOWN = 60


def _shown(value: Any) -> str:
    text = repr(value)
    if len(text) > _LONGEST_SHOWN or "\n" in text:
        return f"a {type(value).__name__}"
    return text


def wrong(name: str, wanted: str, value: Any) -> TypeError:
    """Return the error to raise for an argument of the wrong kind."""
    return TypeError(f"{name} must be {wanted}, not {_shown(value)}.")


def real(name: str, value: Any) -> float:
    """Return a number of Python's or NumPy's as a float."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if not isinstance(value, Real):
        raise wrong(name, "a number", value)
    return float(value)


def count(name: str, value: Any, least: int = 0) -> int:
    """Return an integer of at least ``least``. It may be given as a float, such as 1e3."""
    if value is True:
        raise wrong(name, "a number, such as 1000", value)
    number = real(name, value)
    if not (math.isfinite(number) and number.is_integer() and number >= least):
        raise ValueError(f"{name} must be an integer from {least} up, not {value}.")
    return int(number)


def flag(name: str, value: Any) -> bool:
    """Return a boolean. Text is refused, since "False" would count as true."""
    if not (value is None or isinstance(value, int | np.integer | np.bool_)):
        raise wrong(name, "True or False", value)
    return bool(value)


def one_of(name: str, value: Any, *choices: object) -> Any:
    """Return the value, which must be one of the choices."""
    if not (value is None or np.isscalar(value)) or value not in choices:
        raise ValueError(
            f"{name} must be one of {listing(map(repr, choices))}, not {_shown(value)}."
        )
    return value


def names(name: str, value: Any) -> list[str]:
    """Return one name, or several, as a list."""
    if isinstance(value, str):
        return [value]
    if isinstance(value, Iterable) and getattr(value, "ndim", None) != 0:
        found = list(value)
        if all(isinstance(each, str) for each in found):
            return found
    raise wrong(name, "a name or a list of names", value)


def named_values(given: Any) -> Mapping[Any, Any] | None:
    """Return the parameters' values by name, or ``None`` if ``given`` has no names.

    It may be a mapping, a Minuit object, its ``values``, or a result. An array in a mapping
    gives one parameter for each element.
    """
    if not (isinstance(given, Mapping) or hasattr(given, "to_dict")):
        given = getattr(given, "values", None)
    if hasattr(given, "to_dict") and all(isinstance(k, str) for k in given.to_dict()):
        given = given.to_dict()
    if not isinstance(given, Mapping):
        return None
    found: dict[Any, Any] = {}
    for key, value in given.items():
        if isinstance(value, list | tuple | np.ndarray) and np.ndim(value):
            elements = element_names(key, np.shape(value))
            found.update(zip(elements, np.ravel(value).tolist(), strict=True))
        else:
            found[key] = value
    return found


def element_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """Return the names of an array's parameters, such as ``a[0,1]``. A scalar keeps its own."""
    if not shape:
        return [name]
    return [f"{name}[{','.join(map(str, at))}]" for at in np.ndindex(shape)]


def by_name(name: str, given: Any) -> dict[str, float]:
    """Return `named_values` as floats, for an argument that must have names."""
    found = named_values(given)
    if found is None:
        raise wrong(
            name, "a mapping from parameters to values, as in {'a': 1.0}", given
        )
    return {key: real(f"The value of {key!r}", value) for key, value in found.items()}


def numbers(name: str, value: Any) -> Any:
    """Return numbers of any shape as an array of floats."""
    try:
        array = np.asarray(value)
        if array.dtype.kind in "buif" or all(isinstance(x, Real) for x in array.flat):
            return array.astype(np.float64)
    except (TypeError, ValueError):
        pass
    raise wrong(name, "numbers", value)
