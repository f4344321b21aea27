"""Expression graphs of event weights, and the operations in them."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np


class Node(NamedTuple):
    """An operation on earlier nodes, given by their places; truth values are 0 and 1.

    The leaves are ``column``, ``input`` (a parameter or constant), ``curves`` (a product of
    splines) and ``literal``, whose ``datum`` is a place or the value. Only literals are part of
    the generated code. ``FETCHES`` read the input at their first operand plus ``datum``: a
    ``lookup`` reads a parameter, and an ``outside`` what Python made of its other operands.
    """

    operation: str
    operands: tuple[int, ...] = ()
    datum: float = 0


class Program(NamedTuple):
    """Nodes in an order that can be run, and the places of the results."""

    nodes: tuple[Node, ...]
    results: tuple[int, ...]

    def with_own(self, columns: Sequence[Any]) -> tuple["Program", list[Any]]:
        """With its columns numbered anew, and those that it uses."""
        used = [int(node.datum) for node in self.nodes if node.operation == "column"]
        new = {old: Node("column", (), place) for place, old in enumerate(used)}
        nodes = (
            new[int(n.datum)] if n.operation == "column" else n for n in self.nodes
        )
        return Program(tuple(nodes), self.results), [columns[i] for i in used]


class Operation(NamedTuple):
    """How to compute a node: as kernel code, and with NumPy."""

    code: str
    numpy: Callable[..., Any]
    #: Code outside the event loop, where the C library's last digit is affordable.
    scalar_code: str | None = None


def _erf(x: Any) -> Any:
    from scipy.special import erf

    return erf(x)


def _interpolate(slope: bool, x: Any, start: float, inputs: Any) -> Any:
    size, left, right = inputs[int(start) :][:3]
    xs, ys = inputs[int(start) + 3 :][: 2 * int(size)].reshape(2, -1)
    if not slope:
        return np.interp(x, xs, ys, left, right)
    return np.r_[0.0, np.diff(ys) / np.diff(xs), 0.0][np.searchsorted(xs, x, "right")]


def _test(code: str, test: Callable[..., Any]) -> Operation:
    return Operation(
        f"select({code}, 1.0, 0.0)", lambda *operands: 1.0 * test(*operands)
    )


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
    "less": _test("{0} < {1}", np.less),
    "less_equal": _test("{0} <= {1}", np.less_equal),
    "equal": _test("{0} == {1}", np.equal),
    "not_equal": _test("{0} != {1}", np.not_equal),
    "logical_and": _test("({0} != 0) & ({1} != 0)", np.logical_and),
    "logical_or": _test("({0} != 0) | ({1} != 0)", np.logical_or),
    "logical_xor": _test("({0} != 0) ^ ({1} != 0)", np.logical_xor),
    "times": Operation(
        "times({0}, {1})", lambda a, b: np.where((a == 0) | (b == 0), 0.0, a * b)
    ),
    # With NumPy, these two get the inputs as a further operand.
    "interp": Operation(
        "interpolate({0}, inputs, {1}, False)",
        functools.partial(_interpolate, False),
    ),
    "interp_slope": Operation(
        "interpolate({0}, inputs, {1}, True)",
        functools.partial(_interpolate, True),
    ),
}
TESTS = {name for name, each in OPERATIONS.items() if each.code.endswith("1.0, 0.0)")}
FETCHES = "lookup", "outside", "outside_slope"
_SHARP = "interp", "absolute", "minimum", "maximum", "tanh", "erf"


class Graph:
    """A growing list of nodes, in which equal nodes are one."""

    def __init__(self, nodes: Sequence[Node] = ()) -> None:
        self.nodes = list(nodes)
        self._places = {node: place for place, node in enumerate(nodes)}

    def add(self, operation: str, *operands: int, datum: float = 0) -> int:
        """The place of this node."""
        node = Node(operation, operands, datum)
        if node not in self._places:
            self._places[node] = len(self.nodes)
            self.nodes.append(node)
        return self._places[node]

    def literal(self, value: float) -> int:
        """The place of a number that is part of the code."""
        return self.add("literal", datum=float(value))

    def behind(
        self, places: Iterable[int], counts: Callable[[int], bool] | None = None
    ) -> list[int]:
        """These nodes and all that they need, in order. It stops at those that do not count."""
        needed, waiting = set[int](), list(places)
        while waiting:
            if (place := waiting.pop()) not in needed and (
                counts is None or counts(place)
            ):
                needed.add(place)
                waiting += self.nodes[place].operands
        return sorted(needed)

    def program(self, results: Sequence[int]) -> Program:
        """The nodes that the results need."""
        moved = {old: new for new, old in enumerate(self.behind(results))}
        nodes = (self.nodes[old] for old in moved)
        return Program(
            tuple(
                n._replace(operands=tuple(moved[i] for i in n.operands)) for n in nodes
            ),
            tuple(moved[place] for place in results),
        )


def tested_nodes(program: Program) -> list[int]:
    """The operands of comparisons, corners and turn-ons, of which steps are made."""
    sharp = (n for n in program.nodes if n.operation in TESTS or n.operation in _SHARP)
    return [place for node in sharp for place in node.operands]


def parameters_behind(
    program: Program, places: Iterable[int], columns: Sequence[Any], count: int
) -> set[int]:
    """Those of the first ``count`` inputs that these nodes need, curves aside."""
    found: set[int] = set()
    for place in Graph(program.nodes).behind(places):
        operation, operands, datum = program.nodes[place]
        if operation == "input" and datum < count:
            found.add(int(datum))
        elif operation == "lookup":
            column = columns[int(program.nodes[operands[0]].datum)]
            found.update(np.unique(column).astype(int).tolist())
    return found


def interpret(
    program: Program, columns: Any, inputs: Any, curves: Any = ()
) -> list[Any]:
    """The results with NumPy, which has no limit on angles."""
    values: list[Any] = []
    leaves = {"column": columns, "input": inputs, "curves": curves}
    with np.errstate(all="ignore"):
        for operation, operands, datum in program.nodes:
            if operation == "literal":
                values.append(np.float64(datum))
            elif not operands:
                values.append(leaves[operation][int(datum)])
            elif operation in FETCHES:
                values.append(inputs[np.asarray(values[operands[0]] + datum, np.int64)])
            else:
                table = [inputs] * operation.startswith("interp")
                values.append(
                    OPERATIONS[operation].numpy(*(values[i] for i in operands), *table)
                )
    return [values[place] for place in program.results]
