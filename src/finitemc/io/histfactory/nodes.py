"""Reading a workspace's JSON, with errors that point to the place."""

import collections
import json
import math
import os
from collections.abc import Mapping
from numbers import Real
from typing import Any, NoReturn

import numpy as np

from finitemc._messages import nearest
from finitemc._typing import Floats
from finitemc.io.input_files import contents_of

_LARGEST_FILE = 10**9
# Squares and quotients of such numbers stay finite.
_LARGEST_NUMBER, _SMALLEST = 1e100, 1e-100


class Node:
    """A value in a workspace, and the way to it. The top's ``key`` names its source."""

    __slots__ = "key", "parent", "value"

    def __init__(
        self, value: Any, key: str | int, parent: "Node | None" = None
    ) -> None:
        self.value, self.key, self.parent = value, key, parent

    def fail(self, problem: str) -> NoReturn:
        """Refuse this value."""
        node, path = self, ""
        while node.parent is not None:
            step = f"[{node.key}]" if isinstance(node.key, int) else f".{node.key}"
            node, path = node.parent, step + path
        raise ValueError(
            f"In {node.key}, {path.lstrip('.') or 'the top level'} {problem}"
        )

    def _wrong(self, wanted: str) -> NoReturn:
        found = repr(self.value)
        self.fail(f"must be {wanted}, not {found[:60]}{'...' * (len(found) > 60)}.")

    def fields(
        self, *required: str, optional: tuple[str, ...] = ()
    ) -> dict[str, "Node"]:
        """The members of an object, which may have no others."""
        if not isinstance(self.value, Mapping):
            self._wrong("an object")
        allowed = (*required, *optional)
        for key in self.value:
            if key not in allowed:
                self.fail(f"has the unknown key {key!r}. {nearest(str(key), allowed)}")
        for key in required:
            if key not in self.value:
                self.fail(f"lacks the key {key!r}. Add it.")
        return {key: Node(value, key, self) for key, value in self.value.items()}

    def member(self, key: str) -> "Node":
        """One member of an object whose keys are checked."""
        return Node(self.value[key], key, self)

    def needed(self, key: str) -> "Node":
        """One member of an object that may have any others."""
        if not (isinstance(self.value, Mapping) and key in self.value):
            self._wrong(f"an object with the key {key!r}")
        return self.member(key)

    def values(self, *keys: str) -> list[Any]:
        """The same as ``fields``, but bare and in order, which is much quicker."""
        value = self.value
        if type(value) is dict and len(value) == len(keys):
            try:
                return list(map(value.__getitem__, keys))
            except KeyError:
                pass
        fields = self.fields(*keys)
        return [fields[key].value for key in keys]

    def positive(self, first: str, second: str) -> tuple[float, float]:
        """An object's two members, which are positive numbers."""
        a, b = self.values(first, second)
        if (
            type(a) is type(b) is float
            and _SMALLEST < a < _LARGEST_NUMBER
            and _SMALLEST < b < _LARGEST_NUMBER
        ):
            return a, b
        return self.member(first).number(positive=True), self.member(second).number(
            positive=True
        )

    def items(self, size: int | None = None) -> list["Node"]:
        """The entries of a list."""
        if not isinstance(self.value, list | tuple | np.ndarray):
            self._wrong("a list")
        if size is not None and len(self.value) != size:
            self.fail(f"must have {size} entries, not {len(self.value)}.")
        return [Node(value, i, self) for i, value in enumerate(self.value)]

    def named(
        self, *required: str, optional: tuple[str, ...] = ()
    ) -> dict[str, dict[str, "Node"]]:
        """The objects of a list, by their distinct names."""
        found = {}
        for item in self.items():
            fields = item.fields("name", *required, optional=optional)
            if (name := fields["name"].text()) in found:
                fields["name"].fail(f"repeats the name {name!r}. Give each its own.")
            found[name] = fields
        return found

    def text(self) -> str:
        """A string."""
        return self.value if isinstance(self.value, str) else self._wrong("a string")

    def flag(self) -> bool:
        """True or false."""
        return (
            self.value if isinstance(self.value, bool) else self._wrong("true or false")
        )

    def number(self, *, positive: bool = False, infinite: bool = False) -> float:
        """A number, which is finite unless ``infinite`` allows otherwise."""
        value = self.value
        if type(value) is float and _SMALLEST < value < _LARGEST_NUMBER:
            return value
        if isinstance(value, bool) or not isinstance(value, Real):
            self._wrong("a number")
        size: Any = abs(value)
        if not (size < _LARGEST_NUMBER or (infinite and size >= _LARGEST_NUMBER)):
            self._wrong("finite, and below 1e100")
        if size > 1e300:
            return math.inf if size == value else -math.inf
        return (
            float(value)
            if float(value) > _SMALLEST or not positive
            else self._wrong("positive, and above 1e-100")
        )

    def plain_numbers(self, size: int | None = None) -> list[float]:
        """A list of finite numbers."""
        values = self.value
        if type(values) is list and len(values) == size:
            for value in values:
                if type(value) not in (float, int) or not abs(value) < _LARGEST_NUMBER:
                    break
            else:
                return values
        items = self.items(size) or self._wrong("a list of numbers")
        return [item.number() for item in items]

    def numbers(self, size: int | None = None, *, signed: bool = True) -> Floats:
        """The same as an array."""
        values = np.array(self.plain_numbers(size), np.float64)
        if not signed and values.min() < 0:
            self.items()[values.argmin()]._wrong("zero or more")
        return values


def load(given: Any, kind: str = "workspace") -> Node:
    """The top of a mapping, or of a file in UTF-8, -16 or -32."""
    if isinstance(given, Mapping):
        return Node(given, f"the {kind}")
    if not isinstance(given, str | os.PathLike):
        raise TypeError(f"A {kind} is a path or a dict, not a {type(given).__name__}.")
    contents, source = (
        contents_of(given, kind, ".json", _LARGEST_FILE),
        repr(os.fspath(given)),
    )
    try:
        return Node(json.loads(contents, object_pairs_hook=_distinct), source)
    except UnicodeDecodeError as error:
        raise ValueError(
            f"{source} is not text in UTF-8 or UTF-16, at byte {error.start}. Save it as UTF-8."
        ) from None
    except (ValueError, RecursionError) as error:
        raise ValueError(
            f"{source} is not valid JSON: {error}. Mend it there."
        ) from None


def _distinct(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members = dict(pairs)
    if len(members) < len(pairs):
        ((key, _),) = collections.Counter(key for key, _ in pairs).most_common(1)
        owner = members.get("name")
        raise ValueError(
            f"the key {key!r} stands twice in one object"
            + f", named {owner!r}" * bool(owner)
        )
    return members
