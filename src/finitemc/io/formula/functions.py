"""Everything that an expression can compute."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from finitemc.io.formula.lists import reduction
from finitemc.io.formula.values import (
    EXACT,
    Kind,
    Value,
    aligned,
    derived,
    exactly,
    unrounded,
)

#: Shifts and exact powers stay within so many bits, so that they cannot exhaust the memory.
_MOST_BITS = 256


class Function(NamedTuple):
    """An operator or function of expressions, with its number of arguments."""

    compute: Callable[..., Value]
    arguments: int
    #: The version for plain numbers, or ``None`` if ROOT's formulas would read it otherwise.
    on_reals: Callable[..., Any] | None = None


def _elementwise(
    compute: Callable[..., Value], arguments: int, on_reals: Any = None
) -> Function:
    """Make a function whose arguments are first broadcast to one structure."""
    return Function(lambda *each: compute(*aligned(each)), arguments, on_reals)


def _are_integers(*values: Value) -> bool:
    return all(each.kind in ("truth", "integer") for each in values)


def _real(compute: Callable[..., Any], arguments: int = 1) -> Function:
    """Make a function whose result is always a real number."""
    return _elementwise(
        lambda *each: derived(compute(*(x.real for x in each)), "real", each),
        arguments,
        compute,
    )


def _counting(compute: Callable[..., Any], arguments: int) -> Function:
    """Make a function that gives exact integers for integers, where True counts as 1."""

    def on_numbers(*each: Value) -> Value:
        if _are_integers(*each):
            return derived(exactly(compute, each), "integer", each)
        return derived(compute(*(x.real for x in each)), "real", each)

    return _elementwise(on_numbers, arguments, compute)


def _dividing(compute: Callable[..., Any]) -> Function:
    """Make a floor division or a remainder. Dividing an integer by the integer 0 gives NaN."""

    def divide(x: Value, y: Value) -> Value:
        if _are_integers(x, y):
            y = y._replace(data=np.where(y.real == 0, math.nan, y.data))
        return _counting(compute, 2).compute(x, y)

    return Function(divide, 2)


def _bitwise(compute: np.ufunc) -> Function:
    """Make a bitwise operator that acts as on Python's integers, which never overflow."""
    shifts = compute in (np.left_shift, np.right_shift)

    def on_doubles(*values: Value) -> Any:
        reals: list[Any] = [x.real for x in values]
        if shifts:
            number, bits = reals
            return np.floor(number * 2 ** (bits if compute is np.left_shift else -bits))
        result = compute(*(np.nan_to_num(x).astype(np.int64) for x in reals))
        return np.where(np.isnan(sum(reals)), math.nan, result)

    def on_bits(*each: Value) -> Value:
        if not _are_integers(*each):
            raise TypeError("& | ~ << >> need integers; for conditions, write && || !")
        if shifts and ((each[1].real < 0) | (each[1].real > _MOST_BITS)).any():
            raise ValueError(f"a shift must be from 0 to {_MOST_BITS}")
        if not shifts and all(x.kind == "truth" for x in each):
            if all(x.data.dtype == bool for x in each):
                return derived(compute(*(x.data for x in each)), "truth", each)
            return derived(on_doubles(*each) % 2, "truth", each)
        if all(x.data.dtype != object for x in each):
            found = on_doubles(*each)
            if not (np.abs(found) >= EXACT).any():
                return derived(found, "integer", each)
        return derived(exactly(compute, each, on_doubles=False), "integer", each)

    return _elementwise(on_bits, compute.nin)


def _test(
    compute: Callable[..., Any], arguments: int, of: Callable[[Value], Any]
) -> Function:
    """Make a function that gives true or false, from ``of(value)`` for each argument."""
    return _elementwise(
        lambda *each: derived(compute(*map(of, each)), "truth", each), arguments
    )


def _logical(compute: Callable[..., Any], arguments: int = 2) -> Function:
    found = _test(compute, arguments, lambda value: value.truth)
    return found._replace(on_reals=lambda *each: 1.0 * compute(*(x != 0 for x in each)))


def _comparison(compute: np.ufunc) -> Function:
    def compare(x: Value, y: Value) -> Value:
        if (x.kind == "text") != (y.kind == "text"):
            raise TypeError("text can only be compared with text")
        return derived(np.asarray(compute(x.data, y.data), bool), "truth", (x, y))

    return _elementwise(compare, 2, lambda x, y: 1.0 * compute(x, y))


def _caret(base: Value, exponent: Value) -> Value:
    if _are_integers(base, exponent):
        raise TypeError(
            "between integers, ^ is a power in ROOT and an exclusive or in Python; "
            "write ** or !="
        )
    return _REAL_POWER.compute(base, exponent)


