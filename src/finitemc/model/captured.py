"""A function with its own copy of the values that it captures.

``lambda a: xsec * a`` looks ``xsec`` up when it is called, and in a loop finds the last one.
The copy keeps today's variables, arrays, containers, helpers and objects of the user's own
classes. Modules, classes and the objects of libraries stay shared.
"""

import argparse
import dis
import functools
import os
import site
import sys
import sysconfig
import zlib
from collections.abc import Callable, Iterable
from pathlib import Path
from types import CellType, CodeType, FunctionType, MethodType, SimpleNamespace
from typing import Any

import numpy as np

#: Arrays beyond so many bytes in all stay shared.
_MOST_BYTES = 2**28
_MODULE_FACTS = "__builtins__", "__name__", "__package__", "__file__"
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
        if isinstance(original, np.ndarray):
            return zlib.crc32(original.tobytes())
        if id(original) in self._namespaces:
            return _Identities(original.get(name) for name in sorted(self.names))
        if isinstance(original, CellType):
            return _Identities([original.cell_contents])
        if isinstance(original, list | set):
            return _Identities(original)
        items = original if isinstance(original, dict) else vars(original)
        return _Identities([*items, *items.values()])

    def add_late_globals(self) -> None:
        """Take the names that were not yet defined when the copy was made."""
        for original, copy in self.pairs:
            if id(original) in self._namespaces:
                copy |= {
                    k: original[k] for k in self.names & original.keys() - copy.keys()
                }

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
        if kind in (list, dict, set):
            return (
                self._container(value) if value else value
            )  # empty, it is a log or a cache
        if kind in (SimpleNamespace, argparse.Namespace) or _is_plain_class(kind):
            copy = self._begin(value, value.__new__(kind))
            vars(copy).update(
                {key: self._of(each) for key, each in vars(value).items()}
            )
            for method in vars(kind).values():
                self.names |= _global_names(getattr(method, "__code__", None))
            return copy
        return value

    def _container(self, value: Any) -> Any:
        copy = self._begin(value, type(value)())
        if isinstance(value, list):
            copy += map(self._of, value)
        elif isinstance(value, dict):
            copy |= {key: self._of(each) for key, each in value.items()}
        else:
            copy |= value
        return copy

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
    folders += [site.getusersitepackages(), f"{Path(__file__).parents[1]}{os.sep}"]
    return filename.startswith(("<frozen", *folders))


def _is_plain_class(kind: type) -> bool:
    """Whether the user wrote it, and an instance is no more than its attributes."""
    special = "__del__", "__slots__", "__new__", "__getattribute__"
    return (
        kind is not object
        and bool(kind.__dictoffset__)
        and all(
            each.__module__ != "builtins"
            and not any(name in vars(each) for name in special)
            and not is_library(
                getattr(sys.modules.get(each.__module__), "__file__", "") or ""
            )
            for each in kind.__mro__[:-1]
        )
    )
