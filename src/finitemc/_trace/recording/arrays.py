"""NumPy's array functions, in terms of indexing and arithmetic on tracers."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index, normalize_axis_tuple

from finitemc._trace.recording.core import is_tracer

# Sums are written out term by term, so a longer axis would give too long a program.
_LONGEST_AXIS = 2000
# With this many events or fewer, an axis may have the length of the sample by chance.
_FEW_EVENTS = 8

#: These functions only move elements.
MOVES = (
    np.reshape,
    np.ravel,
    np.transpose,
    np.swapaxes,
    np.moveaxis,
    np.squeeze,
    np.expand_dims,
    np.broadcast_to,
    np.take,
    np.repeat,
    np.tile,
    np.flip,
    np.roll,
    np.diagonal,
)
#: These functions look only at the shape and the type of their argument.
OF_SHAPE_AND_TYPE = (
    np.ndim,
    np.shape,
    np.size,
    np.result_type,
    np.iscomplexobj,
    np.isrealobj,
    np.ones_like,
    np.zeros_like,
)
#: These methods of an array do what NumPy's function of the same name does.
METHODS = (
    "sum",
    "prod",
    "mean",
    "dot",
    "ravel",
    "take",
    "squeeze",
    "swapaxes",
    "repeat",
    "diagonal",
)


def _fold(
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
        length = a.shape[each]
        runs_over_events = each == 0 and length == a.recorder.events > _FEW_EVENTS
        if runs_over_events or not 0 < length <= _LONGEST_AXIS:
            raise TypeError("it combines the weights of different events")
        leading = (slice(None),) * each
        terms = (a[(*leading, i)] for i in range(length))
        a = +functools.reduce(combine, terms)  # a single term must not stay a view
    return np.expand_dims(a, axes) if keepdims else a


def _mean(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    total = np.sum(a, axis, keepdims=keepdims)
    return total / (a.size // total.size)


def _array(a: Any) -> Any:
    return a if is_tracer(a) else np.asarray(a)


def _matmul(a: Any, b: Any) -> Any:
    a, b = _array(a), _array(b)
    if a.shape[-1] != b.shape[-min(b.ndim, 2)]:
        raise ValueError("the shapes of a matrix product do not match")
    if b.ndim == 1:
        return _fold(operator.add, a * b, -1)
    if a.ndim == 1:
        return _fold(operator.add, a[:, np.newaxis] * b, -2)
    return _fold(operator.add, a[..., np.newaxis] * b[..., np.newaxis, :, :], -2)


def _dot(a: Any, b: Any) -> Any:
    if np.ndim(b) > 2 and np.ndim(a) > 1:
        raise TypeError("np.dot with three dimensions does not compile; np.einsum does")
    return _matmul(a, b) if np.ndim(a) and np.ndim(b) else np.multiply(a, b)


def _einsum(subscripts: str, *operands: Any, optimize: Any = False) -> Any:
    given, arrow, wanted = subscripts.replace(" ", "").partition("->")
    letters = given.replace(",", "")
    labels = given.split(",")
    has_diagonal = any(len(set(each)) < len(each) for each in labels)
    if "." in subscripts or has_diagonal:
        raise TypeError("np.einsum with ... or a diagonal does not compile")
    if not arrow:
        wanted = "".join(sorted(c for c in letters if letters.count(c) == 1))
    # All operands get the same axes, with those to be summed at the end.
    order = [*wanted, *sorted(set(letters) - set(wanted))]
    factors = []
    for own, operand in zip(labels, map(_array, operands), strict=True):
        turned = np.transpose(operand, [own.index(c) for c in order if c in own])
        missing = [i for i, c in enumerate(order) if c not in own]
        factors.append(np.expand_dims(turned, missing))
    product = functools.reduce(operator.mul, factors)
    return _fold(operator.add, product, range(len(wanted), len(order)))


def _concatenate(arrays: Sequence[Any], axis: int = 0) -> Any:
    """Stretch each part to the full length, and choose between the parts by position."""
    parts = list(map(_array, arrays))
    axis = normalize_axis_index(axis, parts[0].ndim)
    ends = np.cumsum([each.shape[axis] for each in parts])
    trailing = [1] * (parts[0].ndim - 1 - axis)
    positions = np.arange(ends[-1]).reshape(-1, *trailing)
    result = None
    for part, end in zip(parts, ends, strict=True):
        first = end - part.shape[axis]
        indices = (positions.ravel() - first).clip(0, part.shape[axis] - 1)
        stretched = np.take(part, indices, axis)
        if result is None:
            result = stretched
        else:
            result = np.where(positions >= first, stretched, result)
    return result


def _stack(arrays: Sequence[Any], axis: int = 0) -> Any:
    return _concatenate([np.expand_dims(each, axis) for each in arrays], axis)


def _select(conditions: Sequence[Any], choices: Sequence[Any], default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(conditions, choices, strict=True))):
        default = np.where(condition, choice, default)
    return default


def _choose(a: Any, choices: Sequence[Any]) -> Any:
    return _select([a == i for i in range(len(choices))], choices)


def _polyval(p: Any, x: Any) -> Any:
    result = np.zeros(np.shape(x))[()]
    for coefficient in p:
        result = result * x + coefficient
    return result


def interpolated(x: Any, xp: Any, fp: Any, *ends: Any, **options: Any) -> Any:
    """Compute ``numpy.interp`` through values ``fp`` that depend on parameters."""
    if ends or options:
        raise TypeError(
            "np.interp through parameters takes neither left, right nor period here"
        )
    x = np.asarray(x, np.float64)
    xp = np.asarray(xp, np.float64)
    if not (len(xp) > 1 and (np.diff(xp) > 0).all()):
        raise ValueError("the table of np.interp does not rise")
    left = (np.searchsorted(xp, x, "right") - 1).clip(0, len(xp) - 2)
    fraction = ((x - xp[left]) / (xp[left + 1] - xp[left])).clip(0, 1)
    return fp[left] * (1 - fraction) + fp[left + 1] * fraction


#: Each replacement takes the common arguments of NumPy's function, and fails on the others.
COMPOSED: dict[Any, Callable[..., Any]] = {
    np.sum: functools.partial(_fold, operator.add),
    np.prod: functools.partial(_fold, operator.mul),
    np.mean: _mean,
    np.matmul: _matmul,
    np.dot: _dot,
    np.einsum: _einsum,
    np.outer: lambda a, b: np.ravel(a)[:, np.newaxis] * np.ravel(b),
    np.concatenate: _concatenate,
    np.append: lambda a, b: _concatenate([np.ravel(a), np.ravel(b)]),
    np.stack: _stack,
    np.select: _select,
    np.choose: _choose,
    np.polyval: _polyval,
}
