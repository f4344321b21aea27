import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import finitemc as fm
from finitemc.io.formula.parser import Formula

NAN = math.nan
COLUMNS = {
    "x": [-1.0, 2.0, 3.0],
    "n": np.array([0, 1, 200], np.uint8),
    "ok": [True, False, True],
    "pt": [[10.0, 40.0], [], [50.0]],
    "eta": [[0.5, -3.0], [], [1.0]],
    "mu": [[1.0], [2.0], []],
    "odd name": [7, 8, 9],
    "mask": np.array([2**63, 1, 2], np.uint64),
}
MEANINGS = {
    "x > 0 && !ok": [False, True, False],
    "x > 0 and not ok or n == 200": [False, True, True],
    "(x > 0) & ~ok": [False, True, False],
    "!n == ok": [True, True, False],
    "0 < x <= 2": [False, True, False],
    "TMath::Abs(x) + np.sqrt(4) * abs(-1)": [3, 4, 5],
    "-x^2 + 2**-1": [-0.5, -3.5, -8.5],
    "2**x**0 * 3 - 1 - 1": [4, 4, 4],
    "n - 1": [-1, 0, 199],
    "n * n / 8": [0, 0.125, 5000],
    "ok + (x > 0)": [1, 1, 2],
    "(n & 0x9) != 0": [False, True, True],
    "ok ? x : n > 0 ? 5 : 6": [-1, 5, 3],
    "TMath::Sign(2, x) * sign(x)": [2, 2, 2],
    "max(x, 0) + TMath::Pi() - pi": [0, 2, 3],
    "pt[0]": [10, NAN, 50],
    "pt[:, -2]": [10, NAN, NAN],
    "Alt$(pt[1], 0)": [40, 0, 0],
    "Sum$(pt > 20 && abs(eta) < 2.4) + len(mu)": [1, 1, 1],
    "Max$(pt * x)": [-10, 0, 150],
    "max(pt)": [40, NAN, 50],
    "7 % n": [NAN, 0, 7],
    "(mask & 0x8000000000000001) >> 62": [2, 0, 0],
    "any(pt > 45) || all(mu > 1.5)": [False, True, True],
    "odd name": [7, 8, 9],
    "`odd name`\n\t* 1e1 ": [70, 80, 90],
    "1": [1, 1, 1],
}
REFUSED = {
    "x > 0 & ok": "group this differently",
    "x > 0 == ok": "group this differently",
    "n ^ 2": r"write \*\* or !=",
    "x = 2": "character 3.*write ==",
    "x +": "found the end",
    "(x": r"expected '\)'",
    "": "expected a column",
    "x ≥ 2": "found '≥'",
    "sqr(x)": "no function 'sqr'. Nearest names: 'sqrt'",
    "sqrt(x, 2)": "takes 1 arguments",
    "pt + mu": "lists of different lengths",
    "x[0]": "needs a list per event",
    "__import__('os').getcwd()": "no function '__import__'",
    "np.load('a.npy')": "no function 'np.load'",
    "[y for y in x]": "expected a column",
    "(" * 500 + "x" + ")" * 500: "nested more than",
    "x+" * 20_000: "may have 20,000 characters",
}


def test_meanings(write):
    found = fm.read_events(write(COLUMNS), list(MEANINGS))
    for text, expected in MEANINGS.items():
        np.testing.assert_allclose(found[text], expected, atol=1e-15, err_msg=text)


def test_refusals(write):
    spec = write(COLUMNS)
    for text, message in REFUSED.items():
        with pytest.raises(ValueError, match=message):
            fm.read_events(spec, [text])
    with pytest.raises(KeyError, match=r"no column 'x\.__class__'"):
        fm.read_events(spec, "x.__class__")


@given(
    st.recursive(
        st.sampled_from(["x", "y", "2.5", "3."]),
        lambda inner: (
            st.tuples(
                inner, st.sampled_from([" + ", "-", "*", "/", "**", " % "]), inner
            ).map("".join)
            | inner.map("({})".format)
            | inner.map("-{}".format)
        ),
        max_leaves=8,
    )
)
def test_arithmetic_groups_as_in_python(text):
    columns = {"x": np.array([0.7, -1.3]), "y": np.array([1.1, 2.0])}
    with np.errstate(all="ignore"):
        expected = eval(
            text.replace("2.5", "f(2.5)").replace("3.", "f(3)"),
            {**columns, "f": np.float64},
        )
    np.testing.assert_allclose(Formula(text)(columns), expected, rtol=1e-12)
