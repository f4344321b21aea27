"""NumPy's functions of whole arrays, in terms of indexing and arithmetic on stand-ins."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index, normalize_axis_tuple

# Sums are written out term by term.
_LONGEST_AXIS = 2000

#: The functions that only move elements.
MOVES = (
    *(
        np.reshape,
        np.ravel,
        np.transpose,
        np.swapaxes,
        np.moveaxis,
        np.squeeze,
        np.expand_dims,
    ),
    *(np.broadcast_to, np.take, np.repeat, np.tile, np.flip, np.roll, np.diagonal),
)


def _reduce(
    combine: Callable[[Any, Any], Any],
    a: Any,
    axis: Any = None,
    *,
    keepdims: bool = False,
) -> Any:
    if a.dtype != np.float64:
        raise TypeError(f"it adds up or multiplies out an array of {a.dtype}")
    axes = normalize_axis_tuple(range(a.ndim) if axis is None else axis, a.ndim)
    for each in sorted(axes, reverse=True):
        if not 0 < (length := a.shape[each]) <= _LONGEST_AXIS or (
            each == 0 and length == a.recorder.events > 8
        ):
            raise TypeError("it combines the weights of different events")
        a = +functools.reduce(
            combine, (a[(slice(None),) * each + (i,)] for i in range(length))
        )
    return np.expand_dims(a, axes) if keepdims else a


def _mean(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    total = np.sum(a, axis, keepdims=keepdims)
    return total / (a.size // total.size)


def _array(a: Any) -> Any:
    return a if hasattr(a, "recorder") else np.asarray(a)


def _matmul(a: Any, b: Any) -> Any:
    a, b = _array(a), _array(b)
    if a.shape[-1] != b.shape[-min(b.ndim, 2)]:
        raise ValueError("the shapes of a matrix product do not match")
    if b.ndim == 1:
        return _reduce(operator.add, a * b, -1)
    if a.ndim == 1:
        return _reduce(operator.add, a[:, np.newaxis] * b, -2)
    return _reduce(operator.add, a[..., np.newaxis] * b[..., np.newaxis, :, :], -2)


def _dot(a: Any, b: Any) -> Any:
    if np.ndim(b) > 2 and np.ndim(a) > 1:
        raise TypeError("np.dot with three dimensions does not compile; np.einsum does")
    return _matmul(a, b) if np.ndim(a) and np.ndim(b) else np.multiply(a, b)


def _einsum(subscripts: str, *operands: Any, optimize: Any = False) -> Any:
    given, arrow, wanted = subscripts.replace(" ", "").partition("->")
    letters = given.replace(",", "")
    if "." in subscripts or any(
        len(set(each)) < len(each) for each in given.split(",")
    ):
        raise TypeError("np.einsum with ... or a diagonal does not compile")
    wanted = (
        wanted
        if arrow
        else "".join(sorted(c for c in letters if letters.count(c) == 1))
    )
    order = [*wanted, *sorted(set(letters) - set(wanted))]
    factors = []
    for own, operand in zip(given.split(","), map(_array, operands), strict=True):
        turned = np.transpose(operand, [own.index(c) for c in order if c in own])
        factors.append(
            np.expand_dims(turned, [i for i, c in enumerate(order) if c not in own])
        )
    return _reduce(
        operator.add,
        functools.reduce(operator.mul, factors),
        range(len(wanted), len(order)),
    )


def _concatenate(arrays: Sequence[Any], axis: int = 0) -> Any:
    parts = list(map(_array, arrays))
    axis = normalize_axis_index(axis, parts[0].ndim)
    ends = np.cumsum([each.shape[axis] for each in parts])
    places = np.arange(ends[-1]).reshape(-1, *[1] * (parts[0].ndim - 1 - axis))
    result = None
    for part, end in zip(parts, ends, strict=True):
        first = end - part.shape[axis]
        spread = np.take(
            part, (places.ravel() - first).clip(0, part.shape[axis] - 1), axis
        )
        result = spread if result is None else np.where(places >= first, spread, result)
    return result


def _stack(arrays: Sequence[Any], axis: int = 0) -> Any:
    return _concatenate([np.expand_dims(each, axis) for each in arrays], axis)


def _select(conditions: Sequence[Any], choices: Sequence[Any], default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(conditions, choices, strict=True))):
        default = np.where(condition, choice, default)
    return default


def interpolated(x: Any, xp: Any, fp: Any, *ends: Any, **options: Any) -> Any:
    """``numpy.interp`` through values that follow the parameters."""
    if ends or options:
        raise TypeError(
            "np.interp through parameters takes neither left, right nor period here"
        )
    x, xp = np.asarray(x, np.float64), np.asarray(xp, np.float64)
    if not (len(xp) > 1 and (np.diff(xp) > 0).all()):
        raise ValueError("the table of np.interp does not rise")
    left = (np.searchsorted(xp, x, "right") - 1).clip(0, len(xp) - 2)
    share = ((x - xp[left]) / (xp[left + 1] - xp[left])).clip(0, 1)
    return fp[left] * (1 - share) + fp[left + 1] * share


#: Each takes the arguments of NumPy's, as far as it knows them.
COMPOSED: dict[Any, Callable[..., Any]] = {
    np.sum: functools.partial(_reduce, operator.add),
    np.prod: functools.partial(_reduce, operator.mul),
    np.mean: _mean,
    np.matmul: _matmul,
    np.dot: _dot,
    np.einsum: _einsum,
    np.outer: lambda a, b: np.ravel(a)[:, np.newaxis] * np.ravel(b),
    np.concatenate: _concatenate,
    np.append: lambda a, b: _concatenate([np.ravel(a), np.ravel(b)]),
    np.stack: _stack,
    np.select: _select,
    np.choose: lambda a, choices: _select(
        [a == i for i in range(len(choices))], choices
    ),
    np.polyval: lambda p, x: functools.reduce(
        lambda y, c: y * x + c, p, np.zeros(np.shape(x))[()]
    ),
}
