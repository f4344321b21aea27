"""A function with its own copy of the values that it captures.

``lambda a: xsec * a`` looks ``xsec`` up when it is called, and in a loop finds the last one.
The copy keeps today's variables, arrays, containers, helpers, and the user's own classes and
their objects. Modules and the objects of libraries stay shared.
"""

import argparse
import dis
import functools
import os
import site
import sys
import sysconfig
import zlib
from collections import OrderedDict, defaultdict, deque
from collections.abc import Callable, Iterable
from pathlib import Path
from types import (
    CellType,
    CodeType,
    FunctionType,
    GetSetDescriptorType,
    MemberDescriptorType,
    MethodType,
    SimpleNamespace,
)
from typing import Any

import numpy as np

#: Arrays beyond so many bytes in all stay shared.
_MOST_BYTES = 2**28
_MODULE_FACTS = "__builtins__", "__name__", "__package__", "__file__"
_CONTAINERS = list, dict, set, deque, defaultdict, OrderedDict
_STORAGE = GetSetDescriptorType, MemberDescriptorType
_LOOKUPS = {"eval", "exec", "globals"}


class Copy:
    """``function`` is the copy. ``known`` gives, by ``id``, objects to use and not to copy."""

    def __init__(self, function: Callable[..., Any], known: dict[int, Any]) -> None:
        self._copies, self._bytes = dict(known), 0
        #: Each changeable original, such as a cell, a namespace or an array, and its copy.
        self.pairs: list[tuple[Any, Any]] = []
        #: The global and built-in names in the user's code.
        self.names: set[str] = set()
        self._namespaces: set[int] = set()
        self.function: Callable[..., Any] = self._of(function)

    def marks(self) -> list[Any]:
        """For each pair, something that differs if the original has changed."""
        return [self._mark(*pair) for pair in self.pairs]

    def _mark(self, original: Any, copy: Any) -> Any:
        if isinstance(original, np.ndarray) or hasattr(type(original), "iloc"):
            array = np.asarray(original)
            return (
                repr(array.tolist())
                if array.dtype == object
                else zlib.crc32(array.tobytes())
            )
        if id(original) in self._namespaces:
            return _Identities(original.get(name) for name in sorted(self.names))
        if isinstance(original, CellType):
            return _Identities([original.cell_contents])
        if isinstance(original, list | set | deque):
            return _Identities(original)
        items = original if isinstance(original, dict) else _attributes(original)
        return _Identities([*items, *items.values()])

    def _of(self, value: Any) -> Any:
        if type(value) in (float, int, str):
            return value
        if id(value) not in self._copies:
            self._copies[id(value)] = self._new(value)
        return self._copies[id(value)]

    def _begin(self, original: Any, copy: Any) -> Any:
        """Note a copy before it is filled, as it may contain itself."""
        self._copies[id(original)] = copy
        self.pairs.append((original, copy))
        return copy

    def _new(self, value: Any) -> Any:
        kind = type(value)
        if kind is FunctionType:
            return self._function(value)
        if kind is MethodType:
            return MethodType(self._of(value.__func__), self._of(value.__self__))
        if kind is functools.partial:
            keywords = {key: self._of(each) for key, each in value.keywords.items()}
            return kind(self._of(value.func), *map(self._of, value.args), **keywords)
        if kind in (np.ndarray, np.recarray):
            self._bytes += value.nbytes
            small = self._bytes <= _MOST_BYTES
            return self._begin(value, value.copy("K")) if small else value
        if kind is tuple or (isinstance(value, tuple) and hasattr(kind, "_make")):
            return getattr(kind, "_make", tuple)(map(self._of, value))
        if kind in _CONTAINERS:
            return (
                self._container(value) if value else value
            )  # empty, it is a log or a cache
        if hasattr(kind, "iloc") and hasattr(kind, "memory_usage"):  # pandas
            self._bytes += int(np.sum(value.memory_usage()))
            return (
                self._begin(value, value.copy())
                if self._bytes <= _MOST_BYTES
                else value
            )
        if kind is type and _is_plain_class(value):
            return self._class(value)
        if kind in (SimpleNamespace, argparse.Namespace) or _is_plain_class(kind):
            own = self._of(kind)
            copy = self._begin(value, own.__new__(own))
            for key, each in _attributes(value).items():
                object.__setattr__(copy, key, self._of(each))
            return copy
        if kind in (staticmethod, classmethod):
            return kind(self._of(value.__func__))
        if kind is property:
            return property(*map(self._of, (value.fget, value.fset, value.fdel)))
        return value

    def _container(self, value: Any) -> Any:
        copy = self._begin(value, value.copy())
        copy.clear()
        if isinstance(value, dict):
            for key, each in value.items():
                copy[self._of(key)] = self._of(each)
        else:
            (copy.update if isinstance(value, set) else copy.extend)(
                map(self._of, value)
            )
        return copy

    def _class(self, kind: type) -> type:
        """A twin whose methods are copies too."""
        twin = type(kind.__name__, tuple(map(self._of, kind.__bases__)), {})
        if (
            self._copies.setdefault(id(kind), twin) is twin
        ):  # a base may have led here already
            self._begin(kind, twin)
            for key, each in list(vars(kind).items()):
                if key != "__slots__" and type(each) not in _STORAGE:
                    setattr(twin, key, self._of(each))
        return self._copies[id(kind)]  # type: ignore[no-any-return]

    def _function(self, function: FunctionType) -> FunctionType:
        code, live = function.__code__, function.__globals__
        names = _global_names(code)
        if is_library(code.co_filename):
            # An installed analysis package makes closures in loops too.
            if not function.__closure__:
                return function
            names = frozenset()
        self.names |= names
        if not names or names & _LOOKUPS:
            namespace = live
        elif (
            namespace := self._copies.get(id(live), {})
        ) is not live and not namespace:
            self._namespaces.add(id(live))
            self._begin(live, namespace).update(
                {key: live[key] for key in _MODULE_FACTS if key in live}
            )
        cells = function.__closure__ or ()
        new = [c for c in cells if id(c) not in self._copies and c != CellType()]
        for cell in new:
            self._begin(cell, CellType())
        closure = tuple(self._copies.get(id(cell), cell) for cell in cells)
        copy = FunctionType(code, namespace, function.__name__, None, closure)
        self._copies[id(function)] = copy
        copy.__defaults__ = self._of(function.__defaults__)
        copy.__kwdefaults__ = self._of(function.__kwdefaults__)
        copy.__dict__ |= function.__dict__
        for cell in new:
            self._copies[id(cell)].cell_contents = self._of(cell.cell_contents)
        if namespace is not live:
            namespace |= {name: self._of(live[name]) for name in names & live.keys()}
        return copy


