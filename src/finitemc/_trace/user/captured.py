"""A function with its own copy of the values that it captures.

``lambda a: xsec * a`` looks ``xsec`` up when it is called, and in a loop finds the last one.
The copy keeps the present variables, arrays, containers, helpers, and the user's own classes and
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

# Once the copied arrays exceed this many bytes, further ones stay shared to save memory.
_MOST_COPIED_BYTES = 2**28
_PACKAGE = str(Path(__file__).parents[2])
_MODULE_FACTS = "__builtins__", "__name__", "__package__", "__file__"
_CONTAINERS = list, dict, set, deque, defaultdict, OrderedDict
_STORAGE = GetSetDescriptorType, MemberDescriptorType
# With these built-in functions, code can reach any global, so its globals stay shared.
_LOOKUPS = {"eval", "exec", "globals"}


class FunctionCopy:
    """This copies a function and what it captures. The result is ``function``.

    ``known`` maps the ``id`` of an object to what should be used in place of a copy.
    """

    def __init__(self, function: Callable[..., Any], known: dict[int, Any]) -> None:
        self._copies = dict(known)
        self._bytes = 0
        #: Each mutable original, such as a cell, a namespace or an array, is paired with its copy.
        self.pairs: list[tuple[Any, Any]] = []
        #: These are the global and built-in names in the user's code.
        self.names: set[str] = set()
        self._namespaces: set[int] = set()
        self.function: Callable[..., Any] = self._copy(function)

    def fingerprints(self) -> list[Any]:
        """Return a value for each pair that changes whenever the original does."""
        return [self._fingerprint(original) for original, _ in self.pairs]

    def _fingerprint(self, original: Any) -> Any:
        if isinstance(original, np.ndarray) or hasattr(type(original), "iloc"):
            array = np.asarray(original)
            if array.dtype == object:
                return repr(array.tolist())
            return zlib.crc32(array.tobytes())
        if id(original) in self._namespaces:
            return _Identities(original.get(name) for name in sorted(self.names))
        if isinstance(original, CellType):
            return _Identities([original.cell_contents])
        if isinstance(original, list | set | deque):
            return _Identities(original)
        items = original if isinstance(original, dict) else _attributes(original)
        return _Identities([*items, *items.values()])

    def _copy(self, value: Any) -> Any:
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
            return MethodType(self._copy(value.__func__), self._copy(value.__self__))
        if kind is functools.partial:
            keywords = {key: self._copy(each) for key, each in value.keywords.items()}
            return kind(
                self._copy(value.func), *map(self._copy, value.args), **keywords
            )
        if kind in (np.ndarray, np.recarray):
            if not self._can_afford(value.nbytes):
                return value
            return self._begin(value, value.copy("K"))
        if kind is tuple or (isinstance(value, tuple) and hasattr(kind, "_make")):
            return getattr(kind, "_make", tuple)(map(self._copy, value))
        if kind in _CONTAINERS:
            # An empty container is a log or a cache, which must stay shared.
            return self._container(value) if value else value
        if hasattr(kind, "iloc") and hasattr(kind, "memory_usage"):  # pandas
            if not self._can_afford(int(np.sum(value.memory_usage()))):
                return value
            return self._begin(value, value.copy())
        if kind is type and _is_plain_class(value):
            return self._class(value)
        if kind in (SimpleNamespace, argparse.Namespace) or _is_plain_class(kind):
            return self._instance(value)
        if kind in (staticmethod, classmethod):
            return kind(self._copy(value.__func__))
        if kind is property:
            return property(*map(self._copy, (value.fget, value.fset, value.fdel)))
        return value

    def _can_afford(self, size: int) -> bool:
        """Count the bytes of an array, and tell whether it may still be copied."""
        self._bytes += size
        return self._bytes <= _MOST_COPIED_BYTES

    def _instance(self, value: Any) -> Any:
        kind = self._copy(type(value))
        copy = self._begin(value, kind.__new__(kind))
        for key, each in _attributes(value).items():
            object.__setattr__(copy, key, self._copy(each))
        return copy

    def _container(self, value: Any) -> Any:
        copy = self._begin(value, value.copy())
        copy.clear()
        if isinstance(value, dict):
            for key, each in value.items():
                copy[self._copy(key)] = self._copy(each)
        elif isinstance(value, set):
            copy.update(map(self._copy, value))
        else:
            copy.extend(map(self._copy, value))
        return copy

    def _class(self, kind: type) -> Any:
        """Copy a class, with its methods and its bases."""
        bases = tuple(map(self._copy, kind.__bases__))
        if id(kind) in self._copies:  # a base's methods have led here already
            return self._copies[id(kind)]
        copy = self._begin(kind, type(kind.__name__, bases, {}))
        for key, each in list(vars(kind).items()):
            if key != "__slots__" and type(each) not in _STORAGE:
                setattr(copy, key, self._copy(each))
        return copy

    def _namespace(self, live: dict[str, Any], names: frozenset[str]) -> dict[str, Any]:
        """Return the globals for the copy of a function that uses these names."""
        if not names or names & _LOOKUPS:
            return live
        namespace: dict[str, Any] = self._copies.get(id(live), {})
        if namespace is not live and not namespace:
            self._namespaces.add(id(live))
            self._begin(live, namespace)
            namespace |= {key: live[key] for key in _MODULE_FACTS if key in live}
        return namespace

    def _function(self, function: FunctionType) -> FunctionType:
        code = function.__code__
        live = function.__globals__
        cells = function.__closure__ or ()
        if not is_library(code.co_filename):
            names = _global_names(code)
        elif cells:  # an installed analysis package makes closures in loops too
            names = frozenset()
        else:
            return function
        self.names |= names
        namespace = self._namespace(live, names)
        empty = CellType()
        new = [cell for cell in cells if id(cell) not in self._copies and cell != empty]
        for cell in new:
            self._begin(cell, CellType())
        closure = tuple(self._copies.get(id(cell), cell) for cell in cells)
        copy = FunctionType(code, namespace, function.__name__, None, closure)
        # The copy is noted before it is filled, since the function may refer to itself.
        self._copies[id(function)] = copy
        copy.__defaults__ = self._copy(function.__defaults__)
        copy.__kwdefaults__ = self._copy(function.__kwdefaults__)
        copy.__dict__ |= function.__dict__
        for cell in new:
            self._copies[id(cell)].cell_contents = self._copy(cell.cell_contents)
        if namespace is not live:
            namespace |= {name: self._copy(live[name]) for name in names & live.keys()}
        return copy


def _attributes(value: Any) -> dict[str, Any]:
    """Return an object's attributes, with those in the ``__slots__`` of a user's class."""
    found = dict(getattr(value, "__dict__", {}))
    if not _is_plain_class(type(value)):
        return found
    for kind in type(value).__mro__[:-1]:
        slots = (k for k, v in vars(kind).items() if type(v) is MemberDescriptorType)
        found |= {key: getattr(value, key) for key in slots if hasattr(value, key)}
    return found


class _Identities:
    """Two of these are equal if they hold the very same objects, which they keep alive."""

    def __init__(self, items: Iterable[Any]) -> None:
        self._items = list(items)

    def __eq__(self, other: Any) -> bool:
        return list(map(id, self._items)) == list(map(id, other._items))


@functools.lru_cache(maxsize=4096)
def _global_names(code: CodeType) -> frozenset[str]:
    """Find the global and built-in names that code uses, nested functions included."""
    names = set()
    for instruction in dis.get_instructions(code):
        if instruction.opname.endswith(("_GLOBAL", "_NAME")):
            names.add(instruction.argval)
    for constant in code.co_consts:
        if type(constant) is CodeType:
            names |= _global_names(constant)
    return frozenset(names)


@functools.cache
def is_library(filename: str) -> bool:
    """True if a file is part of Python, of an installed package or of finitemc."""
    # For Windows, site also lists an environment's own folder, where users keep scripts too.
    environments = sys.prefix, sys.exec_prefix, sys.base_prefix, sys.base_exec_prefix
    folders = [each for each in site.getsitepackages() if each not in environments]
    folders += [sysconfig.get_path("stdlib"), site.getusersitepackages(), _PACKAGE]
    prefixes = [os.path.normcase(each) + os.path.sep for each in folders if each]
    return os.path.normcase(filename).startswith(("<frozen", *prefixes))


def _is_plain_class(kind: type) -> bool:
    """True if the user wrote a class, and an instance is no more than its attributes."""
    if kind is object or type(kind) is not type:
        return False
    special = "__del__", "__new__", "__getattribute__", "__init_subclass__"
    for base in kind.__mro__[:-1]:
        if base.__module__ == "builtins" or any(name in vars(base) for name in special):
            return False
        module = sys.modules.get(base.__module__)
        if is_library(getattr(module, "__file__", "") or ""):
            return False
    return True
