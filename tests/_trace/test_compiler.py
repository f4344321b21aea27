"""Random expressions: compiled values against NumPy, and derivatives against mpmath."""

import operator
from types import SimpleNamespace

import mpmath as mp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import special

from finitemc._trace.recording.tracing import trace
from finitemc._trace.running.evaluators import CompiledEvaluator
from finitemc._trace.user.user_function import UserFunction

ORDINARY = [-2.7, -1.3, -0.45, 0.15, 0.8, 1.9, 3.6]
EXTREME = [0.0, -0.0, -1.0, 2.0, -3.0, 1e-300, 800.0, -800.0, 3e15, -1e200]
PARAMETERS = np.array([0.73, -1.21])

UNARY = [
    "exp",
    "log",
    "sqrt",
    "sin",
    "cos",
    "tanh",
    "erf",
    "abs",
    "neg",
    "square",
    "cube",
    "root",
]
BINARY = ["add", "sub", "mul", "truediv", "pow", "minimum", "maximum"]


def real(function):
    def guarded(*arguments):
        try:
            result = function(*arguments)
        except (ZeroDivisionError, OverflowError):
            return mp.nan
        return result if isinstance(result, mp.mpf) and abs(result) < 1e100 else mp.nan

    return guarded


ARITHMETIC = {
    **{name: getattr(operator, name) for name in ("abs", "neg", *BINARY[:5])},
    "square": lambda x: x**2,
    "cube": lambda x: x**-3,
    "root": lambda x: x**1.5,
}
NUMPY = SimpleNamespace(
    **ARITHMETIC,
    **{name: getattr(np, name) for name in (*UNARY[:6], "minimum", "maximum")},
    erf=special.erf,
    where=lambda x, y, z: np.where(x > 0.3, y, z),
)
MPMATH = SimpleNamespace(
    **{name: real(f) for name, f in ARITHMETIC.items()},
    **{name: real(getattr(mp, name)) for name in UNARY[:7]},
    minimum=min,
    maximum=max,
    where=lambda x, y, z: y if x > 0.3 else z,
)
TREES = st.recursive(
    st.sampled_from(["x", "a", "b", ("mul", "a", "x"), ("add", "b", "x"), 2.0, -0.6]),
    lambda inner: (
        st.tuples(st.sampled_from(UNARY), inner)
        | st.tuples(st.sampled_from(BINARY), inner, inner)
        | st.tuples(st.just("where"), inner, inner, inner)
    ),
    max_leaves=6,
)


def evaluate(tree, library, number, **leaves):
    if isinstance(tree, tuple):
        return getattr(library, tree[0])(
            *(evaluate(t, library, number, **leaves) for t in tree[1:])
        )
    return leaves[tree] if isinstance(tree, str) else number(tree)


def compiled(tree, x, parameters=PARAMETERS):
    """Return the weights and their two derivatives."""
    function = UserFunction(
        lambda x, *, a, b: evaluate(tree, NUMPY, np.float64, x=x, a=a, b=b),
        "weight",
        None,
    )
    evaluator = CompiledEvaluator(
        trace(function, [x], x.shape), np.arange(len(x)), np.array([0, len(x)])
    )
    return evaluator.weights(np.array(parameters), True)


def with_numpy(tree, x, a, b):
    return np.broadcast_to(evaluate(tree, NUMPY, np.float64, x=x, a=a, b=b), x.shape)


@settings(max_examples=80)
@given(TREES)
@example(("pow", "x", "a"))
@example(("pow", ("add", "b", "x"), ("mul", 2.0, 2.0)))
@example(("pow", "b", "x"))
@example(("sin", ("mul", "a", "x")))
@example(("where", "x", ("log", ("mul", "a", "x")), "b"))
@example(("where", ("neg", "x"), "a", ("sqrt", ("mul", "a", "x"))))
def test_random_expressions(tree):
    x = np.array(ORDINARY + EXTREME)
    found = compiled(tree, x)
    with np.errstate(all="ignore"):
        expected = with_numpy(tree, x, *PARAMETERS)
        # Two right answers differ by as much as the last digits of the input matter.
        noise = abs(
            with_numpy(tree, x * (1 + 1e-14), *(PARAMETERS * (1 + 1e-14))) - expected
        )
        stable = ~(noise > 1e-11 * abs(expected))
    np.testing.assert_allclose(
        found[0, stable], expected[stable], rtol=1e-10, atol=1e-300
    )

    with mp.workdps(120):
        a, b, step = *map(mp.mpf, PARAMETERS), mp.mpf(10) ** -40
        for i, value in enumerate(ORDINARY):
            if not (stable[i] and abs(expected[i]) < 1e90):
                continue
            here, *moved = (
                evaluate(tree, MPMATH, mp.mpf, x=mp.mpf(value), a=a + da, b=b + db)
                for da, db in ((0, 0), (step, 0), (0, step))
            )
            slopes = np.array([float((each - here) / step) for each in moved])
            known = np.isfinite(slopes) & (float(here) == pytest.approx(expected[i]))
            np.testing.assert_allclose(
                found[1:, i][known], slopes[known], rtol=1e-8, atol=1e-12
            )


@pytest.mark.parametrize(
    ("tree", "x", "expected"),
    [
        (("pow", "x", "a"), 0.0, [0, 0, 0]),
        (("sqrt", ("mul", "a", "x")), 0.0, [0, 0, 0]),
        (("square", ("add", "b", "x")), -1.0, [0, 0, 0]),
        (("pow", ("mul", "a", "x"), "x"), -3.0, [-(6.0**-3), 9 * 6.0**-4, 0]),
        (("exp", ("neg", ("square", ("mul", "a", "x")))), 1e200, [0, 0, 0]),
        (("tanh", ("mul", "a", "x")), 1e200, [1, 0, 0]),
        (("sin", ("mul", "a", "x")), 1e22, [np.sin(2e22), 1e22 * np.cos(2e22), 0]),
        (("where", "x", ("log", ("mul", "a", "x")), "b"), -1.0, [1, 0, 1]),
    ],
)
def test_derivatives_at_the_edges(tree, x, expected):
    np.testing.assert_allclose(
        compiled(tree, np.full(2, x), [2.0, 1.0])[:, 0], expected, rtol=1e-13
    )
