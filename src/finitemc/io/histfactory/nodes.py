"""Reading a workspace's JSON, with errors that point to the faulty entry."""

import collections
import contextlib
import itertools
import json
import math
import os
from collections.abc import Mapping, Sequence
from numbers import Real
from operator import itemgetter
from typing import Any, NoReturn

import numpy as np

from finitemc._messages import nearest
from finitemc._typing import Floats
from finitemc.io.input_files import contents_of
from finitemc.io.magnitudes import LARGEST_NUMBER, SMALLEST_NUMBER

# In bytes. Published workspaces are far smaller, so a larger file is not read into memory.
_LARGEST_FILE = 10**9
# A larger number counts as infinite. JSON's integers can be too large to convert to a float.
_LARGEST_FINITE = 1e300
# In characters: how much of a wrong value a message shows.
_LONGEST_SHOWN = 60


class Node:
    """A value in a workspace, with its ``key`` in its ``parent``, so that errors can give a path.

    The top node has no parent, and its key names the file. Large workspaces have very many
    numbers, so what reads them first tries the usual case, in bulk and without making more nodes.
    If that fails, the slow way finds the fault.
    """

    __slots__ = "key", "parent", "value"

    def __init__(
        self, value: Any, key: str | int, parent: "Node | None" = None
    ) -> None:
        self.value = value
        self.key = key
        self.parent = parent

    def fail(self, problem: str) -> NoReturn:
        """Raise a ``ValueError`` that gives the path to this value."""
        node = self
        path = ""
        while node.parent is not None:
            step = f"[{node.key}]" if isinstance(node.key, int) else f".{node.key}"
            path = step + path
            node = node.parent
        raise ValueError(
            f"In {node.key}, {path.lstrip('.') or 'the top level'} {problem}"
        )

    def _wrong(self, wanted: str) -> NoReturn:
        found = repr(self.value)
        if len(found) > _LONGEST_SHOWN:
            found = found[:_LONGEST_SHOWN] + "..."
        self.fail(f"must be {wanted}, not {found}.")

    def fields(
        self, *required: str, optional: tuple[str, ...] = ()
    ) -> dict[str, "Node"]:
        """Return an object's members, and refuse missing or unknown keys."""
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
        """Return one member of an object whose keys have already been checked."""
        return Node(self.value[key], key, self)

    def needed(self, key: str) -> "Node":
        """Return one required member of an object, whatever other keys it has."""
        if not (isinstance(self.value, Mapping) and key in self.value):
            self._wrong(f"an object with the key {key!r}")
        return self.member(key)

    def values(self, *keys: str) -> list[Any]:
        """Return the plain values of an object with exactly these keys."""
        fields = self.fields(*keys)
        return [fields[key].value for key in keys]

    def positive(self, first: str, second: str) -> tuple[float, float]:
        """Return the values of an object that has exactly these two keys, both positive numbers."""
        if type(self.value) is dict and len(self.value) == 2:
            a, b = self.value.get(first), self.value.get(second)
            if (
                type(a) is float
                and type(b) is float
                and SMALLEST_NUMBER < a < LARGEST_NUMBER
                and SMALLEST_NUMBER < b < LARGEST_NUMBER
            ):
                return a, b
        fields = self.fields(first, second)
        return fields[first].number(positive=True), fields[second].number(positive=True)

    def items(self, size: int | None = None) -> list["Node"]:
        """Return the entries of a list, of which there must be ``size`` if that is given."""
        if not isinstance(self.value, list | tuple | np.ndarray):
            self._wrong("a list")
        if size is not None and len(self.value) != size:
            self.fail(f"must have {size} entries, not {len(self.value)}.")
        return [Node(value, i, self) for i, value in enumerate(self.value)]

    def named(
        self, *required: str, optional: tuple[str, ...] = ()
    ) -> dict[str, dict[str, "Node"]]:
        """Return the members of each object in a list, by the objects' names, which must differ."""
        found = {}
        for item in self.items():
            fields = item.fields("name", *required, optional=optional)
            name = fields["name"].text()
            if name in found:
                fields["name"].fail(f"repeats the name {name!r}. Give each its own.")
            found[name] = fields
        return found

    def text(self) -> str:
        """Return the value, which must be a string."""
        if not isinstance(self.value, str):
            self._wrong("a string")
        return self.value

    def flag(self) -> bool:
        """Return the value, which must be true or false."""
        if not isinstance(self.value, bool):
            self._wrong("true or false")
        return self.value

    def number(self, *, positive: bool = False, infinite: bool = False) -> float:
        """Return a number, which must be finite unless ``infinite`` allows otherwise."""
        value = self.value
        if type(value) is float and SMALLEST_NUMBER < value < LARGEST_NUMBER:
            return value
        if isinstance(value, bool) or not isinstance(value, Real):
            self._wrong("a number")
        size: Any = abs(value)
        if not (size < LARGEST_NUMBER or (infinite and size >= LARGEST_NUMBER)):
            self._wrong("finite, and below 1e100")
        if size > _LARGEST_FINITE:
            return math.inf if size == value else -math.inf
        if positive and not float(value) > SMALLEST_NUMBER:
            self._wrong("positive, and above 1e-100")
        return float(value)

    def plain_numbers(self, size: int | None = None) -> list[float]:
        """Return a list of finite numbers, which is not empty."""
        values = self.value
        if type(values) is list and len(values) == size:
            for value in values:
                if type(value) not in (float, int) or not abs(value) < LARGEST_NUMBER:
                    break
            else:
                return values
        items = self.items(size)
        if not items:
            self._wrong("a list of numbers")
        return [item.number() for item in items]

    def numbers(self, size: int | None = None, *, signed: bool = True) -> Floats:
        """Return a list of finite numbers as an array. Unless ``signed``, none may be negative."""
        values = np.array(self.plain_numbers(size), np.float64)
        if not signed and values.min() < 0:
            self.items()[values.argmin()]._wrong("zero or more")
        return values


