"""The operations of an expression graph, each as kernel code and as a NumPy function."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Operation(NamedTuple):
    """An operation is computed by ``code`` in a kernel, and by ``numpy`` in Python."""

    #: The operands take the positions ``{0}``, ``{1}`` and ``{2}``.
    code: str
    numpy: Callable[..., Any]
    #: Outside the event loop, the C library's slower and more accurate functions are affordable.
    scalar_code: str | None = None


def _erf(x: Any) -> Any:
    from scipy.special import erf

    return erf(x)


def _times(a: Any, b: Any) -> Any:
    """Multiply such that zero times anything, even infinity or NaN, is zero."""
    return np.where((a == 0) | (b == 0), 0.0, a * b)


def _table(start: float, inputs: Any) -> tuple[Any, Any, float, float]:
    """Read the table of an ``np.interp``: its points, and its values beyond both ends."""
    table = inputs[int(start) :]
    size, left, right = table[:3]
    xs, ys = table[3 : 3 + 2 * int(size)].reshape(2, -1)
    return xs, ys, left, right


def _interp(x: Any, start: float, inputs: Any) -> Any:
    return np.interp(x, *_table(start, inputs))


def _interp_derivative(x: Any, start: float, inputs: Any) -> Any:
    xs, ys, _, _ = _table(start, inputs)
    by_interval = np.r_[0.0, np.diff(ys) / np.diff(xs), 0.0]
    return by_interval[np.searchsorted(xs, x, "right")]


def _test(code: str, test: Callable[..., Any]) -> Operation:
    return Operation(
        f"select({code}, 1.0, 0.0)", lambda *operands: 1.0 * test(*operands)
    )


#: Comparisons and logical operations give 0 or 1.
TESTS = {
    "less": _test("{0} < {1}", np.less),
    "less_equal": _test("{0} <= {1}", np.less_equal),
    "equal": _test("{0} == {1}", np.equal),
    "not_equal": _test("{0} != {1}", np.not_equal),
    "logical_and": _test("({0} != 0) & ({1} != 0)", np.logical_and),
    "logical_or": _test("({0} != 0) | ({1} != 0)", np.logical_or),
    "logical_xor": _test("({0} != 0) ^ ({1} != 0)", np.logical_xor),
}
OPERATIONS = {
    "add": Operation("{0} + {1}", np.add),
    "subtract": Operation("{0} - {1}", np.subtract),
    "multiply": Operation("{0} * {1}", np.multiply),
    "divide": Operation("{0} / {1}", np.divide),
    "negative": Operation("-{0}", np.negative),
    "absolute": Operation("abs({0})", np.abs),
    "sqrt": Operation("math.sqrt({0})", np.sqrt),
    "power": Operation("power({0}, {1})", np.power, "{0} ** {1}"),
    "exp": Operation("exp({0})", np.exp, "math.exp({0})"),
    "log": Operation("log({0})", np.log, "math.log({0})"),
    "sin": Operation("sin({0})", np.sin, "math.sin({0})"),
    "cos": Operation("cos({0})", np.cos, "math.cos({0})"),
    "tanh": Operation("tanh({0})", np.tanh, "math.tanh({0})"),
    "erf": Operation("erf({0})", _erf, "math.erf({0})"),
    "minimum": Operation("select(({0} < {1}) | ({0} != {0}), {0}, {1})", np.minimum),
    "maximum": Operation("select(({0} > {1}) | ({0} != {0}), {0}, {1})", np.maximum),
    "where": Operation("select({0} != 0, {1}, {2})", np.where),
    **TESTS,
    "times": Operation("times({0}, {1})", _times),
    "interp": Operation("interpolate({0}, inputs, {1}, False)", _interp),
    "interp_derivative": Operation(
        "interpolate({0}, inputs, {1}, True)", _interp_derivative
    ),
}
#: The NumPy functions of these operations take the program's inputs as a further operand.
INTERPOLATIONS = "interp", "interp_derivative"
#: These operations read the input whose index is their first operand plus their ``datum``.
#: A ``lookup`` reads a parameter. The other two read what Python computed before the event loop.
FETCHES = "lookup", "precomputed", "precomputed_derivative"
#: These operations have a derivative of zero wherever they have one.
PIECEWISE_CONSTANT = {*TESTS, "interp_derivative"}
#: These operations have a corner, or can turn on as sharply as a step.
SHARP = "interp", "absolute", "minimum", "maximum", "tanh", "erf"
#: These operations pick one of their last two operands.
CHOICES = "where", "minimum", "maximum"
#: These operations have finite derivatives wherever their operands are finite.
REGULAR = "add", "subtract", "negative", "multiply", "sin", "cos", "absolute"