def _power(base: Value, exponent: Value) -> Value:
    """Return a power, which is an exact integer for constants like 2**32 and low exponents.

    The choice never looks at a column's values, so every chunk gives the result one type.
    """
    if _are_integers(base, exponent) and exponent.data.ndim == 0 and exponent.real >= 0:
        bits = 64 if base.data.ndim else math.log2(max(abs(float(base.real)), 2))
        if bits * exponent.real < _MOST_BITS:
            return _counting(lambda x: x ** int(exponent.real), 1).compute(base)
    return _REAL_POWER.compute(base, exponent)


def _erf(x: Any) -> Any:
    from scipy.special import erf

    return erf(x)


def _chosen(condition: Any, first: Value, second: Value) -> Value:
    """Return ``first`` where the condition holds and else ``second``, in a kind for both."""
    pair = first, second
    kind: Kind
    if first.kind == second.kind == "text":
        kind = "text"
        arrays = [first.data, second.data]
    elif _are_integers(*pair):
        kind = first.kind if first.kind == second.kind else "integer"
        large = any(each.data.dtype == object for each in pair)
        arrays = [unrounded(each) if large else each.real for each in pair]
    else:
        kind = "real"
        arrays = [first.real, second.real]
    data = np.where(condition, *arrays)
    absent = np.where(condition, first.absent, second.absent)
    absent = np.broadcast_to(absent, data.shape)
    return Value(data, kind, first.counts, absent)


def _where(condition: Value, first: Value, second: Value) -> Value:
    found = _chosen(condition.truth, first, second)
    return found._replace(absent=found.absent | condition.absent)


def _alternative(value: Value, other: Value) -> Value:
    """Compute ROOT's ``Alt$``, which gives ``other`` where ``value`` is absent or NaN."""
    lacking = value.absent
    if value.kind != "text":
        lacking = lacking | np.isnan(value.real)
    return _chosen(lacking, other, value)


def _signed(size: Any, x: Any) -> Any:
    """Compute ``TMath::Sign``, which gives ``size`` the sign of x."""
    return np.where(np.isnan(x), math.nan, np.where(x >= 0, abs(size), -abs(size)))


COMPARISONS = {
    "<": _comparison(np.less),
    "<=": _comparison(np.less_equal),
    ">": _comparison(np.greater),
    ">=": _comparison(np.greater_equal),
    "==": _comparison(np.equal),
    "!=": _comparison(np.not_equal),
}
AND = _logical(np.logical_and)
_OR = _logical(np.logical_or)
_NOT = _logical(np.logical_not, 1)
WHERE = _elementwise(_where, 3, lambda c, x, y: np.where(c != 0, x, y))
# np.power has shortcuts for a scalar exponent, whose results differ in the last digit and at −∞.
_REAL_POWER = _real(np.float_power, 2)
_POWER = Function(_power, 2, np.float_power)

#: The precedences of comparisons and of signs. A higher one binds more tightly.
COMPARING, UNARY = 4, 10
#: The other operators, each with its precedence.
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
    "^": (11, Function(_caret, 2, np.float_power)),
}
PREFIX = {
    "not": (3, _NOT),
    "!": (UNARY, _NOT),
    "~": (UNARY, _bitwise(np.invert)),
    "-": (UNARY, _counting(np.negative, 1)),
    "+": (UNARY, _counting(np.positive, 1)),
}
CONSTANTS = {"pi": math.pi, "inf": math.inf, "true": True, "false": False}

_PLAIN = "sqrt cbrt exp expm1 log log2 log10 log1p sin cos tan sinh cosh tanh floor ceil square"
_INVERSE = "sin cos tan sinh cosh tanh"
#: The functions by lower-case name, without ``TMath::`` or ``np.``. A name has one entry for
#: each number of arguments that it takes.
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
    **{
        name: [_test(np.isfinite, 1, lambda x: x.real)]
        for name in ("isfinite", "finite")
    },
    **{name: [Function(reduction(name), 1)] for name in ("len", "sum", "any", "all")},
    **{
        name + suffix: [
            _counting(getattr(np, f"{name}imum"), 2),
            Function(reduction(name), 1),
        ]
        for name in ("min", "max")
        for suffix in ("", "imum")
    },
    **{
        f"{name}$": [Function(reduction(name[:3], as_in_root=True), 1)]
        for name in ("length", "sum", "min", "max")
    },
    "sign": [_real(np.sign), _real(_signed, 2)],
    "clip": [_counting(lambda x, low, high: np.minimum(np.maximum(x, low), high), 3)],
    "alt$": [_elementwise(_alternative, 2)],
    "erf": [_real(_erf)],
    "hypot": [_real(np.hypot, 2)],
    "isnan": [_test(np.isnan, 1, lambda x: x.real)],
    "pi": [_real(lambda: math.pi, 0)],
    "sq": [_real(np.square)],
    "where": [WHERE],
}
