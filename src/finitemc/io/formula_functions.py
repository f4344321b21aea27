"""Everything that an expression can compute, on NumPy and jagged awkward arrays alike."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Function(NamedTuple):
    """A computation, and how many arguments it takes."""

    compute: Callable[..., Any]
    arguments: int


def is_jagged(value: Any) -> bool:
    """Whether a value holds a list per event. Flat columns are NumPy arrays."""
    return hasattr(value, "layout")


def kind_of(value: Any) -> str:
    """NumPy's letter for the type of a value's numbers."""
    if is_jagged(value):
        import awkward as ak

        value = ak.to_numpy(ak.flatten(value[:0], axis=None))
    return np.asarray(value).dtype.kind


def truth(value: Any) -> Any:
    """Where a value is neither zero nor missing."""
    return value if kind_of(value) == "b" else abs(value) > 0


def _counting(compute: Callable[..., Any], arguments: int, one: float = 1) -> Function:
    """``compute`` on numbers: for NumPy, True + True is True."""
    return Function(
        lambda *each: compute(*(x if kind_of(x) == "f" else x * one for x in each)),
        arguments,
    )


def _real(compute: Callable[..., Any], arguments: int = 1) -> Function:
    return _counting(compute, arguments, 1.0)


def _dividing(compute: Callable[..., Any]) -> Function:
    """Whole numbers stay whole, unless a division by zero needs a NaN."""
    return _counting(lambda x, y: compute(x, y * 1.0 if np.any(y == 0) else y), 2)


def _bitwise(compute: Callable[..., Any]) -> Function:
    """NumPy has no common type for a 64-bit mask and a signed number."""

    def on_bits(*each: Any) -> Any:
        if "u" in map(kind_of, each) and "f" not in map(kind_of, each):
            each = tuple(x if is_jagged(x) else x.astype(np.uint64) for x in each)
        return compute(*each)

    return Function(on_bits, 2)


def _logical(compute: Callable[..., Any], arguments: int = 2) -> Function:
    return Function(lambda *each: compute(*map(truth, each)), arguments)


def _caret(base: Any, exponent: Any) -> Any:
    if "f" not in (kind_of(base), kind_of(exponent)):
        raise TypeError(
            "between whole numbers, ^ is a power in ROOT and an exclusive or in Python; "
            "write ** or !="
        )
    return np.power(base * 1.0, exponent)


def _erf(x: Any) -> Any:
    from scipy.special import erf

    return erf(x)


def _where(condition: Any, first: Any, second: Any) -> Any:
    return np.where(truth(condition), first, second)


def _per_event(
    name: str, prepare: Callable[[Any], Any] = lambda x: x, empty: float = math.nan
) -> Function:
    def reduce(objects: Any) -> Any:
        import awkward as ak

        if not is_jagged(objects):
            raise TypeError(f"{name} needs a list per event, and got a single value")
        result = getattr(ak, name)(prepare(objects), axis=-1)
        return _filled(result, empty) if name in ("min", "max") else simplified(result)

    return Function(reduce, 1)


def element(objects: Any, index: int) -> Any:
    """Each event's object at ``index``, or NaN if it has too few."""
    import awkward as ak

    if not is_jagged(objects):
        raise TypeError(f"[{index}] needs a list per event, and got a single value")
    present = ak.num(objects, axis=1) > (index if index >= 0 else -index - 1)
    chosen = ak.mask(objects, present)[:, index]
    return _filled(chosen) if chosen.ndim == 1 else ak.fill_none(chosen, [], axis=0)


def _filled(array: Any, missing: float = math.nan) -> Any:
    import awkward as ak

    return simplified(ak.fill_none(ak.values_astype(array, np.float64), missing))


def simplified(array: Any) -> Any:
    """A NumPy array if there is one value per event, and else lists without gaps."""
    import awkward as ak

    if not is_jagged(array):
        if np.ndim(array) < 2:
            return array
        array = ak.Array(array)
    if array.ndim > 1:
        return ak.from_regular(array, axis=None)
    flat = ak.to_numpy(array)
    return (
        flat.astype(np.float64).filled(np.nan)
        if np.ma.is_masked(flat)
        else np.asarray(flat)
    )