def _attributes(value: Any) -> dict[str, Any]:
    found = dict(getattr(value, "__dict__", {}))
    for kind in type(value).__mro__[:-1] if _is_plain_class(type(value)) else ():
        slots = (k for k, v in vars(kind).items() if type(v) is MemberDescriptorType)
        found |= {key: getattr(value, key) for key in slots if hasattr(value, key)}
    return found


class _Identities:
    """Equal to another with the very same objects, which it keeps alive."""

    def __init__(self, items: Iterable[Any]) -> None:
        self._items = list(items)

    def __eq__(self, other: Any) -> bool:
        return list(map(id, self._items)) == list(map(id, other._items))


@functools.lru_cache(maxsize=4096)
def _global_names(code: CodeType | None) -> frozenset[str]:
    if not isinstance(code, CodeType):
        return frozenset()
    steps = dis.get_instructions(code)
    own = frozenset(s.argval for s in steps if s.opname.endswith(("_GLOBAL", "_NAME")))
    return own.union(*(_global_names(c) for c in code.co_consts if type(c) is CodeType))


@functools.cache
def is_library(filename: str) -> bool:
    """Whether a file is part of Python, of an installed package or of finitemc."""
    folders = [sysconfig.get_path("stdlib"), *site.getsitepackages()]
    folders += [site.getusersitepackages(), f"{Path(__file__).parents[2]}{os.sep}"]
    return filename.startswith(("<frozen", *folders))


def _is_plain_class(kind: type) -> bool:
    """Whether the user wrote it, and an instance is no more than its attributes."""
    special = "__del__", "__new__", "__getattribute__", "__init_subclass__"
    return (
        kind is not object
        and type(kind) is type
        and all(
            each.__module__ != "builtins"
            and not any(name in vars(each) for name in special)
            and not is_library(
                getattr(sys.modules.get(each.__module__), "__file__", "") or ""
            )
            for each in kind.__mro__[:-1]
        )
    )