def values_of(nodes: Sequence[Node], *keys: str) -> list[Any]:
    """Return the plain values of many objects, which all have exactly these keys."""
    objects = [node.value for node in nodes]
    if set(map(type, objects)) == {dict} and set(map(len, objects)) == {len(keys)}:
        with contextlib.suppress(KeyError):
            return list(map(itemgetter(*keys), objects))
    return [node.values(*keys) for node in nodes]


def rows_of(nodes: Sequence[Node], keys: tuple[str, ...], size: int) -> Floats:
    """For each object in turn, its lists of ``size`` numbers under exactly these keys."""
    rows = list(itertools.chain.from_iterable(values_of(nodes, *keys)))
    if set(map(type, rows)) == {list} and set(map(len, rows)) == {size}:
        numbers = list(itertools.chain.from_iterable(rows))
        if set(map(type, numbers)) == {float}:
            table = np.fromiter(numbers, np.float64, len(numbers))
            if np.abs(table).max() < LARGEST_NUMBER:
                return table.reshape(-1, size)
    checked = [node.member(key).plain_numbers(size) for node in nodes for key in keys]
    return np.array(checked, np.float64).reshape(-1, size)


def load(given: Any, kind: str = "workspace") -> Node:
    """Return the top node of a mapping, or of a JSON file in UTF-8, -16 or -32."""
    if isinstance(given, Mapping):
        return Node(given, f"the {kind}")
    if not isinstance(given, str | os.PathLike):
        raise TypeError(f"A {kind} is a path or a dict, not a {type(given).__name__}.")
    contents = contents_of(given, kind, ".json", _LARGEST_FILE)
    source = repr(os.fspath(given))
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
    """Build a JSON object, and refuse a repeated key, which ``json`` would silently drop."""
    members = dict(pairs)
    if len(members) < len(pairs):
        counts = collections.Counter(key for key, _ in pairs)
        key, _ = counts.most_common(1)[0]
        message = f"the key {key!r} stands twice in one object"
        if members.get("name"):
            message += f", named {members['name']!r}"
        raise ValueError(message)
    return members