COMPARISONS = {
    "<": Function(np.less, 2),
    "<=": Function(np.less_equal, 2),
    ">": Function(np.greater, 2),
    ">=": Function(np.greater_equal, 2),
    "==": Function(np.equal, 2),
    "!=": Function(np.not_equal, 2),
}
AND, WHERE = _logical(np.logical_and), Function(_where, 3)
_OR, _NOT = _logical(np.logical_or), _logical(np.logical_not, 1)
_POWER = _real(np.power, 2)

#: Operators with their precedence. Comparisons stand at ``COMPARING``.
COMPARING, UNARY = 4, 10
INFIX = {
    **dict.fromkeys(("||", "or"), (1, _OR)),
    **dict.fromkeys(("&&", "and"), (2, AND)),
    "|": (5, _bitwise(np.bitwise_or)),
    "&": (6, _bitwise(np.bitwise_and)),
    "<<": (7, _bitwise(np.left_shift)),
    ">>": (7, _bitwise(np.right_shift)),
    "+": (8, _counting(np.add, 2)),
    "-": (8, _counting(np.subtract, 2)),
    "*": (9, _counting(np.multiply, 2)),
    "/": (9, _real(np.divide, 2)),
    "//": (9, _dividing(np.floor_divide)),
    "%": (9, _dividing(np.remainder)),
    "**": (11, _POWER),
    "^": (11, Function(_caret, 2)),
}
PREFIX = {
    "not": (3, _NOT),
    "!": (UNARY, _NOT),
    "~": (UNARY, Function(np.invert, 1)),
    "-": (UNARY, _counting(np.negative, 1)),
    "+": (UNARY, _counting(np.positive, 1)),
}
CONSTANTS = {"pi": math.pi, "inf": math.inf, "true": True, "false": False}

_PLAIN = "sqrt cbrt exp expm1 log log2 log10 log1p sin cos tan sinh cosh tanh floor ceil square"
_INVERSE = "sin cos tan sinh cosh tanh"
#: By lower-case name, without ``TMath::`` or ``np.``. Forms differ in their arguments.
FUNCTIONS: dict[str, list[Function]] = {
    **{name: [_real(getattr(np, name))] for name in _PLAIN.split()},
    **{
        prefix + name: [_real(getattr(np, f"arc{name}"))]
        for name in _INVERSE.split()
        for prefix in ("a", "arc")
    },
    **{name: [_counting(np.abs, 1)] for name in ("abs", "fabs", "absolute")},
    **{name: [_real(np.arctan2, 2)] for name in ("atan2", "arctan2")},
    **{name: [_POWER] for name in ("pow", "power")},
    **{name: [Function(np.isfinite, 1)] for name in ("isfinite", "finite")},
    **{name: [_per_event("num")] for name in ("len", "length$")},
    **{name: [_per_event("sum")] for name in ("sum", "sum$")},
    **{name: [_per_event(name, truth)] for name in ("any", "all")},
    **{
        name + suffix: [_counting(getattr(np, f"{name}imum"), 2), _per_event(name)]
        for name in ("min", "max")
        for suffix in ("", "imum")
    },
    # ROOT gives 0 for an empty list, and vetoes such as Max$(pt) < 30 rely on it.
    **{f"{name}$": [_per_event(name, empty=0.0)] for name in ("min", "max")},
    "sign": [
        _real(np.sign),
        _real(lambda size, x: _where(x >= 0, abs(size), -abs(size)), 2),
    ],
    "clip": [_real(lambda x, low, high: np.minimum(np.maximum(x, low), high), 3)],
    "alt$": [_real(lambda x, other: _where(np.isnan(x), other, x), 2)],
    "erf": [_real(_erf)],
    "hypot": [_real(np.hypot, 2)],
    "isnan": [Function(np.isnan, 1)],
    "pi": [Function(functools.partial(np.float64, math.pi), 0)],
    "sq": [_real(np.square)],
    "where": [WHERE],
}
